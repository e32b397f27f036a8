import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planted import subspaces
from benchmarks.references import cvxpy_program
from torch_rcs import solve
from torch_rcs._admm.solve import solve_quietly

SHAPES = {"tall": (20, 6), "wide": (8, 11)}
PROGRAMS = {
    "full": {},
    "rows": {},
    "atoms": {"atoms": [0, 2, 3, 7, 9, 10]},
    "outliers": {"lam": 1.7},
    "outliers on atoms": {"lam": 2.2, "atoms": [11, 2, 3, 7]},
    "outliers with diagonal": {"lam": 1.7, "zero_diagonal": False},
    "zero diagonal": {"zero_diagonal": True},
    "missing": {"lam": 2.0},
}


def small(rows=20, per_group=6, seed=0):
    return subspaces(rows, [2, 1], per_group, corruption=0.05, seed=seed)[0]


@pytest.mark.parametrize("ratio", [0.05, 0.2, 0.5])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("program", PROGRAMS)
def test_reaches_the_optimum_of_cvxpy_at_any_scale_and_never_understates_the_gap(
    program, shape, ratio
):
    D, options = small(*SHAPES[shape]), PROGRAMS[program]
    if program == "rows":
        D = D[::2]
    if program == "missing":
        D[::3, ::4] = torch.nan
    gamma = solve(D, gamma_ratio=ratio, **options).gamma
    reference = cvxpy_program(D, gamma, **{"zero_diagonal": "lam" in options, **options})
    optimum = reference.solve(solver="CLARABEL")
    for scale in (1e-3, 1.0, 1e3):
        fit = solve(D * scale, gamma_ratio=ratio, tol=1e-4, **options)
        assert fit.gamma == pytest.approx(gamma * scale, rel=1e-4)
        assert fit.objective == pytest.approx(optimum * scale, rel=2e-4)
        assert fit.objective / (optimum * scale) - 1 <= fit.gap <= 1e-4
    for iterations in (1, 7, 25):
        rough = solve_quietly(D, gamma, max_iterations=iterations, **options)
        assert -1e-5 <= rough.objective / optimum - 1 <= rough.gap


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_example_is_spanned_with_default_settings(seed):
    D, clean, _ = subspaces(100, [5, 1, 5, 1], 100, seed=seed)
    fit = solve(D)
    assert torch.linalg.matrix_rank(clean[:, fit.columns]) == 12
    assert len(fit.columns) < 80


@given(
    st.integers(1, 12), st.integers(1, 70), st.floats(0.05, 0.9), st.booleans(), st.integers(0, 99)
)
def test_the_fields_describe_one_solution(rows, columns, ratio, zero_diagonal, seed):
    D = torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed))
    fit = solve(D, gamma_ratio=ratio, zero_diagonal=zero_diagonal, tol=1e-2)
    norms = fit.coefficients.norm(dim=1)
    loss = (D - D[:, fit.columns] @ fit.coefficients).abs().sum()
    assert fit.objective == pytest.approx(float(loss + fit.gamma * norms.sum()), rel=1e-4)
    assert fit.row_norms.count_nonzero() == len(fit.columns.unique()) == len(fit.columns)
    torch.testing.assert_close(fit.row_norms[fit.columns], norms)
    assert (norms.diff() <= 1e-5).all()
    if zero_diagonal:
        assert not fit.coefficients[range(len(fit.columns)), fit.columns].any()


def test_a_grown_working_set_matches_cvxpy():
    D = subspaces(5, [2, 1], 40)[0]  # more columns than the first set holds
    fit = solve(D, gamma_ratio=0.1, tol=1e-4)
    assert fit.objective == pytest.approx(cvxpy_program(D, fit.gamma).solve("CLARABEL"), rel=2e-4)


@pytest.mark.parametrize("options", [{}, {"lam": 2.0}])
def test_gamma_ratio_one_is_where_selection_starts(options):
    assert len(solve(small(), gamma_ratio=1.001, **options).columns) == 0
    assert len(solve(small(), gamma_ratio=0.9, tol=1e-4, **options).columns) > 0


def test_outliers_are_not_selected():
    inliers = subspaces(50, [5], 100, corruption=0)[0]
    outliers = torch.randn(50, 300, generator=torch.Generator().manual_seed(1))
    columns = solve(torch.cat([inliers, outliers], 1), lam=3.0).columns
    assert len(columns) >= 5
    assert columns.max() < 100


def test_many_columns_need_no_square_matrix():
    D, clean, _ = subspaces(6, [1, 1], 50_000, corruption=0)  # the square would take 40 GB
    assert torch.linalg.matrix_rank(clean[:, solve(D, tol=0.3).columns]) == 2


def test_a_warm_start_saves_iterations_and_changes_no_answer():
    D = subspaces(50, [5, 1, 5, 1], 25)[0]
    first = solve(D)
    cold, warm = (solve(D, gamma_ratio=0.24, warm_start=start) for start in (None, first))
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-3)
    other = {"lam": 3.0, "atoms": range(0, 100, 2)}
    assert solve(D[:30], warm_start=first, **other).objective == pytest.approx(
        solve(D[:30], **other).objective, rel=1e-3
    )


def test_one_huge_column_is_still_solved_to_the_tolerance():
    D = subspaces(40, [3], 100, corruption=0)[0]
    D[:, 0] *= 1e4
    assert solve(D).columns.tolist() == [0]


def test_a_missed_tolerance_warns_and_says_what_to_change():
    with pytest.warns(RuntimeWarning, match="Raise max_iterations"):
        fit = solve(small(), max_iterations=2)
    assert not fit.converged
    assert fit.iterations == 2


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_scales_select_the_same_columns(scale):
    assert solve(small() * scale).columns.tolist() == solve(small()).columns.tolist()


@pytest.mark.parametrize("D", [torch.zeros(3, 4), torch.full((3, 4), torch.nan)])
def test_nothing_to_explain_selects_nothing(D):
    fit = solve(D)
    assert (len(fit.columns), fit.objective, fit.converged) == (0, 0, True)


def test_the_input_is_untouched_and_the_result_works_in_autograd():
    D = small().T.contiguous().T.requires_grad_()
    before = D.detach().clone()
    with torch.autocast("cpu"):
        fit = solve(D)
    (D[:, fit.columns] @ fit.coefficients).sum().backward()
    assert torch.equal(D, before)
    assert D.grad.any()


def test_work_stays_on_the_device_of_the_input():
    D = small()
    expected = solve(D, lam=2.0, atoms=[0, 1, 7]).objective
    with torch.device("meta"):  # a tensor made without naming its device would land there
        assert solve(D, lam=2.0, atoms=[0, 1, 7]).objective == expected


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu():
    fit = solve(small().cuda(), lam=2.0)
    assert fit.coefficients.is_cuda
    assert fit.objective == pytest.approx(solve(small(), lam=2.0).objective, rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"D": torch.ones(3)}, "matrix"),
        ({"D": torch.ones(3, 0)}, "non-empty"),
        ({"D": np.array([[1, np.inf]])}, "column 1"),
        ({"D": np.array([["a"]])}, "real numbers"),
        ({"gamma": -1}, "gamma must"),
        ({"lam": 0}, "lam must"),
        ({"tol": float("nan")}, "tol must"),
        ({"atoms": [99]}, "index 99"),
        ({"atoms": []}, "atoms is empty"),
        ({"warm_start": "yes"}, "warm_start"),
        ({"group": "world"}, "process group"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"D": small(), **arguments})

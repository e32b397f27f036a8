from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planted import subspaces
from examples.paper.problems import lines, rank_of, with_outliers
from tests.sampling.counted import counted_memmap
from torch_rcs import UnrolledADMM, sample_columns, sample_columns_and_rows, solve
from torch_rcs._sampling import rounds

both = pytest.mark.parametrize("sample", [sample_columns, sample_columns_and_rows])


@pytest.fixture(scope="module")
def problem():
    return lines(120, 6)


def spans(sketch, clean):
    return rank_of(clean[:, sketch.columns]) == rank_of(clean)


@both
def test_rare_lines_are_found_with_few_columns(sample, problem):
    D, clean, _ = problem
    sketch = sample(D, 6)
    assert spans(sketch, clean)
    assert len(sketch.columns) <= 30


@both
def test_history_has_one_sketch_per_round_and_ends_with_the_result(sample, problem):
    short, long = sample(problem[0], 6, iterations=2), sample(problem[0], 6, iterations=4)
    assert len(long.history) == 4
    assert torch.equal(long.history[-1].columns, long.columns)
    assert torch.equal(long.history[1].columns, short.columns)
    assert "4 rounds" in repr(long)


@both
def test_the_seed_alone_decides(sample, problem):
    state = torch.get_rng_state()
    first, again, other = (sample(problem[0], 6, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.columns, again.columns)
    assert not torch.equal(first.rows, other.rows)
    assert torch.equal(state, torch.get_rng_state())


@both
@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 30), st.sampled_from([None, 1.5]))
def test_indices_are_unique_and_in_range_at_any_size(sample, height, width, rank, lam):
    D = torch.randn(height, width, generator=torch.Generator().manual_seed(rank))
    sketch = sample(D, rank, iterations=2, lam=lam)
    for indices, size in (sketch.columns, width), (sketch.rows, height):
        assert indices.dtype == torch.int64
        assert 0 < len(indices) == len(set(indices.tolist()) & set(range(size)))


@both
def test_a_rank_bound_above_the_size_means_everything(sample):
    D, clean, _ = subspaces(8, [6], 10, 0)
    sketch = sample(D, 10**6)
    assert spans(sketch, clean)
    assert rank_of(clean[sketch.rows]) == 6


@both
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale_works(sample, problem, scale):
    D, clean, _ = problem
    assert spans(sample(D * scale, 6), clean)


@both
def test_huge_spikes_and_missing_entries_do_not_mislead(sample, problem):
    _, clean, _ = problem
    dice = torch.rand(clean.shape, generator=torch.Generator().manual_seed(0))
    D = clean.masked_fill(dice < 0.02, 1e9).masked_fill(dice > 0.9, torch.nan)
    assert spans(sample(D, 6), clean)


@both
def test_a_zero_matrix_gives_a_sketch_all_the_same(sample):
    assert len(sample(torch.zeros(6, 9), 2).columns) == 4


@both
@pytest.mark.parametrize("own_norm", [False, True])
def test_lam_keeps_outliers_out(sample, problem, own_norm):
    _, clean, _ = problem
    D = with_outliers(clean, 300, 0.01, own_norm)
    assert sample(D, 6).columns.max() >= clean.shape[1]
    sketch = sample(D, 6, lam=2)
    assert sketch.columns.max() < clean.shape[1]
    assert spans(sketch, clean)


@both
def test_a_memmap_is_read_only_where_it_is_sampled(sample, tmp_path):
    D, _, _ = lines(3000, 20)
    mapped, read = counted_memmap(D, tmp_path)
    sketch = sample(mapped, 4)
    assert 0 < sum(read) < 0.3 * D.numel()
    assert torch.equal(sketch.columns, sample(D, 4).columns)


def test_c1_and_c2_set_the_first_sketch(problem):
    shapes = []

    def solver(D, atoms):
        shapes.append((len(D), len(atoms)))
        return solve(D, atoms=atoms)

    sample_columns(problem[0], 10, iterations=1, c1=4.5, c2=3, solver=solver)
    assert shapes == [(45, 30)]


def test_each_solve_starts_from_the_one_before(problem, monkeypatch):
    starts, fits, original = [], [], rounds.solve_quietly

    def recorded(*arguments, warm_start, **options):
        starts.append(warm_start)
        fits.append(original(*arguments, warm_start=warm_start, **options))
        return fits[-1]

    monkeypatch.setattr(rounds, "solve_quietly", recorded)
    sample_columns(problem[0], 6)
    assert starts == [None, *fits[:2]]


@both
@pytest.mark.parametrize(
    "solver",
    [
        UnrolledADMM(layers=15, learnable=True),
        partial(solve, gamma_ratio=0.1, tol=0.01),
        lambda D, atoms: np.linalg.lstsq(D[:, atoms], D, rcond=0.1)[0],
    ],
    ids=["unrolled", "solve", "least squares"],
)
def test_the_solver_can_be_swapped(sample, problem, solver):
    D, clean, _ = problem
    assert spans(sample(D, 6, solver=solver), clean)


@both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"D": torch.ones(5)}, "matrix"),
        ({"D": np.ones((2, 3, 4))}, "matrix"),
        ({"D": torch.ones(0, 4)}, "non-empty"),
        ({"D": [["a"]]}, "real numbers"),
        ({"D": torch.full((4, 4), torch.inf)}, "infinity"),
        ({"rank": 0}, "rank"),
        ({"rank": 1.5}, "rank"),
        ({"iterations": 0}, "iterations"),
        ({"tau": 0}, "tau"),
        ({"tau": 50}, "tau"),
        ({"tau": float("nan")}, "tau"),
        ({"c1": 0}, "c1"),
        ({"c2": -1}, "c2"),
        ({"lam": 0}, "lam"),
        ({"seed": "a"}, "seed"),
        ({"solver": "admm"}, "callable"),
        ({"solver": lambda D, atoms: torch.ones(1, 1)}, "one row per atom"),
    ],
)
def test_bad_input_is_named(sample, change, message):
    with pytest.raises(ValueError, match=message):
        sample(**{"D": torch.ones(4, 4), "rank": 1, **change})


@both
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_indices_stay_on_the_gpu(sample, problem):
    D, clean, _ = problem
    sketch = sample(D.cuda(), 6, lam=2)
    assert sketch.columns.is_cuda
    assert sketch.rows.is_cuda
    assert spans(sketch, clean.cuda())

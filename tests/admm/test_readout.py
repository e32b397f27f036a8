"""The gap, the dual point, the parts of the residual, and the columns that differ."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks.planted import subspaces
from benchmarks.references import cvxpy_program
from torch_rcs import UnrolledADMM, solve


def data(missing=False):
    generator = torch.Generator().manual_seed(1)
    D = subspaces(12, [2, 2], 9, 0.05)[0].double()
    D = 30 * (D + 0.1 * torch.randn(D.shape, generator=generator))
    return D.masked_fill((torch.rand(D.shape, generator=generator) < 0.1) & missing, torch.nan)


def is_feasible(Y, D, gamma, lam, weights=1):
    others = 1 if lam is None else 1 - torch.eye(D.shape[1])
    scores = (D.nan_to_num().T @ Y * others).norm(dim=1)
    within = [scores / gamma, Y.abs() / weights, Y.norm(dim=0) / weights / (lam or torch.inf)]
    return max(x.max() for x in within) < 1 + 1e-9 and not Y[D.isnan()].any()


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("lam", [None, 2.5, 4.0])
@pytest.mark.parametrize("how", ["solve", "differentiable", "layers"])
def test_the_parts_add_up_and_the_dual_proves_the_gap(how, lam, missing):
    D = data(missing)
    if how == "layers":
        out, X = UnrolledADMM(40, lam=lam)(D), D.nan_to_num()
    else:
        out = solve(D, lam=lam, differentiable=how != "solve")
        X = D.nan_to_num()[:, out.columns]
    gamma, objective, gap = float(out.gamma), float(out.objective), float(out.gap)
    whole = X @ out.coefficients + out.sparse + out.outlier_part
    assert_close(whole[~D.isnan()], D[~D.isnan()])
    assert not (out.sparse.abs() + out.outlier_part.abs())[D.isnan()].any()
    assert out.outlier_part.any() == (lam == 2.5)
    cost = out.sparse.abs().sum() + (lam or 0) * out.outlier_part.norm(dim=0).sum()
    assert float(cost + gamma * out.row_norms.sum()) == pytest.approx(objective)

    assert is_feasible(out.dual, D, gamma, lam)
    lower = float((out.dual * D.nan_to_num()).sum())
    assert gap == pytest.approx(objective / lower - 1, abs=1e-9)
    assert lower * (1 - 1e-6) < cvxpy_program(D, gamma, lam, lam is not None).solve("CLARABEL")
    assert gap < 0.05


def test_the_gap_of_learned_layers_refers_to_the_stated_program():
    D, prices, weights = (
        data(),
        torch.linspace(0.5, 2, 18).double(),
        torch.linspace(3, 1, 18).double(),
    )
    net = UnrolledADMM(30, lam=2.5, learnable=["lam", "gamma"])
    torch.nn.init.constant_(*net.parameters(), 0.2)
    for out in net(D, prices=prices, weights=weights, history=True).history[5::6]:
        assert is_feasible(out.dual, D, out.gamma * prices, 2.5, weights)
        assert_close(out.gap, out.objective / (out.dual * D).sum() - 1)


def test_the_gap_falls_with_depth_and_can_be_trained_on():
    D = data().requires_grad_()
    gaps = [layer.gap for layer in UnrolledADMM(300)(D, history=True).history]
    assert gaps[-1] < 1e-3 < gaps[20] < gaps[3]
    assert torch.autograd.gradcheck(lambda D: UnrolledADMM(4)(D).gap, D, fast_mode=True)
    assert UnrolledADMM(2)(torch.zeros(3, 4)).gap == 0


@pytest.mark.parametrize("call", [{}, {"k": 3}, {"k": 2, "atoms": [4, 1, 9, 12]}])
def test_the_parts_are_of_the_data_as_it_was(call):
    D = data().float()
    given = D.clone()
    out = UnrolledADMM(30, lam=2.0)(given, **call)
    given.zero_()
    X = D[:, call.get("atoms", slice(None))]
    with torch.autocast("cpu"):
        rest, gap = out.sparse + out.outlier_part, out.gap
    assert_close(X @ out.coefficients + rest, D, atol=1e-3, rtol=0)
    assert 0 <= gap < 1


def test_top_meets_every_group_where_the_largest_rows_do_not():
    D, _, groups = subspaces(40, [1, 1, 1], [120, 15, 15], 0.01)
    D = D + 0.1 * torch.randn(D.shape, generator=torch.Generator().manual_seed(0))
    D = D / D.abs().mean(0)
    fit = solve(D, gamma_ratio=0.1)
    assert len(groups[fit.columns[:3]].unique()) < 3 == len(groups[fit.top(3)].unique())
    assert torch.equal(fit.top(3), fit.top(5)[:3])
    with pytest.warns(RuntimeWarning, match="lower gamma_ratio"):
        assert sorted(fit.top(999).tolist()) == sorted(fit.columns.tolist())
    with pytest.warns(RuntimeWarning, match="the 0 columns"):
        assert not len(solve(D, gamma_ratio=2).top(1))
    with pytest.raises(ValueError, match="k must"):
        fit.top(0)

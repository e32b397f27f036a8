"""Gradients at the optimum."""

import pytest
import torch

from benchmarks.planted import subspaces
from benchmarks.references import cvxpy_program
from tests.admm.test_unrolled_learning import PeakMemory
from torch_rcs import solve


def noisy(seed=0, noise=0.2):
    D = subspaces(12, [2, 2], 9, 0.05, seed=seed)[0].double()
    return D + noise * torch.randn(D.shape, generator=torch.Generator().manual_seed(seed + 9))


def number(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("settings", "fixed"),
    [
        ({"gamma": 12.0}, {}),
        ({"gamma_ratio": 0.2}, {"zero_diagonal": True}),
        ({"gamma_ratio": 0.3, "lam": 2.8}, {}),
        ({"gamma": 8.0, "lam": 2.0}, {"atoms": [0, 3, 5, 10, 11, 16], "zero_diagonal": False}),
        ({"gamma_ratio": 1.5, "lam": 9.0}, {}),
    ],
)
def test_gradients_match_finite_differences(settings, fixed, missing):
    D = noisy()
    D[2, 3:7] = torch.nan if missing else D[2, 3:7]

    def outputs(D, *values):
        fit = solve(D, **dict(zip(settings, values, strict=True)), **fixed, differentiable=True)
        parts = torch.cat([fit.sparse, fit.outlier_part])
        return fit.coefficients, fit.row_norms, fit.objective, parts

    inputs = D.requires_grad_(), *map(number, settings.values())
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, rtol=0.01, fast_mode=True)


def test_it_reaches_the_optimum_whatever_the_tolerance():
    fit = solve(noisy(), tol=0.1, differentiable=True)
    optimum = cvxpy_program(noisy(), fit.gamma).solve("CLARABEL")
    assert fit.gap < 1e-8
    assert float(fit.objective) == pytest.approx(optimum, rel=1e-6)
    assert (fit.row_norms[fit.columns].diff() <= 0).all()


def test_single_precision_and_autocast_give_the_same_gradient():
    gradients = []
    for D in noisy().float().double(), noisy().float():
        with torch.autocast("cpu"):
            fit = solve(D.requires_grad_(), differentiable=True)
            gradients += torch.autograd.grad(fit.row_norms.square().sum(), D)
        assert fit.coefficients.dtype == D.dtype
        assert "objective=" in repr(fit)
    torch.testing.assert_close(gradients[0].float(), gradients[1], atol=1e-4, rtol=1e-4)
    assert solve(noisy(), warm_start=fit).iterations == 0


def test_memory_does_not_grow_with_the_iterations():
    peaks = []
    for most in 20, 10_000:
        with PeakMemory() as memory:
            fit = solve(noisy().requires_grad_(), max_iterations=most, differentiable=True)
            fit.coefficients.sum().backward()
        peaks.append(memory.peak)
    assert fit.iterations > 100
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("D", [noisy(noise=0), noisy().repeat(1, 2), noisy().repeat(3, 1).round()])
def test_a_degenerate_optimum_warns(D):
    with pytest.warns(RuntimeWarning, match="degenerate"):
        fit = solve(D.requires_grad_(), differentiable=True)
    assert torch.autograd.grad(fit.row_norms.sum(), D)[0].isfinite().all()


def test_a_setting_that_wants_a_gradient_does_not_lose_it_in_silence():
    with pytest.warns(UserWarning, match="differentiable=True"):
        solve(noisy(), gamma=number(12.0))
    with torch.no_grad():
        solve(noisy(), gamma=number(12.0))


def test_zero_data_has_a_gradient_of_zero():
    D = torch.zeros(3, 4, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="degenerate"):
        solve(D, differentiable=True).objective.backward()
    assert not D.grad.any()

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_rcs._admm.prox import loss, project_dual, safe_norm, shrinkage, subgradient


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def shrink_rows(values, threshold):
    return values * shrinkage(values, threshold)


def minimiser(variable, objective, constraints=()):
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    return variable.value


def test_shrinking_rows_is_the_prox_of_their_norms():
    values, B = random(6, 4), cp.Variable((6, 4))
    objective = cp.sum_squares(B - values.numpy()) / 2 + 1.8 * cp.sum(cp.norm(B, 2, axis=1))
    shrunk = shrink_rows(values, 1.8)
    np.testing.assert_allclose(shrunk, minimiser(B, objective), atol=1e-4)
    assert 0 < shrunk.any(1).sum() < 6


@pytest.mark.parametrize("lam", [0.5, 1.7, 2.3, 10.0])
def test_projection_and_loss_match_their_definitions(lam):
    values = random(7, 4) * torch.tensor([0.1, 0.7, 2, 20])
    Y, E = cp.Variable((7, 4)), cp.Variable((7, 4))
    inside = [cp.abs(Y) <= 1, cp.norm(Y, 2, axis=0) <= lam]
    nearest = minimiser(Y, cp.sum_squares(Y) - 2 * cp.sum(cp.multiply(Y, values.numpy())), inside)
    np.testing.assert_allclose(project_dual(values, lam), nearest, atol=1e-3)

    cost = cp.sum(cp.abs(values.numpy() + E), axis=0) + lam * cp.norm(E, 2, axis=0)
    minimiser(E, cp.sum(cost))
    np.testing.assert_allclose(loss(values, lam), cost.value, rtol=1e-5)


@given(st.integers(0, 999), st.floats(0.3, 4), st.integers(-25, 25))
def test_dual_points_are_feasible_at_any_scale(seed, lam, exponent):
    unit = random(2, 9, 5, seed=seed).float()
    values = unit * 10.0**exponent
    for Y in (project_dual(values, lam), subgradient(values, lam)):
        assert Y.abs().max() <= 1
        assert Y.norm(dim=-2).max() <= lam * (1 + 1e-5)
    torch.testing.assert_close(loss(values, lam) / 10.0**exponent, loss(unit, lam))


@pytest.mark.parametrize("operator", [project_dual, subgradient, loss, shrink_rows])
def test_gradients_match_finite_differences(operator):
    weight = torch.tensor(1.6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(operator, (random(6, 3).requires_grad_(), weight))


@pytest.mark.parametrize("operator", [project_dual, subgradient, loss, shrink_rows])
def test_gradients_are_finite_at_zero(operator):
    values = torch.zeros(5, 3)
    values[0, 0] = 2
    operator(values.requires_grad_(), 1.5).sum().backward()
    assert values.grad.isfinite().all()


def test_the_norm_of_zero_has_gradient_zero():
    values = torch.tensor([[0.0, 0.0], [3.0, 4.0]], requires_grad=True)
    safe_norm(values, -1).sum().backward()
    torch.testing.assert_close(values.grad, torch.tensor([[0, 0], [0.6, 0.8]]))

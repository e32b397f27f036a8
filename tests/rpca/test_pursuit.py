import cvxpy as cp
import torch

from benchmarks.planted import subspaces
from torch_rcs._rpca.pursuit import pursue


def test_pursuit_comes_near_the_optimum_that_cvxpy_finds():
    M = subspaces(30, [2], 20, 0.1)[0].double()
    L = cp.Variable(M.shape)
    objective = cp.normNuc(L) + cp.sum(cp.abs(M.numpy() - L)) / 30**0.5
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.SCS)
    L.value = pursue(M).numpy()
    assert optimum * 0.999 < objective.value < optimum * 1.02
    assert torch.allclose(pursue(M.T).T, torch.tensor(L.value))

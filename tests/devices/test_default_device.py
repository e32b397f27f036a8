"""No tensor is made without naming its device: with meta as the default, one would show."""

import pytest
import torch

import torch_rcs
from benchmarks.planted import subspaces

CALLS = {
    "algorithm 1": lambda D: torch_rcs.sample_columns(D, 4, lam=2).columns,
    "algorithm 2": lambda D: torch_rcs.sample_columns_and_rows(D, 4).rows,
    "robust PCA": lambda D: torch_rcs.SketchRPCA()(D).transform(D).low_rank,
    "robust PCA of sketches": lambda D: torch_rcs.SketchRPCA(4, refine=False)(D).sparse,
    "robust PCA of a large matrix": lambda D: torch_rcs.SketchRPCA()(D.repeat(4, 2)).low_rank,
    "unrolled robust PCA": lambda D: torch_rcs.UnrolledRPCA(4)(D).low_rank,
    "differentiable solve": lambda D: torch_rcs.solve(D[:12, ::9], differentiable=True).sparse,
    "columns that differ": lambda D: torch_rcs.solve(D).top(3),
    "select without k": lambda D: torch_rcs.select(D.T).indices,
}


@pytest.mark.parametrize("call", CALLS)
def test_work_stays_on_the_device_of_the_input(call):
    D = subspaces(40, [2, 2], 150)[0]
    D[3, 5] = torch.nan
    expected = CALLS[call](D)
    with torch.device("meta"):
        result = CALLS[call](D)
    torch.testing.assert_close(result, expected)


def test_an_infinity_is_located():
    D = torch.ones(8, 30)
    D[0, [17, 25]] = torch.inf
    with pytest.raises(ValueError, match="first in column 17"):
        torch_rcs.SketchRPCA()(D)

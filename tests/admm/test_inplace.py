from functools import partial

import pytest
import torch

from torch_rcs._admm import inplace
from torch_rcs._admm.step import Problem, Settings, State, step
from torch_rcs._devices.peers import Peers


@pytest.mark.parametrize("lam", [None, 1.5])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("atoms", [5, 20], ids=["fewer atoms than features", "more"])
def test_the_twin_gives_the_iterates_of_step(take_route, atoms, masked, lam):
    take_route("small blocks")  # three tiles, the last one short
    generator = torch.Generator().manual_seed(0)
    D = torch.randn(9, 150, generator=generator, dtype=torch.float64)
    columns = torch.randperm(150, generator=generator)[:atoms]
    observed = torch.rand(D.shape, generator=generator) > 0.1
    allowed = columns[:, None] != torch.arange(150)
    problem = Problem(D, D[:, columns], *((observed, allowed) if masked else ()))
    settings = Settings(6.0, 4.0, 1.5, lam, 1.8, 1.8)
    B, Q = D.new_zeros(atoms, 150), torch.zeros_like(D)
    state = State(B, Q, B, Q)
    start = partial(
        inplace.InPlaceADMM,
        D.T.contiguous(),
        observed.T.double() if masked else None,
        D.T[columns],
        columns if masked else None,
        D.T.contiguous().clone(),
        D.new_zeros(150, atoms),
        settings,
        Peers(),
    )
    twin = start()
    for done in range(12):
        if done == 6:  # a new one goes on from what this one leaves in S and W
            twin.release()
            twin = start()
        state = step(problem, state, settings)
        twin.run(1)
        torch.testing.assert_close(twin.coefficients().T, state.B)
        torch.testing.assert_close(twin.dual(D.new_empty(150, 9)).T, -state.Y2)
    assert state.B.any()


def test_the_twin_fits_the_data_where_the_gram_matrix_of_the_atoms_is_singular():
    D = torch.randn(5, 60, generator=torch.Generator().manual_seed(0))
    settings = Settings(1e-18, 1e-18, 1.5, None, 1.8, 1.8)
    start = D.T.clone(), torch.zeros(60, 48)
    twin = inplace.InPlaceADMM(D.T, None, D.T[:48], None, *start, settings, Peers())
    twin.run(100)
    torch.testing.assert_close(twin.coefficients() @ D.T[:48], D.T, atol=1e-3, rtol=0)

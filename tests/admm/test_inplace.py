import pytest
import torch

from torch_rcs._admm import inplace
from torch_rcs._admm.certificate import scaled_program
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
    given = D.where(observed | (not masked), torch.nan)
    program = scaled_program(given, [150], None, lam, masked, Peers())[0]
    D = program.data.T
    problem = Problem(D, D[:, columns], *((observed, allowed) if masked else ()))
    settings = Settings(6.0, 4.0, 1.5, lam, 1.8, 1.8)
    B, Q = D.new_zeros(atoms, 150), torch.zeros_like(D)
    state = State(B, Q, B, Q)
    folded = program.data.clone(), D.new_zeros(150, atoms), D.new_empty(150, 9)
    for steps in (1, 1, 4, 6):  # each call goes on from what the last one left
        for _ in range(steps):
            state = step(problem, state, settings)
        found = inplace.iterate(program, D.T[columns], columns, folded, settings, steps)
        torch.testing.assert_close(found.T, state.B)
        torch.testing.assert_close(folded[2].T, -state.Y2)
    assert state.B.any()


def test_the_twin_fits_the_data_where_the_gram_matrix_of_the_atoms_is_singular():
    D = torch.randn(5, 60, generator=torch.Generator().manual_seed(0))
    program = scaled_program(D, [60], None, None, False, Peers())[0]
    data, settings = program.data, Settings(1e-18, 1e-18, 1.5, None, 1.8, 1.8)
    folded = data.clone(), torch.zeros(60, 48), torch.empty(60, 5)
    found = inplace.iterate(program, data[:48], torch.arange(48), folded, settings, 100)
    torch.testing.assert_close(found @ data[:48], data, atol=1e-3, rtol=0)

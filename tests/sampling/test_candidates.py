import scipy.linalg
import torch

from torch_rcs._sampling.rounds import magnitudes, spread, trim


def test_one_pass_of_spread_is_pivoted_qr():
    vectors = torch.randn(40, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    pivots = scipy.linalg.qr(vectors.T.numpy(), pivoting=True)[2]
    assert spread(vectors, 8, 8).tolist() == pivots[:8].tolist()


def test_further_passes_take_as_many_from_a_rare_direction_as_from_a_crowded_one():
    vectors = torch.eye(3)[[0] * 50 + [1] * 4] * torch.linspace(9, 1, 54)[:, None]
    assert spread(vectors, 6, 3).tolist() == [0, 50, 1, 51, 2, 52]


def test_trim_zeroes_the_largest_entries_of_each_row():
    assert trim(torch.tensor([[1.0, -9, 2, 3], [4, 3, 2, 1]]), 25).tolist() == [
        [1, 0, 2, 3],
        [0, 3, 2, 1],
    ]


def test_magnitudes_ignore_spikes_and_missing_entries():
    vectors = torch.ones(2, 100)
    vectors[0, :3], vectors[1, ::2] = 1e20, torch.nan
    assert torch.allclose(magnitudes(vectors), torch.ones(2, 1), atol=0.1)

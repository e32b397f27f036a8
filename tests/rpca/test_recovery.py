"""Where `SketchRPCA` recovers, and that it says so where it does not."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from benchmarks.planted import corrupt, subspaces
from benchmarks.rpca import spiked
from examples.paper.problems import relative_error
from tests.rpca.test_sketch_rpca import seeded
from torch_rcs import Decomposition, SketchRPCA


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(
    ("shape", "rank", "share", "spikes"),
    [
        ((200, 200), 5, 0.4, "two-sided"),
        ((200, 200), 3, 0.35, "one-sided"),
        ((200, 200), 40, 0.1, "two-sided"),
        ((300, 900), 4, 0.35, "two-sided"),
        ((1200, 250), 4, 0.3, "one-sided"),
    ],
)
def test_heavy_corruption_is_recovered(shape, rank, share, spikes, told):
    D, clean = spiked(shape, rank, share, spikes)
    parts = SketchRPCA(rank if told else None)(D)
    assert (parts.converged, parts.rank) == (True, rank)
    assert relative_error(parts.low_rank, clean) < 1e-3


@pytest.mark.parametrize("spikes", ["two-sided", "one-sided"])
@pytest.mark.parametrize(("rank", "share"), [(2, 0.5), (10, 0.45), (20, 0.35), (40, 0.2)])
def test_no_split_is_wrong_without_a_warning(rank, share, spikes):
    D, clean = spiked((100, 120), rank, share, spikes)
    with warnings.catch_warnings(record=True, action="always") as said:
        parts = SketchRPCA()(D)
    assert parts.converged != bool(said)
    assert said or relative_error(parts.low_rank, clean) < 0.01


@pytest.mark.filterwarnings("ignore:the split cannot be trusted")
def test_at_a_high_rank_one_outlier_is_still_no_direction():
    D, clean = spiked((120, 120), 36, 0.02)
    D[:, 7] = 60 * torch.randn(120, generator=seeded())
    parts = SketchRPCA(40)(D)
    assert (parts.rank, parts.outliers.tolist()) == (36, [7])
    assert relative_error(parts.low_rank[:, 8:], clean[:, 8:]) < 1e-3


def test_each_matrix_of_a_batch_has_its_verdict_and_keeps_it(tmp_path):
    D = torch.stack([spiked((60, 60), 3, share)[0] for share in (0.1, 0.7, 0.2)])
    with pytest.warns(RuntimeWarning, match="1 of these matrices"):
        parts = SketchRPCA(3)(D)
    parts.save(tmp_path / "fit")
    for same in parts, Decomposition.load(tmp_path / "fit").transform(D):
        assert same.converged.tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore:the split cannot be trusted")
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("shape", "rank"), [((3, 1000), 1), ((800, 4), 1), ((6, 500), 2)])
def test_a_few_rows_or_columns_keep_their_directions(shape, rank, told):
    D, clean = spiked(shape, rank, 0.02, seed=3)
    parts = SketchRPCA(rank if told else None)(D + 0.01 * torch.randn(shape, generator=seeded()))
    assert parts.rank == rank
    assert (parts.low_rank - clean).abs().quantile(0.95) < 0.1


def test_sketches_alone_give_a_background_although_the_brightest_frames_are_alike():
    random = np.random.default_rng(0)
    light = np.linspace(1, 0.7, 300)
    scene = random.uniform(100, 200, (900, 1)) * light
    D = scene + random.normal(0, 1, scene.shape)
    D[:90, :60] = 5  # something stands still while the light is at its brightest
    assert np.abs(SketchRPCA(1, refine=False)(D).low_rank.numpy() - scene).max() < 5


def test_directions_that_fade_without_a_gap_are_followed_to_the_end():
    left = torch.randn(300, 15, generator=seeded()) * torch.logspace(0, -3, 15)
    clean = left @ torch.randn(15, 300, generator=seeded(2))
    assert relative_error(SketchRPCA()(corrupt(clean, 0.05, 10, seeded(3))).low_rank, clean) < 1e-3


def test_a_direction_of_six_columns_among_thousands_is_found():
    D, clean, _ = subspaces(100, [3, 1], [2000, 6], 0.01)
    assert relative_error(SketchRPCA()(D).low_rank[:, 2000:], clean[:, 2000:]) < 0.01


@pytest.mark.filterwarnings("ignore:the split cannot be trusted")
def test_what_stands_on_a_ground_of_zeros_is_not_all_corruption():
    blocks = torch.block_diag(*(1 + torch.rand(3, 40, 1, generator=seeded())).expand(3, 40, 80))
    noisy = corrupt(blocks, 0.02, 10, seeded(2)) + 0.01 * torch.randn(120, 240, generator=seeded(3))
    assert relative_error(SketchRPCA()(noisy).low_rank, blocks) < 0.01
    digits = torch.tensor(load_digits().data).T
    for rank, most in (None, 0.4), (20, 0.3):
        parts = SketchRPCA(rank)(corrupt(digits, 0.02, 50, seeded()))
        assert relative_error(parts.low_rank, digits) < most
    assert parts.rank == 20


def test_noise_gets_the_rank_that_was_asked_for_and_a_warning():
    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        assert SketchRPCA(3)(torch.randn(30, 40, generator=seeded())).rank == 3

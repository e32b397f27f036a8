"""Offsets, units, few rows, directions in few rows, and things that move."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_rcs import SketchRPCA


def column_errors(parts, clean):
    """Each column's error, over the typical column's distance from the mean one."""
    spread = np.median(np.linalg.norm(clean - clean.mean(1, keepdims=True), axis=0))
    return np.linalg.norm(parts.low_rank.numpy() - clean, axis=0) / spread


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    rows=st.sampled_from([10, 16, 40, 600]),
    offset=st.sampled_from([0, 20, 1e3, 1e6]),
    scale=st.sampled_from([1e-12, 1, 1e12]),
    coherent=st.booleans(),
    told=st.booleans(),
)
def test_parts_and_outliers_are_found_in_any_units(seed, rows, offset, scale, coherent, told):
    random = np.random.default_rng(seed)
    basis = random.normal(size=(rows, 2))
    if coherent:
        basis[:, 1] = 3 * np.isin(np.arange(rows), random.permutation(rows)[:6])
    zero_points = random.uniform(0.5, 1.5, (rows, 1))
    clean = basis @ random.normal(size=(2, 300)) + offset * zero_points
    spikes = random.uniform(-30, 30, clean.shape) * (random.random(clean.shape) < 0.01)
    D = clean + random.normal(0, 0.02, clean.shape) + spikes
    span, odd = np.linalg.qr(np.hstack([basis, zero_points]))[0], random.choice([-2, 2], (rows, 3))
    odd = odd - span @ (span.T @ odd)
    D[:, :3] += 2 * odd / odd.std(0)
    rank = 2 + bool(offset)
    parts = SketchRPCA(rank if told else None)(scale * D)
    assert parts.rank == rank
    # Two spikes among a few rows can leave no way to tell which entries are right.
    assert np.quantile(column_errors(parts, scale * clean)[3:], 0.98) < 0.1
    assert {0, 1, 2} <= set(parts.outliers.tolist())
    assert len(parts.outliers) <= 6


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("channels", "baseline"), [(256, 0), (2048, 0), (512, 1000)])
def test_spectra_keep_their_narrow_peaks(channels, baseline, told, refine):
    random, rank = np.random.default_rng(channels), 3 + bool(baseline)
    peaks = np.exp(-(((np.arange(channels)[:, None] - [50, 125, 200]) / [4, 10, 2]) ** 2))
    clean = peaks @ random.uniform(50, 500, (3, 120)) + baseline
    D = clean + random.normal(0, 2, clean.shape) + 3000 * (random.random(clean.shape) < 0.005)
    parts = SketchRPCA(rank if told else None, refine)(D)
    assert parts.rank == rank
    assert np.median(column_errors(parts, clean)) < 0.1
    assert np.median(column_errors(parts.transform(D), clean)) < 0.1


@pytest.mark.parametrize("light", [0, 0.4])
@pytest.mark.parametrize(("count", "side"), [(50, 8), (120, 9)])
def test_a_square_that_covers_pixels_for_long_is_foreground(count, side, light):
    random = np.random.default_rng(0)
    scene = (
        random.integers(100, 200, (40, 40, 3))
        * np.linspace(1, 1 - light, count)[:, None, None, None]
    )
    frames = scene + random.integers(-2, 3, scene.shape)
    for time, frame in enumerate(frames):
        frame[10 : 10 + side, time % (40 - side) :][:, :side] = 5
    D = frames.reshape(count, -1).T
    parts = SketchRPCA()(D)
    assert parts.rank == 1
    assert (parts.sparse.numpy()[D == 5] < -24).mean() > 0.95

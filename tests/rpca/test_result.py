"""Batches, outlier scores, pytrees and the saved fit."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

from tests.rpca.test_sketch_rpca import planted, seeded
from torch_rcs import Decomposition, SketchRPCA

FIXTURE = Path(__file__).with_name("decomposition_format_1.npz")


def with_outlier(rank=2, seed=0):
    D = planted(40, 60, rank, 0.02, seed=seed)[0] + 0.01 * torch.randn(40, 60, generator=seeded())
    D[:, 7] = 3 * torch.randn(40, generator=seeded(2))
    return D


def test_a_batch_is_its_matrices_one_by_one():
    D = torch.stack([with_outlier(rank, rank) for rank in (1, 3, 2, 2)]).unflatten(0, (2, 2))
    parts = SketchRPCA()(D.requires_grad_())
    assert parts.basis.shape == (2, 2, 40, 3)
    assert parts.outliers.tolist() == (parts.outlier_scores > 1).nonzero().tolist()
    for at in np.ndindex(2, 2):
        alone = SketchRPCA()(D[at])
        assert_close(parts.sparse[at], alone.sparse, atol=1e-4, rtol=0)
        assert_close(parts.outlier_scores[at], alone.outlier_scores)
    for again in parts.transform(D), SketchRPCA()(D.detach().numpy(), parts.basis):
        assert_close(again.low_rank[..., 8:], parts.low_rank[..., 8:], atol=0.03, rtol=0)
    assert alone.transform(D).outlier_scores.shape == (2, 2, 60)
    assert torch.autograd.grad(parts.low_rank[1, 0].sum(), D)[0][1, 0].any()


def test_scores_rise_with_the_residual_and_pass_1_for_the_outliers():
    parts = SketchRPCA()(with_outlier())
    assert parts.outliers.tolist() == (parts.outlier_scores > 1).nonzero()[:, 0].tolist() == [7]
    noise = torch.randn(40, 1, generator=seeded(3)) * torch.tensor([0.005, 0.02, 3])
    scores = parts.transform(parts.low_rank[:, :1] + noise).outlier_scores
    assert scores[0] < scores[1] < 1 < scores[2]


@pytest.mark.parametrize("convert", [torch.Tensor.requires_grad_, torch.Tensor.numpy])
def test_tools_find_its_tensors(convert):
    parts = SketchRPCA()(convert(with_outlier()))
    assert any(leaf is parts.coefficients for leaf in tree_leaves(parts))
    detached = tree_map(torch.Tensor.detach, parts)
    assert torch.equal(detached.sparse, parts.sparse)
    assert not detached.sparse.requires_grad


def test_a_saved_fit_judges_new_columns_by_its_own_threshold(tmp_path):
    parts, new = SketchRPCA()(with_outlier() + 50), 50 + torch.randn(40, 4, generator=seeded(4))
    parts.save(tmp_path / "fit")
    loaded = Decomposition.load(tmp_path / "fit")
    assert torch.equal(loaded.low_rank, parts.low_rank)
    assert torch.equal(loaded.transform(new).outlier_scores, parts.transform(new).outlier_scores)
    assert len(loaded.transform(new).outliers) == 4
    with pytest.raises(ValueError, match=r"transform\(D\).sparse"):
        _ = loaded.sparse


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_opens_whole(version):
    parts = Decomposition.load(FIXTURE.with_stem(f"decomposition_format_{version}"))
    assert parts.converged is True
    assert (parts.rank, parts.outliers.tolist(), parts.low_rank.shape) == (2, [7], (40, 60))
    new = parts.low_rank[:, :2].clone()
    new[3, 0], new[::2, 1], new[1::2, 1] = 99, 5, -5
    split = parts.transform(new)
    assert split.outliers.tolist() == [1]
    assert_close(split.low_rank[:, 0], parts.low_rank[:, 0], atol=1e-3, rtol=0)


def test_other_files_are_refused_by_name(tmp_path):
    with np.load(FIXTURE) as stored:
        header = json.dumps(json.loads(stored["header"].item()) | {"version": 3})
        np.savez(tmp_path / "newer.npz", **{**stored, "header": header})
    with pytest.raises(ValueError, match="upgrade"):
        Decomposition.load(tmp_path / "newer.npz")
    for content in b"", b"text", FIXTURE.read_bytes()[:900]:
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match="not a saved Decomposition"):
            Decomposition.load(tmp_path / "bad")

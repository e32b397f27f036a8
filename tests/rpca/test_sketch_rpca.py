import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planted import corrupt, subspaces
from examples.paper.problems import lines, relative_error, subspace_error, with_outliers
from tests.sampling.counted import counted_memmap
from torch_rcs import SketchRPCA

either = pytest.mark.parametrize("refine", [True, False])


def planted(rows=120, columns=200, rank=4, corruption=0.05, amplitude=20.0, seed=0):
    return subspaces(rows, [rank], columns, corruption, amplitude, seed)[:2]


def seeded(seed=1):
    return torch.Generator().manual_seed(seed)


@either
@pytest.mark.parametrize("rank", [None, 4, 12, 1000])
def test_the_rank_and_both_parts_are_recovered(rank, refine):
    D, clean = planted()
    parts = SketchRPCA(rank, refine)(D)
    assert parts.rank == 4
    assert relative_error(parts.low_rank, clean) < 1e-3
    assert relative_error(parts.sparse, D - clean) < 1e-3
    assert torch.allclose(parts.basis.T @ parts.basis, torch.eye(4), atol=1e-5)
    assert (parts.coefficients.norm(dim=1).diff() <= 0).all()
    assert not len(parts.outliers)


@pytest.mark.parametrize(
    "options",
    [
        {"corruption": 0},
        {"corruption": 0.2},
        {"amplitude": 0.5},
        {"amplitude": 1e12},
        {"rows": 3000, "columns": 40},
        {"rows": 20, "columns": 30, "rank": 2},
        {"rows": 300, "columns": 300, "rank": 50},
    ],
    ids=str,
)
def test_recovery_across_regimes(options):
    D, clean = planted(**options)
    assert relative_error(SketchRPCA()(D).low_rank, clean) < 1e-3


def test_one_sided_corruption_adds_no_direction():
    D, clean = planted(corruption=0.15)
    assert relative_error(SketchRPCA()(clean + (D - clean).abs()).low_rank, clean) < 1e-3


def test_directions_300_times_weaker_are_found():
    left = torch.randn(200, 6, generator=seeded()) * torch.logspace(0, -2.5, 6)
    clean = left @ torch.randn(6, 200, generator=seeded(2))
    parts = SketchRPCA()(corrupt(clean, 0.05, 10, seeded(3)))
    assert parts.rank == 6
    assert relative_error(parts.low_rank, clean) < 1e-4


def test_with_noise_the_error_is_near_that_of_an_svd_of_uncorrupted_data():
    D, clean = planted()
    noise = 0.3 * torch.randn(D.shape, generator=seeded())
    U, values, Vh = torch.linalg.svd(clean + noise)
    best = relative_error(U[:, :4] * values[:4] @ Vh[:4], clean)
    parts = SketchRPCA()(D + noise)
    assert parts.rank == 4
    assert relative_error(parts.low_rank, clean) < 1.2 * best


@pytest.mark.parametrize("rank", [None, 12])
def test_rare_directions_are_found(rank):
    D, clean, groups = lines(300, 12)
    parts = SketchRPCA(rank)(D)
    assert relative_error(parts.low_rank, clean) < 1e-3
    assert groups[parts.columns].bincount(minlength=12).min() >= 3


@either
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale_works(scale, refine):
    D, clean = planted()
    parts = SketchRPCA(refine=refine)(D * scale)
    assert relative_error(parts.low_rank / scale, clean) < 1e-3
    assert relative_error(parts.sparse / scale, D - clean) < 1e-3


@either
def test_missing_entries_are_filled_in(refine):
    D, clean = planted()
    missing = torch.rand(D.shape, generator=seeded()) < 0.4
    parts = SketchRPCA(refine=refine)(D.masked_fill(missing, torch.nan))
    assert relative_error(parts.low_rank, clean) < 1e-3
    assert not parts.sparse[missing].any()


def test_wholly_missing_and_zero_vectors_come_out_zero():
    _, clean = planted()
    clean[7], clean[:, 9], clean[:, 80:] = 0, 0, 0
    D = clean.clone()
    D[7], D[:, 9] = torch.nan, torch.nan
    assert relative_error(SketchRPCA()(D).low_rank, clean) < 1e-4


@either
@pytest.mark.parametrize("size", [1, 1000])
def test_outlier_columns_are_reported_and_do_no_harm(size, refine):
    _, clean = planted()
    D = with_outliers(clean, 40, 0.03)
    D[:, 200:] *= size
    parts = SketchRPCA(refine=refine)(D)
    assert sorted(parts.outliers.tolist()) == list(range(200, 240))
    assert parts.columns.max() < 200
    assert relative_error(parts.low_rank[:, :200], clean) < 1e-3


def test_a_moving_object_leaves_a_clean_background():
    scene = 100 + 100 * torch.rand(40, 60, generator=seeded())
    frames = scene + torch.randn(100, 40, 60, generator=seeded(2))
    for time, frame in enumerate(frames):
        frame[15:23, time // 2 : time // 2 + 6] = 0
    parts = SketchRPCA()(frames.flatten(1).T)
    assert parts.rank == 1
    assert (parts.low_rank - scene.reshape(-1, 1)).abs().max() < 1


def test_a_learned_basis_splits_new_columns():
    D, clean = planted()
    parts = SketchRPCA()(D[:, :150])
    for new in parts.transform(D[:, 150:]), SketchRPCA()(D[:, 150:], parts.basis.numpy()):
        assert torch.equal(new.basis, parts.basis)
        assert relative_error(new.low_rank, clean[:, 150:]) < 1e-3
    assert not len(parts.transform(D[:, -1:]).outliers)
    assert parts.transform(torch.randn(120, 1, generator=seeded())).outliers.tolist() == [0]


def test_without_refinement_a_memmap_is_never_read_whole(tmp_path):
    D, clean = planted(2500, 2500, 3, 0.02)
    mapped, read = counted_memmap(D, tmp_path)
    parts = SketchRPCA(3, refine=False)(mapped)
    assert 0 < sum(read) < 0.3 * D.numel()
    assert not {"low_rank", "sparse"} & vars(parts).keys()
    assert subspace_error(parts.basis, clean) < 1e-3


@pytest.mark.filterwarnings("ignore:the split cannot be trusted")
@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([None, 1, 3, 20]), st.booleans())
def test_the_parts_of_any_tiny_matrix_add_up(height, width, rank, refine):
    D = torch.randn(height, width, generator=seeded(10 * height + width))
    before = D.clone()
    parts = SketchRPCA(rank, refine)(D)
    assert torch.equal(D, before)
    assert parts.rank <= min(height, width, rank or 9)
    assert torch.allclose(parts.low_rank + parts.sparse, D, atol=1e-4)
    assert torch.allclose(parts.basis.T @ parts.basis, torch.eye(parts.rank), atol=1e-4)


@either
@pytest.mark.parametrize("D", [torch.zeros(5, 7), torch.eye(20), torch.full((4, 5), torch.nan)])
def test_a_matrix_without_a_low_rank_part_has_rank_zero(D, refine):
    parts = SketchRPCA(refine=refine)(D)
    assert parts.rank == 0
    assert torch.equal(parts.sparse, D.nan_to_num())
    assert not parts.transform(D).low_rank.any()


@either
@pytest.mark.parametrize("noise", [0, 0.05])
def test_gradients_match_finite_differences(noise, refine):
    D, _ = planted(24, 30, 2, 0.03)
    D = D.double() + noise * torch.randn(D.shape, generator=seeded())
    D[0, 0] = torch.nan

    def outputs(D):
        parts = SketchRPCA(2, refine)(D)
        return parts.low_rank, parts.sparse, parts.basis @ parts.basis.T

    assert torch.autograd.gradcheck(outputs, D.requires_grad_(), fast_mode=True, atol=1e-6)


def test_gradients_reach_a_given_basis():
    D, _ = planted(24, 30, 2, 0.03)
    D = D.double() + 0.05 * torch.randn(D.shape, generator=seeded())
    inputs = D.requires_grad_(), SketchRPCA(2)(D).basis.detach().requires_grad_()
    assert torch.autograd.gradcheck(lambda *x: SketchRPCA()(*x).low_rank, inputs, fast_mode=True)


def test_corrupted_entries_get_no_gradient_from_the_low_rank_part():
    D, clean = planted()
    SketchRPCA(4)(D.requires_grad_()).low_rank.square().sum().backward()
    assert not D.grad[(D - clean).abs() > 0.1].any()
    assert D.grad[clean == D].all()


def test_the_ambient_mode_changes_nothing():
    D, _ = planted()
    model, state = SketchRPCA(4), torch.get_rng_state()
    expected = model(D).low_rank
    for mode in torch.autocast("cpu"), torch.inference_mode():
        with mode:
            assert torch.equal(copy.deepcopy(model)(D).low_rank, expected)
    assert torch.equal(state, torch.get_rng_state())
    parts = model(D.requires_grad_())
    with torch.no_grad():
        assert parts.low_rank.requires_grad


@pytest.mark.parametrize(
    ("D", "dtype"),
    [
        (np.outer(range(1, 6), range(1, 8)).astype(np.uint8), torch.float32),
        (np.outer(range(1, 6), range(1, 8)).tolist(), torch.float64),
        (torch.ones(5, 7).half(), torch.float32),
        (torch.ones(5, 7).to_sparse(), torch.float32),
    ],
)
def test_other_containers_and_types_are_converted(D, dtype):
    parts = SketchRPCA()(D)
    assert parts.low_rank.dtype == dtype
    assert parts.sparse.abs().max() < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SketchRPCA(0), "rank"),
        (lambda: SketchRPCA(2.5), "rank"),
        (lambda: SketchRPCA(seed=-1), "seed"),
        (lambda: SketchRPCA()(torch.ones(4)), "matrix"),
        (lambda: SketchRPCA()(torch.ones(0, 3, 4)), "matrix"),
        (lambda: SketchRPCA()(torch.ones(3, 3) * 1j), "real"),
        (lambda: SketchRPCA()(torch.full((3, 3), torch.inf)), "infinity"),
        (lambda: SketchRPCA()(torch.ones(3, 3)).transform(torch.ones(4, 3)), "4 rows"),
        (lambda: SketchRPCA()(torch.ones(2, 3, 3)).transform(torch.ones(3, 3)), "not match"),
        (lambda: SketchRPCA()(torch.ones(3, 3), torch.ones(3, 2)), "orthonormal"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_matrix_too_large_to_refine_is_refused_at_once():
    with pytest.raises(MemoryError, match="refine=False"):
        SketchRPCA()(torch.ones(1, 1).expand(10**9, 10**4))


@either
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_results_stay_on_the_gpu(refine):
    D, clean = planted()
    parts = SketchRPCA(refine=refine)(D.cuda())
    assert parts.columns.is_cuda
    assert relative_error(parts.low_rank, clean.cuda()) < 1e-3

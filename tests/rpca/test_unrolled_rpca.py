"""`UnrolledRPCA`: what it recovers, what it learns, and torch's own tools."""

import io
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

from benchmarks.rpca import mean_error, spiked
from torch_rcs import UnrolledRPCA

D, CLEAN = spiked((2, 2, 30, 40), 2, 0.05)


def trained(steps, shape=(2, 50, 50), layers=10):
    net = UnrolledRPCA(2, layers, learnable=True)
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    for step in range(steps):
        data, clean = spiked(shape, 2, 0.3, seed=1 + step)
        optimizer.zero_grad()
        mean_error(net(data).low_rank, clean).log().backward()
        optimizer.step()
    return net


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("spikes", ["two-sided", "one-sided"])
@pytest.mark.parametrize("shape", [(3, 60, 60), (40, 900), (700, 50)])
def test_it_recovers_at_any_size_and_scale(shape, spikes, scale):
    data, clean = spiked(shape, 3, 0.1, spikes)
    parts = UnrolledRPCA(3)(data * scale)
    assert mean_error(parts.low_rank / scale, clean) < 1e-3
    assert_close((parts.low_rank + parts.sparse) / scale, data, atol=1e-3, rtol=0)


def test_missing_entries_are_filled_in_and_infinite_ones_passed_over():
    data, clean = spiked((80, 90), 2, 0.05)
    missing = torch.rand(data.shape, generator=torch.Generator().manual_seed(1)) < 0.5
    missing[7], clean[7] = True, 0
    data[0, :9] = torch.inf
    data = data.masked_fill(missing, torch.nan).requires_grad_()
    parts = UnrolledRPCA(2, 20)(data)
    assert mean_error(parts.low_rank, clean) < 1e-3
    assert not parts.sparse[missing].any()
    (gradient,) = torch.autograd.grad(parts.low_rank.square().sum(), data)
    assert gradient.isfinite().all()
    assert not gradient[missing].any()


def test_a_batch_is_its_matrices_and_the_history_its_layers():
    parts = UnrolledRPCA(2, 4)(D * torch.tensor([1, 1e4])[:, None, None], history=True)
    assert len(parts.history) == 4
    alone = UnrolledRPCA(2, 3)(D[1, 1].numpy())
    assert_close(parts.history[2].low_rank[1, 1] / 1e4, alone.low_rank, atol=1e-3, rtol=0)
    assert torch.equal(parts.history[-1].sparse, parts.sparse)


def test_recording_and_untrained_weights_change_nothing():
    state, expected = torch.get_rng_state(), UnrolledRPCA(2, 3)(D).low_rank
    assert_close(UnrolledRPCA(2, 3, learnable=True)(D).low_rank, expected, atol=1e-4, rtol=0)
    with torch.autocast("cpu"):
        assert torch.equal(UnrolledRPCA(2, 3)(D).low_rank, expected)
    assert torch.equal(state, torch.get_rng_state())
    assert not list(UnrolledRPCA(2).parameters())


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_gradients_match_finite_differences():
    net = trained(2, layers=3).double()
    data = (D[0, :, :9, :12] + D[1, :, :9, :12] / 10).double()
    data[0, 0, 0] = torch.nan

    def outputs(data, scales, steps):
        parts = torch.func.functional_call(net, {"scales": scales, "steps": steps}, data)
        return parts.low_rank, parts.sparse

    inputs = data.requires_grad_(), net.scales, net.steps
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize(
    "data", [torch.zeros(5, 7), torch.ones(5, 7), torch.full((3, 3), torch.nan)]
)
def test_too_high_a_rank_leaves_values_and_gradients_finite(data):
    net, data = UnrolledRPCA(3, 20, learnable=True), data.clone().requires_grad_()
    parts = net(data)
    assert_close(parts.low_rank, data.nan_to_num(), atol=1e-3, rtol=0)
    gradients = torch.autograd.grad(parts.low_rank.sum(), [data, *net.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_training_cuts_the_error_at_a_size_that_it_never_saw():
    data, clean = spiked((4, 120, 200), 2, 0.3)
    errors = [mean_error(net(data).low_rank, clean) for net in (UnrolledRPCA(2), trained(40))]
    assert errors[1] < errors[0] / 5


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_it_exports_compiles_and_maps_as_it_is():
    net = UnrolledRPCA(2, 2, learnable=True).requires_grad_(False)
    batch, more = D[0], D.flatten(0, 1)
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(net, (batch,), dynamic_shapes=shapes, strict=False).module()
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    for parts in exported(more), compiled(more), torch.vmap(net)(more):
        assert_close(parts.low_rank, net(more).low_rank, atol=1e-3, rtol=0)
    parts = net(D.clone().requires_grad_(), history=True)
    assert any(leaf is parts.history[0].sparse for leaf in tree_leaves(parts))
    assert not tree_map(torch.Tensor.detach, parts).history[0].low_rank.requires_grad


def test_it_never_reads_a_value():
    assert UnrolledRPCA(2, 2)(D.to("meta")).sparse.is_meta


def test_a_state_dict_of_format_1_still_computes_the_same():
    saved = torch.load(Path(__file__).with_name("unrolled_rpca_format_1.pt"), weights_only=True)
    net = UnrolledRPCA(2, 3, learnable=True)
    net.load_state_dict(saved["state_dict"])
    assert_close(net(saved["D"]).low_rank, saved["low_rank"], atol=1e-3, rtol=0)
    torch.save(net.state_dict() | {"_extra_state": torch.tensor(2)}, file := io.BytesIO())
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        net.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: UnrolledRPCA(0), "rank"),
        (lambda: UnrolledRPCA(2, 0), "layers"),
        (lambda: UnrolledRPCA(2, learnable="steps"), "True or False"),
        (lambda: UnrolledRPCA(4)(torch.ones(3, 9)), "rank=4"),
        (lambda: UnrolledRPCA(1)(torch.ones(3)), "matrix"),
        (lambda: UnrolledRPCA(1)(torch.ones(3, 3) * 1j), "D.real, D.imag"),
        (lambda: UnrolledRPCA(1)(torch.ones(3, 3).numpy() * 1j), "D.real, D.imag"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_results_stay_on_the_gpu():
    assert mean_error(UnrolledRPCA(2)(D.cuda()).low_rank, CLEAN.cuda()) < 1e-3

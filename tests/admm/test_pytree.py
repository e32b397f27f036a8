"""The module under torch's own tools."""

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

from torch_rcs import UnrolledADMM

D = torch.randn(3, 8, 12, generator=torch.Generator().manual_seed(0))


def test_tools_find_every_tensor_of_a_result():
    out = UnrolledADMM(2, learnable=True)(D, k=3, history=True)
    assert any(leaf is out.history[0].mask for leaf in tree_leaves(out))
    detached = tree_map(torch.Tensor.detach, out)
    assert torch.equal(detached.columns, out.columns)
    assert not detached.history[0].objective.requires_grad


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("k", [None, 3])
def test_it_exports_and_maps_as_it_is(k):
    net = UnrolledADMM(3)
    exported = torch.export.export(net, (D,), {"k": k}, strict=False).module()
    for out in exported(D, k=k), torch.vmap(net)(D, k=k):
        torch.testing.assert_close(out.coefficients, net(D, k=k).coefficients, atol=1e-3, rtol=0)
        assert (out.columns is None) == (k is None)


@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_batch_size_is_free(k, strict):
    class Norms(torch.nn.Module):
        def forward(self, D):
            return net(D, k=k).row_norms

    net, shapes = UnrolledADMM(2), ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(Norms(), (D,), dynamic_shapes=shapes, strict=strict).module()
    torch.testing.assert_close(exported(D.repeat(2, 1, 1))[3:], Norms()(D), atol=1e-4, rtol=0)


def test_a_result_that_tools_have_rebuilt_still_has_its_gap_and_parts():
    net = UnrolledADMM(20, lam=2.0)
    out = net(D)
    for other in tree_map(lambda x: x[1], out), tree_map(lambda x: x[1], torch.vmap(net)(D)):
        for name in "gap", "dual", "sparse", "outlier_part":
            expected = getattr(out, name)[1]
            torch.testing.assert_close(getattr(other, name), expected, atol=1e-3, rtol=0)


def test_an_average_of_checkpoints_loads_its_weights():
    nets = [UnrolledADMM(learnable=True).requires_grad_(False) for _ in range(3)]
    nets[1].schedule.offsets.fill_(1)
    first, second = (net.state_dict() for net in nets[:2])
    with pytest.warns(UserWarning, match="averaged"):
        nets[2].load_state_dict({name: (first[name] + second[name]) / 2 for name in first})
    assert (nets[2].schedule.offsets == 0.5).all()
    assert nets[2].gamma_ratio == 0.25

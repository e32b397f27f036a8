"""Settings for each layer, settings that are trained, and a proximal operator of one's own."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from torch_rcs import UnrolledADMM

D = torch.randn(2, 8, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
VALUES = {
    "gamma": [6.0, 4.0, 3.0],
    "gamma_ratio": [0.4, 0.3, 0.2],
    "mu": [0.5, 1.0, 2.0],
    "lam": [2.5, 2.2, 1.9],
}
each_setting = pytest.mark.parametrize("name", VALUES)


def shrink_rows(target, threshold, layer):
    return target * (1 - threshold / target.norm(dim=-1, keepdim=True).clamp(min=1e-12)).relu()


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.factors = nn.Parameter(torch.full((9,), 0.7))

    def forward(self, target, threshold, layer):
        return shrink_rows(target, self.factors[layer] * threshold, layer)


@each_setting
@pytest.mark.parametrize(
    "kind", [list, np.array, torch.tensor, lambda x: nn.Parameter(torch.tensor(x))]
)
def test_values_by_layer_are_single_layers_in_a_row(name, kind):
    state = None
    for value in VALUES[name]:
        last = UnrolledADMM(1, **{name: value})(D, state=state)
        state = last.state
    out = UnrolledADMM(3, **{name: kind(VALUES[name])})(D)
    assert_close((out.state, out.objective), (state, last.objective), atol=1e-5, rtol=1e-5)


@each_setting
@pytest.mark.parametrize("options", [{}, {"checkpoint": True, "learnable": "momentum"}])
@pytest.mark.parametrize("place", [slice(None), 1])
def test_a_parameter_gets_the_true_gradient(name, place, options):
    weight = nn.Parameter(torch.tensor(VALUES[name], dtype=torch.float64)[place])
    net = UnrolledADMM(3, **{name: weight}, **options)
    assert dict(net.named_parameters())[name] is weight

    def run(value):
        out = functional_call(net, {name: value}, D)
        return out.coefficients, out.objective, out.sparse

    assert torch.autograd.gradcheck(run, weight, fast_mode=True)


def test_a_setting_that_another_network_computes_passes_its_gradient_on():
    raw = torch.zeros(3, requires_grad=True)
    UnrolledADMM(3, gamma_ratio=raw.sigmoid() / 2)(D, k=2).mask[:, 0].sum().backward()
    assert raw.grad[:2].all()


def test_training_past_zero_leaves_a_valid_program():
    net = UnrolledADMM(3, gamma=nn.Parameter(torch.tensor(3.0)))
    before = net(D).objective
    net.gamma.data.neg_()
    assert torch.equal(net(D).objective, before)


def test_factors_are_what_the_layers_use():
    net = UnrolledADMM(3, gamma=VALUES["gamma"], learnable=["gamma", "mu"])
    plain = net(D, history=True).history
    nn.init.normal_(*net.parameters(), std=0.1, generator=torch.Generator().manual_seed(0))
    for layer, (now, before) in enumerate(zip(net(D, history=True).history, plain, strict=True)):
        for name in "gamma", "mu_rows", "mu_residual", "relax_rows":
            factor = net.factors()[name][layer]
            expected = factor * getattr(before.settings, name)
            assert_close(getattr(now.settings, name), expected, atol=0, rtol=1e-5)
            assert (factor == 1) == (name == "relax_rows")
    assert UnrolledADMM(4).factors()["mu_rows"].tolist() == [1] * 4


def test_format_2_restores_values_by_layer_and_trained_ones():
    saved = torch.load(Path(__file__).parent / "fixtures/unrolled_format_2.pt", weights_only=True)
    net = UnrolledADMM(3, mu=nn.Parameter(torch.ones(3)))
    net.load_state_dict(saved["state_dict"])
    assert (net.gamma, net.lam, net.mu.tolist()) == ((6.0, 4.0, 3.0), 2.0, VALUES["mu"])
    assert_close(copy.deepcopy(net)(saved["D"]).coefficients, saved["coefficients"])
    with pytest.raises(ValueError, match="trains mu"):
        UnrolledADMM(3).load_state_dict(saved["state_dict"])
    with pytest.raises(ValueError, match="each of 4 layers"):
        UnrolledADMM(4, mu=nn.Parameter(torch.ones(1))).load_state_dict(saved["state_dict"])


def test_a_fixed_value_loads_into_a_parameter():
    outer = nn.Sequential(UnrolledADMM(3, gamma=nn.Parameter(torch.ones(3))))
    outer.load_state_dict(nn.Sequential(UnrolledADMM(3, gamma=5.0)).state_dict())
    assert outer[0].gamma.tolist() == [5.0] * 3


@pytest.mark.parametrize("call", [{}, {"k": 3}, {"prices": torch.arange(1.0, 13)}])
def test_the_shrinkage_of_rows_as_a_prox_changes_nothing(call):
    expected = UnrolledADMM(4, lam=2.0)(D, **call).state
    assert_close(UnrolledADMM(4, lam=2.0, prox=shrink_rows)(D, **call).state, expected)


def test_no_prox_can_fill_the_diagonal_or_the_padding():
    net = UnrolledADMM(2, zero_diagonal=True, prox=lambda target, *_: target + 1)
    B = net(D, weights=torch.arange(12) < 9).coefficients
    assert torch.equal(B[0] != 0, torch.block_diag(1 - torch.eye(9), torch.zeros(3, 3)).bool())


@pytest.mark.parametrize("hidden", [False, True])
def test_the_weights_of_a_prox_train_through_checkpoints(hidden):
    prox = Scaled()
    net = UnrolledADMM(9, prox=(lambda *x: prox(*x)) if hidden else prox)
    assert ("prox.factors" in net.state_dict()) != hidden
    gradients = []
    for net.checkpoint in (False, True):
        gradients += torch.autograd.grad(net(D).objective.sum(), prox.factors)
    assert gradients[0].all()
    assert_close(*gradients)


def test_it_compiles_to_one_graph():
    weight = nn.Parameter(torch.tensor(VALUES["mu"]))
    net = UnrolledADMM(3, gamma=VALUES["gamma"], mu=weight, prox=Scaled())
    compiled = torch.compile(lambda D: net(D).gap, fullgraph=True, backend="aot_eager")
    assert_close(compiled(D), net(D).gap)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": [1.0, 2.0]}, "each of 3 layers"),
        ({"mu": [1.0, 0.0, 1.0]}, "mu must be a positive"),
        ({"lam": nn.Parameter(-torch.ones(3))}, "lam must be a positive"),
        ({"gamma": torch.ones(3, 2)}, "gamma must be a positive"),
        ({"gamma": [nn.Parameter(torch.ones(()))] * 3}, "one Parameter"),
        ({"gamma": nn.ParameterList([torch.ones(())] * 3)}, "gamma"),
        ({"gamma": 1.0, "gamma_ratio": nn.Parameter(torch.ones(()))}, "overrides"),
        ({"prox": 3}, "callable"),
        ({"prox": lambda target, *_: target[0]}, "target's shape"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        UnrolledADMM(3, **options)(D)

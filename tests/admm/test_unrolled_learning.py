"""Training the layers, saving them, and the memory that depth takes."""

import io
import weakref
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.references import objective
from benchmarks.unrolling import UNSEEN, excess, problems
from torch_rcs import UnrolledADMM, solve

FIXTURE = Path(__file__).parent / "fixtures" / "unrolled_format_1.pt"


def train(net, steps, lr=0.01, shape=(16, 24)):
    optimizer = torch.optim.Adam(net.parameters(), lr)
    for i in range(steps):
        optimizer.zero_grad()
        net(problems(4, 4 * i, *shape)).objective.mean().backward()
        optimizer.step()
    return net


@pytest.fixture(scope="module")
def learned():
    return train(UnrolledADMM(learnable=True), 120)


@pytest.mark.parametrize(("shape", "depth"), [((16, 24), 20), ((40, 80), 14)])
def test_ten_learned_layers_beat_more_fixed_ones_on_unseen_problems(learned, shape, depth):
    D = problems(8, UNSEEN, *shape)
    optimum = torch.tensor([solve(matrix, tol=1e-4).objective for matrix in D])
    level = excess(learned(D).objective.detach(), optimum)
    assert -1e-4 < level < min(0.025, excess(UnrolledADMM(depth)(D).objective, optimum))


def test_the_objective_is_that_of_the_stated_program(learned):
    D = problems(1, UNSEEN, 16, 24)[0]
    with torch.no_grad():
        out = learned(D)
    gamma = solve(D).gamma
    assert not torch.allclose(out.settings.gamma, torch.tensor(gamma), rtol=0.01)
    assert out.objective.item() == pytest.approx(objective(D, out.coefficients, gamma), rel=1e-5)


@pytest.mark.parametrize("lam", [None, 2.0])
def test_an_untrained_module_is_the_fixed_one_and_draws_no_random_numbers(lam):
    D, before = problems(2, 0, 10, 16).double(), torch.get_rng_state()
    out = UnrolledADMM(lam=lam, learnable=True)(D)
    torch.testing.assert_close(out.state, UnrolledADMM(lam=lam)(D).state)
    assert torch.equal(before, torch.get_rng_state())
    assert not list(UnrolledADMM(lam=lam).parameters())


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["gamma", "lam"])
def test_only_what_is_named_is_learned_per_layer_or_shared(name, shared):
    D, net = problems(1, 0, 16, 24), UnrolledADMM(5, lam=2.0, learnable=name, shared=shared)
    before = net(D).settings._asdict()
    history = train(net, 3)(D, history=True).history
    after = history[0].settings._asdict()
    assert [key for key in before if not torch.equal(before[key], after[key])] == [name]
    assert (len({getattr(layer.settings, name).item() for layer in history}) == 1) == shared


@pytest.mark.parametrize("value", [-1e3, 1e3])
def test_settings_stay_positive_and_finite_whatever_the_weights(value):
    net = UnrolledADMM(3, lam=2.0, learnable=True)
    for weight in net.parameters():
        weight.data.fill_(value)
    for layer in net(problems(1, 0, 8, 12), history=True).history:
        assert all(((x > 0) & x.isfinite()).all() for x in layer.settings)


@pytest.mark.parametrize("learnable", [False, ["gamma", "momentum"], True])
def test_checkpointing_changes_no_gradient(learnable):
    D = problems(2, 0, 8, 12).double().requires_grad_()
    start = [x.detach().requires_grad_() for x in UnrolledADMM(2)(D).state]
    net = UnrolledADMM(11, learnable=learnable).double()
    if learnable:
        train(net, 2, shape=(8, 12))
    gradients = []
    for net.checkpoint in (False, True):
        out = net(D, state=start, history=True)
        total = sum(layer.objective.sum() + layer.scores.sum() for layer in out.history)
        gradients.append(torch.autograd.grad(total, [D, *start, *net.parameters()]))
    torch.testing.assert_close(*gradients)


class PeakMemory(TorchDispatchMode):
    """Follows the bytes of every storage that an operation creates, until it is freed."""

    def __init__(self):
        super().__init__()
        self.live, self.total, self.peak = set(), 0, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        for storage in [x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)]:
            if id(storage) not in self.live:
                self.live.add(id(storage))
                self.total += storage.nbytes()
                weakref.finalize(storage, self.free, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.total)
        return result

    def free(self, key, size):
        self.live.remove(key)
        self.total -= size


def peak_of_a_step(net, D):
    with PeakMemory() as memory:
        net(D.clone().requires_grad_()).objective.sum().backward()
    return memory.peak


@pytest.mark.parametrize("learnable", [False, True])
def test_depth_200_trains_in_about_the_memory_of_depth_20(learnable):
    D = problems(1, 0)
    shallow = peak_of_a_step(UnrolledADMM(20, learnable=learnable), D)
    deep = peak_of_a_step(UnrolledADMM(200, learnable=learnable, checkpoint=True), D)
    assert deep < 1.2 * shallow


@pytest.mark.parametrize("options", [{}, {"learnable": True}, {"layers": 40, "checkpoint": True}])
def test_the_memory_estimate_is_a_close_lower_bound(options, monkeypatch):
    estimates = []
    monkeypatch.setattr(
        "torch_rcs._admm.unrolled.check_memory", lambda what, size, *_: estimates.append(size)
    )
    peak = peak_of_a_step(UnrolledADMM(**options), problems(1, 0, 30, 300))
    assert 0.5 * peak < estimates[0] <= peak


def test_a_state_dict_restores_weights_and_program():
    net = train(UnrolledADMM(3, gamma=7.0, mu=2.0, lam=2.0, learnable=True), 2)
    file = io.BytesIO()
    torch.save(net.state_dict(), file)
    other = UnrolledADMM(3, lam=3.0, zero_diagonal=False, learnable=True)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    D = problems(2, UNSEEN, 8, 12)
    assert torch.equal(other(D).objective, net(D).objective)
    assert repr(other) == repr(net)


def test_shared_weights_load_at_any_depth():
    net = train(UnrolledADMM(3, learnable=True, shared=True), 2)
    deeper, D = UnrolledADMM(30, learnable=True, shared=True), problems(1, 0, 8, 12)
    deeper.load_state_dict(net.state_dict())
    assert torch.equal(deeper(D, history=True).history[2].objective, net(D).objective)


def test_a_state_dict_of_format_1_still_computes_the_same():
    saved = torch.load(FIXTURE, weights_only=True)
    net = UnrolledADMM(3, learnable=True)
    net.load_state_dict(saved["state_dict"])
    torch.testing.assert_close(net(saved["D"]).coefficients, saved["coefficients"])


@pytest.mark.parametrize("options", [{"layers": 4, "learnable": "gamma"}, {"learnable": "lam"}])
def test_a_state_dict_of_another_module_is_refused_and_changes_nothing(options):
    saved = train(UnrolledADMM(3, learnable="gamma"), 1).state_dict()
    net = UnrolledADMM(**{"layers": 3, "lam": 2.0, **options})
    with pytest.raises(ValueError, match=r"is of UnrolledADMM\(layers=3, learnable=\('gamma',\)"):
        net.load_state_dict(saved)
    assert net.lam == 2.0
    assert not any(weight.any() for weight in net.parameters())


def test_a_newer_format_is_refused():
    saved = UnrolledADMM().state_dict()
    saved["_extra_state"].view(torch.float64)[0] = 3
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        UnrolledADMM().load_state_dict(saved)

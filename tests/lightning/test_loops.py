"""Subclasses, handed-over loaders, compiled steps, the Tuner, and losses out of all proportion."""

import pickle
from unittest import mock

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, DistributedSampler

from tests.lightning.rig import make_trainer, quiet
from torch_rcs._devices import peers
from torch_rcs.lightning import ExemplarSampler, SelectExemplars, _internals

ROWS = [{"at": at} for at in range(300)]
X = torch.randn(60, 8, generator=torch.Generator().manual_seed(0))


class Counting(ExemplarSampler):
    def __init__(self, samples, redraw):
        super().__init__(samples, 12, redraw=redraw)
        self.calls = 0

    def select(self, features=None):
        self.calls += 1
        return super().select(features)


@pytest.mark.parametrize("redraw", [False, True])
def test_a_subclass_keeps_its_type_and_its_methods_and_pickles(redraw):
    sampler = Counting(X, redraw)
    list(sampler)
    copy = pickle.loads(pickle.dumps(sampler))
    assert (type(sampler), type(copy), copy.calls) == (Counting, Counting, int(not redraw))
    assert isinstance(copy, DistributedSampler) == redraw
    assert list(copy) == list(sampler)


def test_a_loader_that_is_handed_over_needs_no_look_at_the_callers(monkeypatch):
    sampler = ExemplarSampler(ROWS, 50, redraw=True)
    sampler.attach(loader := DataLoader(ROWS, 8, sampler=sampler, drop_last=True))
    monkeypatch.setattr(_internals, "walk_stack", None)
    for batch in loader:
        sampler.observe(batch["at"].float())
    first = next(iter(loader))["at"]
    last = sampler.state_dict()["losses"]["last"]
    assert last[last >= 0].tolist() == (last >= 0).nonzero()[:, 0].tolist()
    assert (len(loader), int((last >= 0).sum())) == (6, 48)
    with pytest.raises(ValueError, match="only 8 drawn samples"):
        sampler.observe(first.float().repeat(2))
    with pytest.raises(ValueError, match="does not read this sampler"):
        sampler.attach(DataLoader(ROWS, 8))


@pytest.mark.parametrize("by_index", [False, True])
def test_a_compiled_step_is_not_compiled_again_for_each_batch(by_index):
    sampler, graphs = ExemplarSampler(ROWS, 80, redraw=True), []
    torch.compiler.reset()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    def step(at):
        return sampler.observe(at.float().sin(), at if by_index else None)

    for batch in DataLoader(ROWS, 4, sampler=sampler):
        step(batch["at"])
    assert 0 < len(graphs) <= 4


def turns_after(loss_of, epochs=20):
    sampler, turns = ExemplarSampler(ROWS, 0.3, redraw=True), torch.zeros(len(ROWS))
    for epoch in range(epochs):
        for batch in DataLoader(ROWS, 30, sampler=sampler):
            turns[batch["at"]] += 1
            sampler.observe(loss_of(batch["at"], epoch))
    return sampler.distrusted.tolist(), turns


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_a_loss_that_is_never_finite_is_distrusted_and_one_overflow_is_not(bad):
    def losses(at, epoch):
        return torch.where((at < 6) | ((at < 150) & (epoch == 14)), bad, 1 + at / 900) * 0.8**epoch

    distrusted, turns = turns_after(losses)
    assert sorted(distrusted) == [*range(6)]
    assert turns[:6].max() <= 4 < turns[6:].mean()


@pytest.mark.parametrize(("count", "size", "decay"), [(1, 6e4, 1), (2, 1e30, 0.5), (2, -1e4, 1)])
def test_a_few_extreme_losses_leave_the_others_their_needs(count, size, decay):
    def losses(at, epoch):
        return torch.where(at >= 300 - count, size * decay**epoch, torch.where(at < 100, 1, 0.02))

    turns = turns_after(losses)[1]
    assert turns[:100].mean() > 2 * turns[100:290].mean()


def test_selecting_on_the_cpu_leaves_cuda_alone():
    state = mock.Mock(return_value=[])
    cuda = {"is_available": lambda: True, "is_initialized": lambda: False}
    with mock.patch.multiple(torch.cuda, **cuda, get_rng_state_all=state):
        assert len(ExemplarSampler(X, 4).indices) == 4
    assert not state.called


@quiet
def test_the_losses_of_a_search_for_the_learning_rate_are_forgotten(tmp_path):
    sampler = ExemplarSampler(X, 20, redraw=True)

    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.lr = torch.nn.Linear(8, 1), 0.01

        def training_step(self, batch):
            return sampler.observe(self.layer(batch)[:, 0].square())

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), self.lr)

    trainer = make_trainer(SelectExemplars(), max_epochs=9, default_root_dir=tmp_path)
    model, loader = Model(), DataLoader(X, 4, sampler=sampler)
    Tuner(trainer).lr_find(model, loader, num_training=30)
    assert not sampler.state_dict()["losses"]["visits"].any()
    trainer.fit(model, loader)
    assert sampler.state_dict()["losses"]["visits"].sum() == 9 * 20


def test_ranks_send_from_the_device_that_their_group_is_bound_to():
    fakes = {"ProcessGroup": mock.Mock, "get_rank": lambda _: 1, "get_world_size": lambda _: 2}
    with (
        mock.patch.multiple(peers.dist, **fakes, get_backend_config=lambda _: "cuda:nccl"),
        mock.patch.multiple(torch.cuda, device_count=lambda: 2, current_device=lambda: 0),
    ):
        bound = mock.Mock(bound_device_id=torch.device("cuda:1"))
        assert peers.Peers(bound)._wire == bound.bound_device_id

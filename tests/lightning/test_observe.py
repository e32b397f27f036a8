"""Losses stay matched to their samples, and a plain loop resumes where it stopped."""

import io
from pathlib import Path

import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.lightning.rig import quiet
from torch_rcs.lightning import ExemplarSampler

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")]

N, K = 60, 22
FIXTURE = Path(__file__).with_name("sampler_state_v2.pt")


def make(kind=DataLoader, k=K, **options):
    """A loader whose samples are their own indices."""
    sampler = ExemplarSampler(torch.arange(N), k, redraw=True)
    return sampler, kind(sampler.dataset, 4, sampler=sampler, **options)


def loss_of(batch):
    return (batch % 7).float() + 100 * (batch % 10 == 0)


def train(sampler, loader, epochs, stop=None, by_index=False):
    """The batches, with the scalars that `observe` gave for them."""
    seen = []
    for _ in range(epochs):
        for step, batch in enumerate(loader):
            scalar = sampler.observe(loss_of(batch), batch if by_index else None)
            seen.append((batch.tolist(), round(scalar.item(), 4)))
            if step + 1 == stop:
                break
    return seen


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


LOADERS = [
    {},
    {"drop_last": True},
    {"num_workers": 2, "drop_last": True},
    {"num_workers": 1, "persistent_workers": True, "prefetch_factor": 3},
]


@pytest.mark.parametrize("stop", [None, 2])
@pytest.mark.parametrize("options", LOADERS, ids=str)
def test_positions_match_as_indices_do(options, stop):
    plain = {"drop_last": options.get("drop_last", False)}
    assert train(*make(**options), 6, stop) == train(*make(**plain), 6, stop, by_index=True)


@pytest.mark.parametrize("style", ["in halves", "two at once", "fetched ahead"])
def test_accumulation_matches_too(style):
    (sampler, loader), twin = make(), make()
    for _ in range(8):
        batches = loader
        if style == "in halves":
            batches = (half for batch in loader for half in batch.chunk(2))
        elif style == "two at once":
            batches = torch.cat(list(loader)).split(8)
        else:
            batches = list(loader)
        for batch in batches:
            sampler.observe(loss_of(batch))
    train(*twin, 8)
    assert list(sampler) == list(twin[0])
    assert sorted(sampler.distrusted.tolist()) == list(range(0, N, 10))


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(
    ("calls", "message"),
    [
        ([[4, 4]], "only 0 drawn samples"),
        ([[40]], "only 4 drawn samples"),
        ([[4], [], [4]], "was a batch skipped"),
        ([[3], [3]], "do not line up"),
    ],
)
def test_a_mismatch_is_an_error(calls, message, workers):
    def run():
        for counts, _ in zip(calls, loader, strict=False):
            for count in counts:
                sampler.observe(torch.ones(count))

    sampler, loader = make(num_workers=workers)
    with pytest.raises(ValueError, match=message):
        run()


def test_a_batch_sampler_that_may_reorder_needs_indices():
    class Bucketed(BatchSampler):
        def __iter__(self):
            yield from (part.tolist() for part in torch.tensor(sorted(self.sampler)).split(4))

    sampler = make()[0]
    loader = DataLoader(sampler.dataset, batch_sampler=Bucketed(sampler, 4, False))
    with pytest.raises(ValueError, match=r"Bucketed may change the order.*indices="):
        train(sampler, loader, 1)
    train(sampler, loader, 12, by_index=True)
    assert sorted(sampler.distrusted.tolist()) == list(range(0, N, 10))


@pytest.mark.skipif(torch.__version__ < "2.6", reason="in_order is newer")
def test_a_loader_that_returns_batches_as_they_come_needs_indices():
    with pytest.raises(ValueError, match="in_order=False"):
        train(*make(num_workers=1, in_order=False), 1)


@pytest.mark.parametrize(
    ("losses", "indices", "message"),
    [
        (torch.tensor(1.0), None, 'reduction="none"'),
        (torch.ones(4, 3), None, r"shape \(batch,\).*got \(4, 3\)"),
        ([1.0] * 4, None, "tensor, got list"),
        (torch.ones(4), [0, 1, 2], "4 whole numbers"),
        (torch.ones(4), [0, 1, 2, N], "index 60"),
        (torch.ones(4), torch.ones(4), "whole numbers"),
    ],
)
def test_refuses_bad_losses_and_carries_on(losses, indices, message):
    sampler, loader = make()
    batch = next(iter(loader))
    with pytest.raises(ValueError, match=message):
        sampler.observe(losses, indices)
    torch.testing.assert_close(sampler.observe(loss_of(batch)), loss_of(batch).mean())


def test_observing_before_any_draw_is_an_error():
    with pytest.raises(ValueError, match="before this sampler gave out"):
        make()[0].observe(torch.ones(4))


@pytest.mark.parametrize("by_index", [False, True])
@pytest.mark.parametrize("stop", [None, 2, 5])
@pytest.mark.parametrize("options", LOADERS[:3], ids=str)
def test_a_resumed_loop_sees_the_batches_of_an_unbroken_one(options, stop, by_index):
    whole = train(*make(drop_last=options.get("drop_last", False)), 6)
    (first, loader), (second, other) = make(**options), make(**options)
    seen = train(first, loader, 3, by_index=by_index) + train(first, loader, 1, stop, by_index)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert second.distrusted.tolist() == first.distrusted.tolist()
    seen += train(second, other, 3, by_index=by_index)
    assert seen[: len(whole)] == whole


@pytest.mark.parametrize(("epoch", "goes_on"), [(0, True), (3, True), (4, False)])
def test_a_later_epoch_drops_the_rest_of_a_saved_one(epoch, goes_on):
    (first, loader), (second, _) = make(), make()
    first.set_epoch(3)
    train(first, loader, 1, stop=2)
    second.load_state_dict(first.state_dict())
    second.set_epoch(epoch)  # Fabric counts from 0 again
    assert (list(second) == first.indices[8:].tolist()) == goes_on


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("stop", [1, 4, None])
def test_a_stateful_loader_carries_the_losses_too(workers, stop):
    whole = train(*make(), 6)
    first, second = (make(StatefulDataLoader, num_workers=workers) for _ in range(2))
    seen = train(*first, 3) + train(*first, 1, stop)
    second[1].load_state_dict(through_a_file(first[1].state_dict()))
    assert (seen + train(*second, 3))[: len(whole)] == whole


def test_loads_the_state_of_version_2():
    """It was saved two batches into the tenth epoch."""
    state, (sampler, loader) = torch.load(FIXTURE, weights_only=True), make()
    sampler.load_state_dict(state)
    assert sorted(sampler.distrusted.tolist()) == list(range(0, N, 10))
    rest = [index for batch, _ in train(sampler, loader, 1) for index in batch]
    assert rest == state["draw"]["indices"][8:].tolist()
    assert len(list(sampler)) == K


def test_states_do_not_cross_between_the_two_kinds_unnoticed():
    fixed, (sampler, _) = ExemplarSampler(torch.arange(N), K), make()
    with pytest.raises(ValueError, match="had redraw=True"):
        fixed.load_state_dict(sampler.state_dict())
    with pytest.warns(UserWarning, match="starts afresh"):
        sampler.load_state_dict(fixed.state_dict())
    assert list(sampler) == list(make()[0])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no cuda device")
def test_losses_on_a_gpu_give_the_same_draws():
    (sampler, loader), twin = make(), make()
    for _ in range(6):
        for batch in loader:
            assert sampler.observe(loss_of(batch).cuda()).is_cuda
    train(*twin, 6)
    assert list(sampler) == list(twin[0])

"""Each private name of another library that `_internals.py` relies on is still there."""

from functools import reduce
from importlib import import_module

import pytest
import torch
from accelerate import data_loader
from torch.utils.data import BatchSampler, DataLoader

from tests.lightning.rig import make_trainer, quiet
from torch_rcs.lightning import _internals

BATCHES = BatchSampler(range(8), 2, False)
OBJECTS = {
    "Trainer": make_trainer,
    "LightningModule": lambda: import_module("lightning").LightningModule(),
    "torch.distributed": lambda: torch.distributed,
    "a loader's iterator": lambda: iter(DataLoader(range(8))),
    "DistributedSamplerWrapper": lambda: _internals.SPLITTER(range(8), num_replicas=2, rank=0),
    "BatchSamplerShard": lambda: data_loader.BatchSamplerShard(BATCHES, 2, 0),
    "SkipBatchSampler": lambda: data_loader.SkipBatchSampler(BATCHES, 1),
    "accelerate": lambda: data_loader,
}
NAMES = {
    "Trainer": "fit_loop._data_source.dataloader fit_loop._combined_loader fit_loop.setup_data "
    "_accelerator_connector.use_distributed_sampler fit_loop.epoch_loop.restarting "
    "fit_loop.epoch_loop.batch_progress.current.processed",
    "LightningModule": "_on_before_batch_transfer",
    "a loader's iterator": "_num_yielded",
    "DistributedSamplerWrapper": "dataset._sampler",
    "BatchSamplerShard": "batch_sampler num_processes process_index split_batches",
    "SkipBatchSampler": "batch_sampler skip_batches",
    "accelerate": "DataLoaderDispatcher",
}


@quiet
@pytest.mark.parametrize(("owner", "name"), [(x, y) for x in NAMES for y in NAMES[x].split()])
def test_the_name_is_still_there(owner, name):
    try:
        reduce(getattr, name.split("."), OBJECTS[owner]())
    except AttributeError:
        pytest.fail(f"{owner} has lost {name}; mend torch_rcs/lightning/_internals.py")


def test_the_classes_are_still_in_their_modules():
    from torchdata.stateful_dataloader import StatefulDataLoader, sampler

    modules = (DataLoader.__module__, StatefulDataLoader.__module__)
    assert modules == _internals._LOADERS
    assert (BatchSampler.__module__, sampler.BatchSampler.__module__) == _internals._BATCHERS
    assert _internals.SPLITTER.__module__ in _internals._SPLITTERS
    assert data_loader.BatchSamplerShard.__module__ == _internals._ACCELERATE


def test_a_loader_still_says_that_it_reorders():
    if "in_order" not in vars(DataLoader(range(8))):
        pytest.skip("this torch has no in_order")
    assert iter(DataLoader(range(8), num_workers=1, in_order=False))._in_order is False

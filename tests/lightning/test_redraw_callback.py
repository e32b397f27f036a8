"""A redrawing sampler under the Trainer."""

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.lightning.rig import (
    BATCH,
    EVERYTHING,
    Ledger,
    N,
    Observer,
    drifting,
    make_data,
    make_loader,
    make_trainer,
    quiet,
)
from torch_rcs.lightning import ExemplarSampler, SelectExemplars

pytestmark = [
    quiet,
    pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before"),
    pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`"),
    pytest.mark.filterwarnings("ignore:'set_vital' is deprecated"),
]

K = 18  # five batches, the last of two samples


def run(*callbacks, resume=None, loader=None, stateful=False, skip=(), **options):
    sampler = ExemplarSampler(make_data(), K, make_data().tensors[1], redraw=True)
    model, callback = (
        Observer(sampler, skip),
        SelectExemplars(sampler, drifting, 2, warmup_epochs=1),
    )
    trainer = make_trainer(*callbacks, callback, **{"max_epochs": 5, **options})
    batches = make_loader(sampler, **loader or {})
    if stateful:
        batches = StatefulDataLoader(sampler.dataset, BATCH, sampler=sampler, **loader or {})
    trainer.fit(model, batches, ckpt_path=resume, weights_only=True)
    return model


def test_epochs_differ_and_the_log_says_what_was_left_out():
    model = run(logger=(ledger := Ledger()), accumulate_grad_batches=2)
    first, *later = model.subsets()
    assert first == EVERYTHING
    assert len({tuple(subset) for subset in later}) == 4
    assert [ledger.epochs[epoch]["size"] for epoch in range(5)] == [N, K, K, K, K]
    new = set(later[1]) - set(later[0])
    assert ledger.epochs[2]["turnover"] == pytest.approx(len(new) / K)
    assert ledger.epochs[4]["stuck"] == 6
    assert ledger.epochs[4].keys() == {
        "size",
        "turnover",
        "stuck",
        "outliers",
        "mislabelled",
        "copies",
    }
    assert "seconds" in ledger.epochs[3]
    assert set(range(0, N, 10)) <= set(model.sampler.distrusted.tolist())


@pytest.mark.parametrize("workers", [0, 1])
def test_a_step_that_leaves_out_its_losses_shifts_nothing(workers):
    model = run(loader={"num_workers": workers}, skip=(0, 7), max_epochs=1)
    losses, seen = model.sampler.state_dict()["losses"]["last"], torch.tensor(model.seen[0])
    assert losses.isnan().nonzero()[:, 0].tolist() == sorted([*seen[:4], *seen[28:32]])
    assert torch.equal(losses[seen[32:]], Observer.loss_of(seen[32:]))


def test_works_without_the_callback_and_with_a_sampler_built_for_each_epoch():
    class Rebuilding(Observer):
        def train_dataloader(self):
            self.sampler = ExemplarSampler(make_data(), K, redraw=True)
            return make_loader(self.sampler, num_workers=1)

    alone, rebuilding = Observer(ExemplarSampler(make_data(), K, redraw=True)), Rebuilding(None)
    make_trainer(max_epochs=5).fit(alone, make_loader(alone.sampler, num_workers=1))
    options = {"max_epochs": 5, "reload_dataloaders_every_n_epochs": 1}
    make_trainer(SelectExemplars(), **options).fit(rebuilding)
    assert alone.steps_seen == rebuilding.steps_seen
    assert alone.seen[0] != alone.seen[1]


SETTINGS = {
    "plain": {},
    "workers": {"loader": {"num_workers": 1, "persistent_workers": True, "drop_last": True}},
    "stateful": {"loader": {"num_workers": 1}, "stateful": True},
    "limited": {"limit_train_batches": 3, "limit_val_batches": 0},
    "by steps": {"max_epochs": -1, "max_steps": 33},
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_checkpoint_resumes_with_the_batches_of_an_unbroken_run(tmp_path, setting):
    class Saver(pl.Callback):
        def on_validation_end(self, trainer, pl_module):
            trainer.save_checkpoint(tmp_path / f"validated-step={trainer.global_step}.ckpt")

    options = {"num_sanity_val_steps": 0, **SETTINGS[setting]}
    savers = [
        ModelCheckpoint(tmp_path, "epoch-{step}", save_top_k=-1, save_on_train_epoch_end=True),
        ModelCheckpoint(tmp_path, "batch-{step}", save_top_k=-1, every_n_train_steps=1),
    ]
    whole = run(Saver(), *savers, **options).steps_seen
    steps = {path: int(path.stem.partition("=")[2]) for path in sorted(tmp_path.glob("*.ckpt"))}
    last = sorted(set(steps.values()))[-1]
    tried = {path: step for path, step in steps.items() if step < last and step not in range(7, 14)}
    assert len(tried) > 8
    for path, step in tried.items():
        assert run(resume=path, **options).steps_seen == whole[step:], path.name


@pytest.mark.parametrize("steps", [17, 20])
def test_a_run_that_max_steps_stopped_goes_on(tmp_path, steps):
    whole, first = run(max_epochs=-1, max_steps=24).steps_seen, run(max_epochs=-1, max_steps=steps)
    first.trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert (
        run(resume=tmp_path / "last.ckpt", max_epochs=-1, max_steps=24).steps_seen == whole[steps:]
    )

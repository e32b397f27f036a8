"""A resumed run sees what the uninterrupted run saw."""

from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.lightning.rig import (
    EVERYTHING,
    K,
    Ledger,
    ValidatingWitness,
    Witness,
    drifting,
    make_data,
    make_loader,
    make_trainer,
    quiet,
)
from torch_rcs import UnrolledADMM, select
from torch_rcs.lightning import ExemplarSampler, SelectExemplars

pytestmark = quiet

FIXTURE = Path(__file__).with_name("callback_state_v1.pt")
EPOCHS = 6  # two of warm-up with 15 steps each, then two subsets with two epochs of 3 steps each


def run(*callbacks, resume=None, model=None, workers=0, embed=drifting, **options):
    sampler, model = ExemplarSampler(make_data(), K), model or ValidatingWitness()
    callback = SelectExemplars(sampler, embed, 2, warmup_epochs=2)
    trainer = make_trainer(callback, *callbacks, **{"max_epochs": EPOCHS, **options})
    loader = make_loader(sampler, num_workers=workers, persistent_workers=workers > 0)
    trainer.fit(model, loader, ckpt_path=resume, weights_only=True)
    return model


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The uninterrupted run, with checkpoints after each epoch, validation and third step."""
    folder = tmp_path_factory.mktemp("checkpoints")

    class AfterValidation(pl.Callback):
        def on_validation_end(self, trainer, pl_module):
            trainer.save_checkpoint(folder / f"validated={trainer.current_epoch}.ckpt")

        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step >= 30:
                trainer.save_checkpoint(folder / f"step={trainer.global_step}.ckpt")

    model = run(AfterValidation(), ModelCheckpoint(folder, "{epoch}", save_top_k=-1))
    assert len({tuple(subset) for subset in model.subsets()}) == 3
    return folder, model


def resume(original, name, **options):
    folder, _ = original
    return run(
        ModelCheckpoint(folder.parent / "unused", "{epoch}", save_top_k=0),
        resume=folder / f"{name}.ckpt",
        **options,
    )


elsewhere = pytest.mark.filterwarnings("ignore:The dirpath has changed")
mid_epoch = pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")


@elsewhere
@pytest.mark.parametrize(("epoch", "workers"), [(0, 0), (1, 1), (2, 1), (3, 0)])
def test_resumes_with_the_same_samples_in_the_same_order(original, epoch, workers):
    model = resume(original, f"epoch={epoch}", workers=workers)
    assert model.seen == {e: seen for e, seen in original[1].seen.items() if e > epoch}
    assert model.validated == original[1].validated[epoch + 1 :]


@elsewhere
@pytest.mark.filterwarnings("ignore:estimated_stepping_batches takes")
@pytest.mark.parametrize("estimate_in", ["configure_optimizers", "setup"])
def test_resumes_without_selecting_though_the_loader_was_requested_early(original, estimate_in):
    def forbidden(module, batch):
        raise AssertionError("the checkpoint holds the subset")

    model = resume(original, "epoch=3", model=Witness(estimate_in), workers=1, embed=forbidden)
    assert model.seen == {epoch: original[1].seen[epoch] for epoch in (4, 5)}


@elsewhere
@mid_epoch
@pytest.mark.parametrize(
    ("name", "upcoming"), [("step=30", 2), ("step=36", 4), ("validated=1", 2), ("validated=3", 4)]
)
def test_makes_up_a_selection_that_was_due_after_the_checkpoint(original, name, upcoming):
    model = resume(original, name, workers=1)
    assert model.subsets() == original[1].subsets()[upcoming:]


@elsewhere
@mid_epoch
def test_finishes_an_interrupted_epoch_on_its_subset(original):
    rest, *later = resume(original, "step=34").subsets()
    assert len(rest) == 8
    assert set(rest) <= set(original[1].seen[3])
    assert later == original[1].subsets()[4:]


@elsewhere
@mid_epoch
@pytest.mark.parametrize("epoch", [1, 2, 3])
def test_resumes_a_run_that_is_limited_by_steps(original, epoch):
    model = resume(original, f"epoch={epoch}", max_epochs=-1, max_steps=42)
    assert model.subsets() == original[1].subsets()[epoch + 1 :]


def test_extends_a_finished_run(original, tmp_path):
    sampler, ledger = ExemplarSampler(make_data(), K), Ledger()
    trainer = make_trainer(SelectExemplars(sampler, drifting, 2, warmup_epochs=2), max_epochs=4)
    trainer.fit(Witness(), make_loader(sampler))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    model = run(resume=tmp_path / "last.ckpt", workers=1, logger=ledger)
    assert model.seen == {epoch: original[1].seen[epoch] for epoch in (4, 5)}
    assert 0 < ledger.epochs[4]["turnover"] <= 1


class LateData(pl.LightningDataModule):
    def __init__(self, n):
        super().__init__()
        self.n = n

    def setup(self, stage):
        self.sampler = ExemplarSampler(make_data(self.n), K)

    def train_dataloader(self):
        return make_loader(self.sampler, num_workers=1)


others = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")


@others
def test_resumes_a_sampler_that_exists_only_after_setup(original):
    model, trainer = Witness(), make_trainer(SelectExemplars(embed=drifting), max_epochs=4)
    trainer.fit(model, LateData(60), ckpt_path=original[0] / "epoch=2.ckpt")
    assert model.seen == {3: original[1].seen[3]}


@others
@pytest.mark.parametrize("given", [True, False])
def test_a_checkpoint_from_a_dataset_of_another_length_is_an_error(original, given):
    sampler, model = ExemplarSampler(make_data(90), K), Witness()
    trainer = make_trainer(SelectExemplars(sampler if given else None), max_epochs=EPOCHS)
    with pytest.raises(ValueError, match=r"dataset of 60 samples.* has 90"):
        trainer.fit(model, make_loader(sampler), ckpt_path=original[0] / "epoch=2.ckpt")
    assert not model.seen


@others
def test_validating_a_checkpoint_leaves_the_sampler_alone(original):
    sampler, model = ExemplarSampler(make_data(90), K), ValidatingWitness()
    trainer = make_trainer(SelectExemplars(sampler))
    trainer.validate(model, ckpt_path=original[0] / "epoch=2.ckpt", verbose=False)
    assert len(model.validated) == 1
    assert sampler.state_dict()["indices"] is None


def test_loads_the_state_of_version_1():
    sampler, model, ledger = ExemplarSampler(make_data(), K), Witness(), Ledger()
    callback = SelectExemplars(sampler, drifting)
    callback.load_state_dict(torch.load(FIXTURE, weights_only=True))
    assert sampler.indices.tolist() == EVERYTHING[::-5]
    make_trainer(callback, max_epochs=1, logger=ledger).fit(model, make_loader(sampler))
    assert model.subsets() == [sorted(EVERYTHING[::-5])]
    assert ledger.epochs[0]["turnover"] == 0.25


def test_refuses_the_state_of_a_later_version():
    state = torch.load(FIXTURE, weights_only=True) | {"version": 2}
    with pytest.raises(ValueError, match=r"version 2.* upgrade"):
        SelectExemplars().load_state_dict(state)


def test_a_solver_on_the_module_makes_the_picks_and_travels_with_the_checkpoint(tmp_path):
    def fit(epochs, resume=None):
        model, data = Witness(), make_data()
        model.picker = UnrolledADMM(3, learnable=True).requires_grad_(False)
        if resume is None:
            model.picker.schedule.offsets.fill_(0.5)
        sampler = ExemplarSampler(data, K, solver=model.picker)
        trainer = make_trainer(SelectExemplars(sampler, lambda _, x: x[0], 1), max_epochs=epochs)
        trainer.fit(model, make_loader(sampler), ckpt_path=resume, weights_only=True)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return model

    first, resumed = fit(1), fit(3, tmp_path / "last.ckpt")
    fresh, expected = (
        sorted(select(make_data(), K, solver=net).indices.tolist())
        for net in (UnrolledADMM(3), first.picker)
    )
    assert first.subsets()[-1] == resumed.subsets()[-1] == expected != fresh

"""Other loaders, several callbacks, and the other package's Trainer."""

import lightning.pytorch as pl
import pytest
import pytorch_lightning as older
import torch
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.lightning.rig import (
    BATCH,
    K,
    Witness,
    drifting,
    make_data,
    make_loader,
    make_trainer,
    picks,
    quiet,
)
from torch_rcs.lightning import ExemplarSampler, SelectExemplars

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")]


def stateful(sampler, workers):
    return StatefulDataLoader(sampler.dataset, BATCH, sampler=sampler, num_workers=workers)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_stateful_loader_continues_a_pass_where_it_stopped(workers):
    def indices(batches):
        return [index for batch in batches for index in batch[2].tolist()]

    first, second = (stateful(ExemplarSampler(make_data(), 24), workers) for _ in range(2))
    indices(first)
    batches = iter(first)
    next(batches), next(batches)
    second.load_state_dict(first.state_dict())
    assert indices(second) == indices(batches)
    assert indices(second) == indices(first)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize("name", ["step=7", "epoch=0", "step=16", "epoch=1", "step=20"])
def test_a_resumed_run_with_a_stateful_loader_sees_each_sample_once(tmp_path, name, workers):
    def run(resume=None):
        sampler, model = ExemplarSampler(make_data(), K), Witness()
        savers = [
            pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1),
            pl.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1),
        ]
        callback = SelectExemplars(sampler, drifting, 1, warmup_epochs=1)
        trainer = make_trainer(callback, *([] if resume else savers), max_epochs=4)
        trainer.fit(model, stateful(sampler, workers), ckpt_path=resume, weights_only=True)
        return [index for indices in model.seen.values() for index in indices]

    steps = {"epoch=0": 15, "epoch=1": 18}.get(name) or int(name[5:])
    whole = run()
    assert run(tmp_path / f"{name}.ckpt") == whole[BATCH * steps :]


class TwoLoaders(Witness):
    def training_step(self, batches):
        self.seen["second", self.current_epoch] += batches[1][2].tolist()
        return super().training_step(batches[0])


def test_each_loader_has_its_own_callback_and_its_own_state(tmp_path):
    def run(epochs, resume=None):
        samplers, model = [ExemplarSampler(make_data(), K, seed=at) for at in (0, 1)], TwoLoaders()
        callbacks = SelectExemplars(samplers[0]), SelectExemplars(samplers[1], drifting, 2)
        assert callbacks[1].state_key == "SelectExemplars"
        trainer = make_trainer(*callbacks, max_epochs=epochs)
        trainer.fit(model, [*map(make_loader, samplers)], ckpt_path=resume, weights_only=True)
        return trainer, model.seen

    trainer = run(1)[0]
    assert {"exemplars/size", "exemplars_1/size"} <= trainer.callback_metrics.keys()
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    states = torch.load(tmp_path / "a.ckpt", weights_only=True)["callbacks"]
    assert list(states) == ["SelectExemplars", "SelectExemplars_1"]
    whole, rest = run(3)[1], run(3, tmp_path / "a.ckpt")[1]
    assert len(rest) == 4
    assert all(whole[key] == rest[key] for key in rest)
    assert sorted(whole[2]) != sorted(whole["second", 2]) != sorted(whole["second", 1])


def test_two_callbacks_for_one_sampler_are_refused():
    sampler = ExemplarSampler(make_data(), K)
    with pytest.raises(ValueError, match="a sampler of its own"):
        make_trainer(SelectExemplars(sampler), SelectExemplars(sampler)).fit(
            Witness(), make_loader(sampler)
        )


def test_the_trainer_of_pytorch_lightning_works_too():
    seen = []

    class Model(older.LightningModule):
        def training_step(self, batches):
            seen.extend(batches["main"][2].tolist())

        def configure_optimizers(self):
            return torch.optim.SGD([torch.zeros(1, requires_grad=True)])

    sampler = ExemplarSampler(make_data(), K)
    callback = SelectExemplars(embed=lambda _, batch: batch[0][:, :8])
    options = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = older.Trainer(
        accelerator="cpu", max_epochs=1, callbacks=callback, enable_model_summary=False, **options
    )
    with pytest.warns(UserWarning, match="returned `None`"):
        trainer.fit(Model(), older.utilities.CombinedLoader({"main": make_loader(sampler)}))
    assert sorted(seen) == picks(make_data().tensors[0][:, :8])

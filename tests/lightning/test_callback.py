"""Which samples each epoch of a real Trainer gets."""

import lightning.pytorch as pl
import pytest
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, TensorDataset

import torch_rcs
from benchmarks.planted import subspaces
from tests.lightning.rig import (
    BATCH,
    EVERYTHING,
    K,
    Ledger,
    N,
    ValidatingWitness,
    Witness,
    drifted,
    drifting,
    hidden,
    make_data,
    make_loader,
    make_trainer,
    picks,
    quiet,
)
from torch_rcs.lightning import ExemplarSampler, SelectExemplars

pytestmark = quiet

SHORT, LONG = K // BATCH, N // BATCH  # steps in an epoch on exemplars, and on all the data
WORKERS = {
    "no workers": {},
    "workers": {"num_workers": 1},
    "persistent workers": {"num_workers": 1, "persistent_workers": True},
}


def test_selects_once_from_the_raw_samples():
    data = make_data()
    samples, classes, _ = data.tensors
    sampler, model = ExemplarSampler(data, K, classes), Witness()
    make_trainer(SelectExemplars(sampler)).fit(model, make_loader(sampler))
    assert model.subsets() == [picks(samples, labels=classes)] * 3
    assert len({tuple(order) for order in model.seen.values()}) == 3


@pytest.mark.parametrize("estimate_in", [None, "configure_optimizers"])
@pytest.mark.parametrize("workers", WORKERS)
def test_each_epoch_sees_the_subset_chosen_for_it(workers, estimate_in):
    sampler, model = ExemplarSampler(make_data(), K), Witness(estimate_in)
    trainer = make_trainer(SelectExemplars(sampler, drifting, 2), max_epochs=4)
    trainer.fit(model, make_loader(sampler, **WORKERS[workers]))
    first, second = picks(drifted(0)), picks(drifted(2 * SHORT))
    assert first != second
    assert model.subsets() == [first, first, second, second]
    assert sorted(sampler.indices.tolist()) == second  # nothing is selected after the last epoch
    if estimate_in:
        assert model.estimate == trainer.global_step


def test_the_step_estimate_is_right_when_the_program_decides_the_size():
    sampler, model = ExemplarSampler(make_data(), None), Witness("configure_optimizers")
    trainer = make_trainer(SelectExemplars(sampler, drifting))
    trainer.fit(model, make_loader(sampler))
    assert model.subsets() == [picks(drifted(0), None)] * 3
    assert model.estimate == trainer.global_step


@pytest.mark.parametrize("workers", WORKERS)
def test_warm_up_sees_everything_and_validation_follows_the_smaller_epochs(workers):
    sampler, model = ExemplarSampler(make_data(), K), ValidatingWitness()
    trainer = make_trainer(SelectExemplars(sampler, drifting, 1, warmup_epochs=2), max_epochs=4)
    trainer.fit(model, make_loader(sampler, **WORKERS[workers]))
    later = [picks(drifted(2 * LONG)), picks(drifted(2 * LONG + SHORT))]
    assert model.subsets() == [EVERYTHING, EVERYTHING, *later]
    assert model.validated == [(0, N), (1, N), (2, K), (3, K)]
    assert trainer.reload_dataloaders_every_n_epochs == 0


def test_a_subset_that_grows_and_shrinks_is_seen_whole_and_validated():
    tables = [subspaces(16, [rank] * 3, N // 3, corruption=0.0)[0].T for rank in (1, 5, 2)]

    def embed(module, batch):
        return tables[len(module.seen)][batch[2]]

    sampler, model = ExemplarSampler(make_data(), None), ValidatingWitness()
    make_trainer(SelectExemplars(sampler, embed, 1)).fit(model, make_loader(sampler, batch_size=2))
    expected = [picks(table, None) for table in tables]
    assert len(expected[0]) + 2 <= len(expected[1]) >= len(expected[2]) + 2
    assert model.subsets() == expected
    assert model.validated == [(epoch, len(subset)) for epoch, subset in enumerate(expected)]


def test_a_step_estimate_made_during_warm_up_warns():
    sampler = ExemplarSampler(make_data(), K)
    trainer = make_trainer(SelectExemplars(sampler, warmup_epochs=1), max_epochs=2)
    with pytest.warns(UserWarning, match="estimated_stepping_batches"):
        trainer.fit(Witness("configure_optimizers"), make_loader(sampler))


class LateData(pl.LightningDataModule):
    """Has no dataset before `setup`, and builds a new sampler for every loader."""

    def setup(self, stage):
        self.data = make_data()

    def train_dataloader(self):
        return make_loader(ExemplarSampler(self.data, K), num_workers=1)


@pytest.mark.parametrize("reload", [0, 1])
def test_finds_the_sampler_of_a_datamodule(reload):
    callback, model = SelectExemplars(embed=drifting, warmup_epochs=1), Witness()
    trainer = make_trainer(callback, reload_dataloaders_every_n_epochs=reload)
    trainer.fit(model, LateData())
    subset = picks(drifted(LONG))
    assert model.subsets() == [EVERYTHING, subset, subset]
    assert sorted(callback.sampler.indices.tolist()) == subset
    assert trainer.reload_dataloaders_every_n_epochs == reload


def test_selects_again_when_a_reload_brings_another_dataset():
    class Growing(Witness):
        def train_dataloader(self):
            return make_loader(ExemplarSampler(make_data(30 * (1 + self.current_epoch)), K))

    model = Growing()
    make_trainer(SelectExemplars(), max_epochs=2, reload_dataloaders_every_n_epochs=1).fit(model)
    assert model.subsets() == [picks(make_data(n).tensors[0]) for n in (30, 60)]


LOADERS = {
    "batch sampler": lambda s: DataLoader(s.dataset, batch_sampler=BatchSampler(s, BATCH, False)),
    "indexed by batches": lambda s: DataLoader(
        s.dataset, None, sampler=BatchSampler(s, BATCH, False)
    ),
    "distributed wrapper": lambda s: make_loader(s, sampler=DistributedSamplerWrapper(s, 1, 0)),
    "combined": lambda s: CombinedLoader(make_loader(s)),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_finds_a_wrapped_sampler(kind):
    sampler, model = ExemplarSampler(make_data(), K), Witness()
    trainer = make_trainer(SelectExemplars(sampler, drifting, warmup_epochs=1), max_epochs=2)
    trainer.fit(model, LOADERS[kind](sampler))
    assert model.subsets() == [EVERYTHING, picks(drifted(LONG))]


def test_keeps_a_selection_that_the_user_made():
    sampler, model = ExemplarSampler(make_data(), K), Witness()
    sampler.select(drifted(7))
    make_trainer(SelectExemplars(sampler), max_epochs=1).fit(model, make_loader(sampler))
    assert model.subsets() == [picks(drifted(7))]


def test_a_new_trainer_starts_the_schedule_again_and_the_same_one_continues():
    sampler = ExemplarSampler(make_data(), K)
    callback = SelectExemplars(sampler, drifting, warmup_epochs=1)
    for _ in range(2):
        model, trainer = Witness(), make_trainer(callback, max_epochs=2)
        trainer.fit(model, make_loader(sampler))
    trainer.fit_loop.max_epochs = 3
    trainer.fit(model, make_loader(sampler))
    assert model.subsets() == [EVERYTHING, picks(drifted(LONG)), picks(drifted(LONG))]


@pytest.mark.filterwarnings("ignore:.*weights_only")
def test_survives_the_learning_rate_finder(tmp_path):
    sampler, model = ExemplarSampler(make_data(), K), Witness()
    model.lr = 0.1
    trainer = make_trainer(
        SelectExemplars(sampler, drifting, 1), max_epochs=2, default_root_dir=tmp_path
    )
    Tuner(trainer).lr_find(model, make_loader(sampler), num_training=15, early_stop_threshold=None)
    model.seen.clear()
    trainer.fit(model, make_loader(sampler))
    assert model.subsets() == [picks(drifted(0)), picks(drifted(SHORT))]


def test_logs_size_turnover_flags_and_time():
    data, ledger = make_data(), Ledger()
    labels = data.tensors[1].clone()
    labels[[3, 25]] = 2
    sampler, model = ExemplarSampler(data, K, labels), Witness()
    callback = SelectExemplars(sampler, drifting, 2, warmup_epochs=1)
    make_trainer(callback, max_epochs=4, logger=ledger).fit(model, make_loader(sampler))
    assert ledger.epochs[0] == {"size": N}
    assert ledger.epochs[1]["turnover"] == 1
    assert ledger.epochs[2] == {"size": K}
    chosen = torch_rcs.select(drifted(LONG + 2 * SHORT), K, labels)
    assert {3, 25} <= set(chosen.mislabelled.tolist())
    assert ledger.epochs[3].pop("seconds") > 0
    assert ledger.epochs[3] == {
        "size": K,
        "turnover": pytest.approx(len(set(model.seen[3]) - set(model.seen[2])) / K),
        "outliers": len(chosen.outliers),
        "mislabelled": len(chosen.mislabelled),
    }


@pytest.mark.parametrize("stop", ["max_steps", "should_stop"])
def test_does_not_select_for_an_epoch_that_will_not_run(stop):
    class Stopping(Witness):
        def on_train_batch_end(self, *_):
            self.trainer.should_stop = stop == "should_stop"

    sampler = ExemplarSampler(make_data(), K)
    trainer = make_trainer(
        SelectExemplars(sampler, drifting, 1), max_steps=2 if stop == "max_steps" else -1
    )
    trainer.fit(Stopping(), make_loader(sampler))
    assert sorted(sampler.indices.tolist()) == picks(drifted(0))


@pytest.mark.parametrize("given", [True, False])
def test_a_sampler_outside_the_train_loader_is_an_error(given):
    data, model = make_data(), Witness()
    trainer = make_trainer(SelectExemplars(ExemplarSampler(data, K) if given else None))
    other = make_loader(ExemplarSampler(data, K)) if given else DataLoader(data, shuffle=True)
    with pytest.raises(ValueError, match=r"train loader does not use .* sampler=sampler"):
        trainer.fit(model, other)
    assert not model.seen


@pytest.mark.parametrize("warmup_epochs", [0, 1])
def test_a_subset_that_drop_last_would_drop_is_an_error_before_training(warmup_epochs):
    sampler, model = ExemplarSampler(make_data(), K), Witness()
    trainer = make_trainer(SelectExemplars(sampler, warmup_epochs=warmup_epochs))
    with pytest.raises(ValueError, match="12 exemplars do not fill one batch of 13"):
        trainer.fit(model, make_loader(sampler, batch_size=K + 1, drop_last=True))
    assert not model.seen


def test_two_samplers_need_a_choice():
    loaders = [make_loader(ExemplarSampler(make_data(), K)) for _ in range(2)]
    with pytest.raises(ValueError, match="2 ExemplarSamplers"):
        make_trainer(SelectExemplars()).fit(Witness(), loaders)


def test_a_loader_over_another_dataset_is_an_error():
    sampler = ExemplarSampler(make_data(), K)
    loader = DataLoader(TensorDataset(torch.zeros(90, 16)), sampler=sampler)
    with pytest.raises(ValueError, match=r"dataset of 60 samples.* has 90"):
        make_trainer(SelectExemplars(sampler)).fit(Witness(), loader)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampler": [1, 2]}, "sampler must be an ExemplarSampler"),
        ({"embed": "encoder"}, "embed must be a function"),
        ({"every_n_epochs": 2}, "every_n_epochs needs embed"),
        ({"embed": hidden, "every_n_epochs": 0}, "every_n_epochs must be"),
        ({"warmup_epochs": -1}, "warmup_epochs must be"),
    ],
)
def test_refuses_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        SelectExemplars(**arguments)

"""What `embed` gets, and what the pass over the data leaves behind."""

import random
from importlib import import_module

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.rig import (
    EVERYTHING,
    K,
    N,
    Witness,
    hidden,
    make_data,
    make_loader,
    make_trainer,
    picks,
    quiet,
)
from torch_rcs.lightning import ExemplarSampler, SelectExemplars
from torch_rcs.lightning._embedding import require_whole_model

pytestmark = quiet


def fit(embed, model=None, **options):
    sampler, model = ExemplarSampler(make_data(), K), model or Witness()
    trainer = make_trainer(SelectExemplars(sampler, embed, 1), **{"max_epochs": 2, **options})
    trainer.fit(model, make_loader(sampler))
    return model


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({"precision": "32-true"}, torch.float32),
        ({"precision": "bf16-mixed"}, torch.bfloat16),
        ({"precision": "bf16-true"}, torch.bfloat16),
        ({"precision": "64-true"}, torch.float64),
        pytest.param(
            {"accelerator": "cuda", "devices": 1, "precision": "16-mixed"},
            torch.float16,
            marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
        ),
    ],
    ids=["32-true", "bf16-mixed", "bf16-true", "64-true", "cuda"],
)
def test_selects_from_the_current_embeddings_in_the_trainers_precision(options, dtype):
    outputs = []

    def embed(module, batch):
        outputs.append(hidden(module, batch))
        return outputs[-1]

    model = fit(embed, **options)
    before, after = torch.cat(outputs).split(N)
    assert before.dtype == dtype
    assert not before.requires_grad
    assert not torch.equal(before, after)
    assert model.subsets() == [picks(before), picks(after)]


def test_leaves_modes_statistics_and_random_state_as_they_were():
    def snapshot(module):
        return {
            "modes": [part.training for part in module.modules()],
            "weights": {name: value.tolist() for name, value in module.state_dict().items()},
            "random": (
                torch.get_rng_state().tolist(),
                np.random.get_state()[1].tolist(),
                np.random.get_state()[2],
                random.getstate(),
            ),
        }

    class Watched(SelectExemplars):
        def on_train_epoch_end(self, trainer, pl_module):
            pl_module.head.eval()  # a frozen part
            before = snapshot(pl_module)
            super().on_train_epoch_end(trainer, pl_module)
            snapshots.append((before, snapshot(pl_module)))

    def unruly(module, batch):
        modes.append(any(part.training for part in module.modules()))
        module.train()  # draws dropout masks and updates the batch norm
        features = hidden(module, batch) * (1 + random.random() + np.random.rand())
        module.eval()
        return features

    snapshots, modes = [], []
    sampler = ExemplarSampler(make_data(), K)
    make_trainer(Watched(sampler, unruly, 1), max_epochs=2).fit(Witness(), make_loader(sampler))
    assert modes == [False] * (2 * N // 4)
    before, after = snapshots[0]
    assert set(before["modes"]) == {True, False}
    assert after == before


def test_batches_pass_through_collate_and_the_transfer_hooks_and_none_is_dropped():
    class Shifting(Witness):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [batch["x"] * 2, batch["y"], batch["index"]]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + 1, *batch[1:]]

    def collate(items):
        return dict(zip(["x", "y", "index"], torch.utils.data.default_collate(items), strict=True))

    def embed(module, batch):
        batches.append(batch)
        return batch[0]

    batches, data = [], make_data()
    sampler = ExemplarSampler(data, K)
    loader = make_loader(sampler, batch_size=7, drop_last=True, collate_fn=collate)
    make_trainer(SelectExemplars(sampler, embed), max_epochs=1).fit(Shifting(), loader)
    assert torch.cat([batch[2] for batch in batches]).tolist() == EVERYTHING
    assert torch.equal(torch.cat([batch[0] for batch in batches]), data.tensors[0] * 2 + 1)


@pytest.mark.parametrize("bare", [False, True])
def test_embeds_the_samplers_view_of_the_data_unless_it_is_a_bare_array(bare):
    plain = make_data()
    augmented = TensorDataset(plain.tensors[0].flip(0), *plain.tensors[1:])
    sampler, model = ExemplarSampler(plain.tensors[0] if bare else plain, K), Witness()
    trainer = make_trainer(SelectExemplars(sampler, lambda _, batch: batch[0]), max_epochs=1)
    trainer.fit(model, DataLoader(augmented, batch_size=4, sampler=sampler))
    assert model.subsets() == [picks((augmented if bare else plain).tensors[0])]


@pytest.mark.parametrize(
    ("embed", "message"),
    [
        (lambda _, batch: {"features": batch[0]}, "embed must return a tensor .* got dict"),
        (lambda _, batch: batch[0].sum(), "got a scalar"),
        (lambda _, batch: batch[0][:1], "one row per sample, got 15 rows for 60"),
        (lambda _, batch: batch[0].T, "one row per sample, got 240 rows for 60"),
        (lambda _, batch: batch[0][:, : 1 + batch[2][0]], r"one shape, got \(1,\) and then \(5,\)"),
        (lambda _, batch: batch[0] * torch.nan, "embed returned .* diverged"),
        (lambda _, batch: batch[0] / 0, "embed returned .* diverged"),
    ],
)
def test_bad_features_are_a_clear_error_that_leaves_the_model_training(embed, message):
    model = Witness()
    with pytest.raises(ValueError, match=message):
        fit(embed, model)
    assert all(part.training for part in model.modules())


@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
def test_refuses_a_sharded_model(package):
    with pytest.raises(ValueError, match="whole model on every rank"):
        require_whole_model(import_module(f"{package}.strategies").FSDPStrategy())

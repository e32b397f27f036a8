"""One of two ranks: runs every scenario under DDP and saves what it witnessed.

Run as `python -m tests.lightning.ddp_rank FOLDER`, with LOCAL_RANK set.
"""

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_rcs
from tests.lightning.rig import (
    K,
    Ledger,
    ValidatingWitness,
    drifted,
    drifting,
    hidden,
    make_data,
    make_loader,
    make_trainer,
)
from torch_rcs.lightning import ExemplarSampler, SelectExemplars


def wrong_labels():
    labels = make_data().tensors[1].clone()
    labels[[3, 45]] = 1  # one in each rank's half
    return labels


def fit(sampler, *callbacks, resume=None, workers=0, **options):
    model, ledger = ValidatingWitness(), Ledger()
    trainer = make_trainer(*callbacks, strategy="ddp", devices=2, logger=ledger, **options)
    loader = make_loader(sampler, batch_size=3, num_workers=workers, persistent_workers=workers > 0)
    trainer.fit(model, loader, ckpt_path=resume)
    return {"seen": dict(model.seen), "validated": model.validated, "logs": dict(ledger.epochs)}


def sharded_picks(features, labels=None):
    """What `select` chooses when each rank holds half of `features`."""
    labels = None if labels is None else labels.chunk(2)[RANK]
    chosen = torch_rcs.select(features.chunk(2)[RANK], K, labels, group=dist.group.WORLD)
    return sorted(chosen.indices.tolist())


def raw():
    sampler = ExemplarSampler(make_data(), K, wrong_labels())
    result = fit(sampler, SelectExemplars(sampler), max_epochs=1)
    return result | {
        "expected": sharded_picks(make_data().tensors[0], wrong_labels()),
        "mislabelled": sampler.selection.mislabelled.tolist(),
    }


def reselecting(resume=None):
    def embed(module, batch):
        embedded.extend(batch[2].tolist())
        return drifting(module, batch)

    embedded, sampler = [], ExemplarSampler(make_data(), K)
    callback = SelectExemplars(sampler, embed, 1, warmup_epochs=1)
    saver = ModelCheckpoint(FOLDER, "{epoch}", save_top_k=-1)
    result = fit(sampler, callback, saver, resume=resume, workers=1)
    return result | {
        "embedded": embedded,
        "expected": [sharded_picks(drifted(s)) for s in (10, 12)],
    }


def resumed():
    return reselecting(FOLDER / "epoch=0.ckpt")


def batch_norm():
    def embed(module, batch):
        means.append(module.encoder[1].running_mean.tolist())
        return hidden(module, batch)

    means, sampler = [], ExemplarSampler(make_data(), K)
    fit(sampler, SelectExemplars(sampler, embed, warmup_epochs=1), max_epochs=2)
    return means[0]


def failing_embed():
    def embed(module, batch):
        if 50 in batch[2]:
            raise OSError("sample 50 is unreadable")
        return batch[0]

    sampler = ExemplarSampler(make_data(), K)
    return fit(sampler, SelectExemplars(sampler, embed, warmup_epochs=1))


def failing_dataset():
    class Unreadable(torch.utils.data.Dataset):
        def __len__(self):
            return len(data)

        def __getitem__(self, index):
            if index == 50:
                raise OSError("sample 50 is unreadable")
            return data[index]

    data = make_data()
    sampler = ExemplarSampler(Unreadable(), K)
    return fit(sampler, SelectExemplars(sampler))


def different_seeds():
    sampler = ExemplarSampler(make_data(), K, seed=RANK)
    return fit(sampler, SelectExemplars(sampler))


if __name__ == "__main__":
    RANK, FOLDER = int(os.environ["LOCAL_RANK"]), Path(sys.argv[1])
    store = (FOLDER / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=RANK)
    results = {run.__name__: run() for run in (raw, reselecting, resumed, batch_norm)}
    for run in (failing_embed, failing_dataset, different_seeds):
        try:
            results[run.__name__] = run()
        except (OSError, RuntimeError, ValueError) as error:
            results[run.__name__] = f"{type(error).__name__}: {error}"
    torch.save(results, FOLDER / f"rank{RANK}.pt")
    dist.destroy_process_group()

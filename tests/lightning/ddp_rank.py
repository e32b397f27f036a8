"""One of two ranks: runs every scenario under DDP and saves what it witnessed.

Run as `python -m tests.lightning.ddp_rank FOLDER`, with LOCAL_RANK set.
"""

import os
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from lightning import Fabric
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import BatchSampler, DataLoader

import torch_rcs
from tests.lightning.rig import (
    K,
    Ledger,
    Observer,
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


def redrawing(k=16):
    return ExemplarSampler(make_data(), k, redraw=True)


def redrawn_by_trainer(resume=None, batched=False):
    model = Observer(sampler := redrawing())
    saver = ModelCheckpoint(FOLDER / "redrawn", "{step}", save_top_k=-1, every_n_train_steps=1)
    savers = [] if resume or batched else [saver]
    trainer = make_trainer(SelectExemplars(), *savers, strategy="ddp", devices=2, max_epochs=8)
    loader = make_loader(sampler, batch_size=2, num_workers=1, persistent_workers=True)
    if batched:
        loader = DataLoader(sampler.dataset, batch_sampler=BatchSampler(sampler, 2, False))
    trainer.fit(model, loader, ckpt_path=resume)
    return model.steps_seen


def redrawn_and_resumed():
    return redrawn_by_trainer(FOLDER / "redrawn" / "step=18.ckpt")


def redrawn_through_a_batch_sampler():
    return redrawn_by_trainer(batched=True)


def loop(sampler, loader, epochs=8, by_index=False, stop=None):
    seen = []
    for _ in range(epochs):
        for _, _, indices in loader:
            scalar = sampler.observe(Observer.loss_of(indices), indices if by_index else None)
            seen.append((indices.tolist(), round(scalar.item(), 4)))
            if len(seen) == stop:
                return seen
    return seen


def redrawn_by_index():
    sampler = redrawing()
    return loop(sampler, make_loader(sampler, batch_size=2), by_index=True)


def redrawn_by_fabric():
    """It stops within an epoch, and both ranks go on from the state that rank 0 alone took."""
    fabric = Fabric(accelerator="cpu", strategy="ddp", devices=2)
    fabric.launch()
    first, second = redrawing(), redrawing()
    loaders = fabric.setup_dataloaders(*(make_loader(x, batch_size=2) for x in (first, second)))
    seen = loop(first, loaders[0], stop=18)
    second.load_state_dict(fabric.broadcast(first.state_dict() if RANK == 0 else None))
    return seen + loop(second, loaders[1], 4)


def redrawn_unevenly():
    sampler = ExemplarSampler(make_data(), 15, wrong_labels(), redraw=True, seed=RANK)
    if RANK == 1:
        sampler.select(drifted(0))
    seen = loop(sampler, make_loader(sampler, batch_size=8), 3)
    return len(sampler), [indices for indices, _ in seen], sampler.distrusted.tolist()


def fixed_through_a_batch_sampler():
    model, sampler = ValidatingWitness(), ExemplarSampler(make_data(), K)
    loader = DataLoader(sampler.dataset, batch_sampler=BatchSampler(sampler, 3, False))
    callback = SelectExemplars(sampler, warmup_epochs=1)
    make_trainer(callback, strategy="ddp", devices=2, max_epochs=2).fit(model, loader)
    assert loader.batch_sampler.sampler is sampler
    return {"seen": dict(model.seen), "expected": sorted(sampler.indices.tolist())}


def warned():
    def own(seed):
        sampler = ExemplarSampler(make_data(), K)
        sampler.select(drifted(seed))
        return sampler

    cases = {
        "unsplit": lambda: fit(x := own(0), SelectExemplars(x), use_distributed_sampler=False),
        "split": lambda: fit(x := own(0), SelectExemplars(x)),
    }
    found = {}
    for name, case in cases.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            case()
        found[name] = [str(x.message) for x in caught if str(x.message).startswith("the ranks")]
    return found


if __name__ == "__main__":
    RANK, FOLDER = int(os.environ["LOCAL_RANK"]), Path(sys.argv[1])
    store = (FOLDER / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=RANK)
    fixed = raw, reselecting, resumed, batch_norm, fixed_through_a_batch_sampler, warned
    redrawn = [run for name, run in globals().copy().items() if name.startswith("redrawn")]
    results = {run.__name__: run() for run in (*fixed, *redrawn)}
    for run in (failing_embed, failing_dataset, different_seeds):
        try:
            results[run.__name__] = run()
        except (OSError, RuntimeError, ValueError) as error:
            results[run.__name__] = f"{type(error).__name__}: {error}"
    torch.save(results, FOLDER / f"rank{RANK}.pt")
    dist.destroy_process_group()

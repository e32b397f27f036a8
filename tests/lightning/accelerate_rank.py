"""One of the ranks of `test_accelerate.py`, or its single process."""

import json
import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import transformers
from accelerate import Accelerator, DataLoaderConfiguration
from torch.utils.data import DataLoader

from examples.hugging_face_trainer import SampledTrainer
from torch_rcs.lightning import ExemplarSampler

N, K = 120, 44
X = torch.randn(N, 6, generator=torch.Generator().manual_seed(0))
ROWS = [{"x": X[at], "at": at, "labels": int(X[at, 0] > 0)} for at in range(N)]


class Classifier(torch.nn.Linear):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(6, 2)
        self.seen = []

    def forward(self, x, at, labels=None):
        self.seen.append(at.tolist())
        return transformers.modeling_outputs.SequenceClassifierOutput(logits=super().forward(x))


def fine_tune(folder, batch, checkpoint=None):
    settings = transformers.TrainingArguments(
        folder,
        num_train_epochs=3,
        learning_rate=0.05,
        per_device_train_batch_size=batch,
        gradient_accumulation_steps=2,
        save_steps=1,
        use_cpu=True,
        report_to=[],
    )
    trainer = SampledTrainer(model := Classifier(), settings, train_dataset=ROWS)
    trainer.sampler = ExemplarSampler(ROWS, K, redraw=True)
    trainer.train(checkpoint and str(folder / f"checkpoint-{checkpoint}"))
    return {"seen": model.seen, "weight": model.weight.flatten().tolist()}


def loop(redraw=True, drop_last=False, workers=0, **configuration):
    """An epoch in which each sample's loss is its index."""
    accelerator = Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**configuration))
    sampler = ExemplarSampler(ROWS if redraw else X, K, redraw=redraw)
    loader = DataLoader(ROWS, 8, sampler=sampler, drop_last=drop_last, num_workers=workers)
    loader, seen = accelerator.prepare(loader), []
    for batch in loader:
        sampler.observe(batch["at"].float())
        seen.append(batch["at"].tolist())
    batches = len(loader)
    sampler.set_epoch(1)
    list(sampler)
    last = sampler.state_dict()["losses"]["last"].nan_to_num(-1).tolist() if redraw else None
    return {"seen": seen, "batches": batches, "last": last}


if __name__ == "__main__":
    folder, ranks = Path(sys.argv[1]), int(os.environ.get("WORLD_SIZE", 1))
    rank = int(os.environ.get("RANK", 0))
    if ranks > 1:
        dist.init_process_group("gloo", f"file://{folder}/store", world_size=ranks, rank=rank)
    results = {x: fine_tune(folder / str(ranks), 8 // ranks, x) for x in (None, 3, 4)}
    results |= {
        "plain": loop(),
        "workers": loop(workers=1),
        "drop_last": loop(drop_last=True),
        "split": loop(split_batches=True),
        "uneven": loop(even_batches=False),
        "fixed": loop(redraw=False),
    }
    (folder / f"{ranks}-{rank}.json").write_text(json.dumps(results))
    if ranks > 1:
        dist.destroy_process_group()

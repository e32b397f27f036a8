"""Accuracy against seconds when Lightning fine-tunes a text encoder on wrongly labelled texts.

The file is JSON lines with `text`, `label` and `truth`. A quarter is held out, and tested on
`truth` after each epoch. The seconds include the sampler's work, and leave out those tests.
"""

import argparse
import logging
import time
import warnings

import lightning as L
import matplotlib.pyplot as plt
import pandas as pd
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

from benchmarks.epoch_rules import InfoBatch, NewRandomSubset
from torch_rcs.lightning import ExemplarSampler, SelectExemplars

SHARE, BATCH, TOKENS, RATE = 0.3, 32, 48, 1e-4


class Tuned(L.LightningModule):
    def __init__(self, name, classes, sampler, loader, test):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(name).train()
        self.head = torch.nn.Linear(self.encoder.config.hidden_size, classes)
        self.sampler, self.loader, self.test, self.curve = sampler, loader, test, []
        self.start = time.perf_counter()

    def features(self, batch):
        mask = batch["attention_mask"]
        states = self.encoder(batch["input_ids"], mask).last_hidden_state
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)

    def training_step(self, batch, step):
        done = (
            self.current_epoch + (step + 1) / self.trainer.num_training_batches
        ) / self.trainer.max_epochs
        self.trainer.optimizers[0].param_groups[0]["lr"] = RATE * min(10 * done, (1 - done) / 0.9)
        losses = F.cross_entropy(self.head(self.features(batch)), batch["label"], reduction="none")
        return self.sampler.observe(losses)

    @torch.no_grad()
    def on_train_epoch_end(self):
        seconds = time.perf_counter() - self.start
        with self.trainer.precision_plugin.forward_context():
            right = [self.eval().head(self.features(x)).argmax(1) == x["label"] for x in self.test]
        self.train().curve.append((seconds, 100 * torch.cat(right).float().mean().item()))
        self.start = time.perf_counter() - seconds

    def train_dataloader(self):
        return self.loader

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), fused=True)


def curves(args, frame, seed):
    frame = frame.sample(frac=1, random_state=seed)
    tokenizer, names = AutoTokenizer.from_pretrained(args.model), sorted(set(frame["truth"]))

    def records(rows, column):
        options = {
            "max_length": TOKENS,
            "truncation": True,
            "padding": True,
            "return_tensors": "pt",
        }
        fields = {
            **tokenizer(list(rows["text"]), **options),
            "label": rows[column].map(names.index).values,
        }
        return [{key: values[i] for key, values in fields.items()} for i in range(len(rows))]

    data = records(frame[len(frame) // 4 :], args.labels)
    test, n = DataLoader(records(frame[: len(frame) // 4], "truth"), 128), len(data)
    labels = [record["label"] for record in data]
    samplers = {
        "all the data": NewRandomSubset(n, n, seed),
        "InfoBatch": InfoBatch(n, args.epochs, seed),
        "new random 30%": NewRandomSubset(n, round(SHARE * n), seed),
        "redraw, losses alone": ExemplarSampler(data, SHARE, redraw=True, seed=seed),
        "redraw with embed": ExemplarSampler(data, SHARE, labels, redraw=True, seed=seed),
    }
    for name, sampler in samplers.items():
        torch.manual_seed(seed)
        embed = Tuned.features if "embed" in name else None
        trainer = L.Trainer(
            max_epochs=args.epochs,
            precision=args.precision,
            callbacks=[SelectExemplars(sampler, embed)] if "redraw" in name else [],
            reload_dataloaders_every_n_epochs=1,  # InfoBatch's epochs differ in length
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        model = Tuned(
            args.model, len(names), sampler, DataLoader(data, BATCH, sampler=sampler), test
        )
        trainer.fit(model)
        print(
            f"seed {seed}, {name}: {model.curve[-1][1]:.1f} in {model.curve[-1][0]:.0f} s",
            flush=True,
        )
        yield name, model.curve


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--labels", choices=("label", "truth"), default="label")
    parser.add_argument("--precision", default="bf16-mixed")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", default="finetune.png")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    frame = pd.read_json(args.texts, lines=True)
    runs = [dict(curves(args, frame, seed)) for seed in range(args.seeds)]
    _, axis = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for name in runs[0]:
        seconds, accuracy = torch.tensor([run[name] for run in runs]).mean(0).T
        print(f"{name:22} best {accuracy.max():.1f}, last {accuracy[-1]:.1f}, {seconds[-1]:.0f} s")
        axis.plot(seconds, accuracy, "o-", label=name, linewidth=1 + 1.5 * ("redraw" in name))
    axis.set(
        xlabel="seconds of training; a dot for each epoch", ylabel="accuracy on true labels, %"
    )
    axis.set_xlim(0)
    axis.legend()
    plt.savefig(args.plot, dpi=110)

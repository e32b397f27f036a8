"""The encoders' pace and picks, beside the same models as their own libraries run them.

Each input is a folder of JPEGs with a subfolder for each label, or a table of `text` and `label`.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image
from sentence_transformers import SentenceTransformer
from sklearn.linear_model import LogisticRegression
from transformers import AutoImageProcessor, AutoModel

from benchmarks.real import directions, holdout, our_picks
from benchmarks.timing import timed
from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.encoders import resolve
from torch_rcs._input.content.encoders.recipe import EFFICIENTNET, PHOTOS, TEXT

TURNS = 4  # the encoders take turns on parts of the data, so a slow minute costs them all


def embedded(samples, name="auto"):
    return Embedded(samples, resolve(name, samples), torch.device("cpu"))[:]


def plain_transformers():
    processor, model = AutoImageProcessor.from_pretrained(PHOTOS), AutoModel.from_pretrained(PHOTOS)

    def batch(files):
        inputs = processor([Image.open(x).convert("RGB") for x in files], return_tensors="pt")
        with torch.inference_mode():
            return model(**inputs).pooler_output.numpy()

    return lambda files: np.vstack([batch(files[at : at + 32]) for at in range(0, len(files), 32)])


def read(path):
    """Samples, their labels, and the encoders to compare."""
    ours = {"default": embedded, "fast": partial(embedded, name="fast")}
    if path.is_dir():
        files = sorted(path.rglob("*.jpg"))
        ours[EFFICIENTNET] = partial(embedded, name=EFFICIENTNET)
        return files, [x.parent.name for x in files], {"plain": plain_transformers(), **ours}
    table = pd.read_csv(path) if ".csv" in path.suffixes else pd.read_json(path, lines=True)
    plain = SentenceTransformer(TEXT, device="cpu").encode
    return [*table["text"]], table["label"], {"plain": plain, **ours}


def accuracy(x, y, seed):
    """Of a logistic regression on 10 picks a class."""
    unit, (pool, test) = directions(x), holdout(len(x), seed)
    rows = pool[our_picks(x[pool], y[pool], None, seed)]
    return (
        LogisticRegression(C=10, max_iter=200).fit(unit[rows], y[rows]).score(unit[test], y[test])
    )


def compare(path, seeds):
    samples, labels, encoders = read(path)
    y, size = np.unique(labels, return_inverse=True)[1], -(-len(samples) // TURNS)
    runs = {name: [] for name in encoders}
    for start in range(0, len(samples), size):
        for name, encode in encoders.items():
            encode(samples[:2])  # loading is not timed
            runs[name].append(timed(partial(encode, samples[start : start + size])))
    pace = {name: len(samples) / sum(seconds for seconds, _ in run) for name, run in runs.items()}
    print(path.name)
    for name, run in runs.items():
        x = np.vstack([features for _, features in run])
        print(
            f"  {name:20} {pace[name]:6.1f} a second, {pace[name] / pace['plain']:.2f} x plain; "
            f"picks train to {np.mean([accuracy(x, y, seed) for seed in range(seeds)]):.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    os.environ["TORCH_RCS_CACHE"] = "off"
    for each in args.inputs:
        compare(each, args.seeds)

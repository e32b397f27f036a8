"""Raw photographs and texts through the command, and near copies beside other finders."""

import argparse
import csv
import gzip
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from sklearn.metrics import f1_score

from benchmarks.encoders import embedded
from benchmarks.planted import mixture
from benchmarks.real import confident_learning
from benchmarks.timing import timed
from torch_rcs import Selection, select

EDITS = {  # each result is then saved as JPEG of the given quality
    "quality 75": (lambda image: image, 75),
    "quality 50": (lambda image: image, 50),
    "enlarged": (lambda image: image.resize([side * 3 // 2 for side in image.size]), 90),
    "shrunk": (lambda image: image.resize([side * 3 // 4 for side in image.size]), 90),
    "cropped 6%": (lambda image: cropped(image, 1 / 32, 1 / 32, 1 / 32, 1 / 32), 90),
    "cropped 9%": (lambda image: cropped(image, 2 / 32, 1 / 32, 1 / 32, 2 / 32), 90),
}


def cropped(image, left, top, right, bottom):
    width, height = image.size
    return image.crop((left * width, top * height, (1 - right) * width, (1 - bottom) * height))


def command(path, k, out):
    """The selection of `torch-rcs select`, and its seconds."""
    start = time.perf_counter()
    words = ["select", str(path), "-k", str(k), "-o", str(out), "--overwrite"]
    subprocess.run([sys.executable, "-m", "torch_rcs", *words], check=True, capture_output=True)
    return Selection.load(out / "selection.npz"), time.perf_counter() - start


def flags(name, chosen, features, labels, truth, seconds):
    wrong, ours = labels != truth, np.isin(np.arange(len(labels)), chosen.mislabelled)
    rival = confident_learning(features, np.unique(labels, return_inverse=True)[1])[1]
    print(
        f"{name}: F1 {f1_score(wrong, ours):.1%}, cleanlab {f1_score(wrong, rival):.1%}; wrong "
        f"labels among {len(chosen.indices)} picks {wrong[chosen.indices].mean():.1%}, among all "
        f"{wrong.mean():.1%}; {seconds[0]:.0f} s, and {seconds[1]:.0f} s again"
    )


def read_texts(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return [json.loads(line) for line in file]


def labels(args, work):
    """One command on each input."""
    files = sorted(args.photos.rglob("*.jpg"), key=str)
    with args.truth.open() as file:
        true = {row["file"]: row["truth"] for row in csv.DictReader(file)}
    given, truth = np.array([[x.parent.name, true[x.name]] for x in files]).T
    (chosen, first), (_, again) = (command(args.photos, k, work / "out") for k in (100, 50))
    features = embedded(files)
    flags("photos", chosen, features, given, truth, (first, again))

    records = read_texts(args.texts)
    given, truth = np.array([[x["label"], x.pop("truth")] for x in records]).T
    (work / "texts.jsonl").write_text("".join(json.dumps(x) + "\n" for x in records))
    (chosen, first), (_, again) = (command(work / "texts.jsonl", k, work / "out") for k in (40, 20))
    features = embedded([x["text"] for x in records])
    flags("texts", chosen, features, given, truth, (first, again))


def judge(name, find, originals, n):
    """`find` gives groups of indices. A flag on a pair that was not planted counts as false."""
    seconds, groups = timed(find, 1)
    group = np.arange(n + len(originals))
    for members in groups:
        group[np.isin(group, group[members])] = group[members].min()
    found, flagged = (group[n:] == group[originals]).sum(), len(group) - len(set(group))
    precision, recall = found / max(1, flagged), found / len(originals)
    print(f"  {name:22} precision {precision:.1%}, recall {recall:.1%}, {seconds:.1f} s")


def ours(samples):
    duplicates = select(samples, 10).duplicates.tolist()
    return [[at, original] for at, original in enumerate(duplicates) if original >= 0]


def copies(args, work):
    """A tenth more samples, each a changed copy of one."""
    from cleanvision import Imagelab
    from semhash import SemHash

    rng, files = np.random.default_rng(args.seed), sorted(args.photos.rglob("*.jpg"))
    n, originals = len(files), rng.permutation(len(files))[: len(files) // 10]
    for at, original in enumerate(originals):
        edit, quality = [*EDITS.values()][at % len(EDITS)]
        with Image.open(files[original]) as image:
            edit(image).save(work / f"{at}.jpg", quality=quality)
        files.append(work / f"{at}.jpg")

    def cleanvision():
        places, lab = (
            {str(x): at for at, x in enumerate(files)},
            Imagelab(filepaths=[*map(str, files)]),
        )
        kinds = {"near_duplicates": {}, "exact_duplicates": {}}
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            lab.find_issues(kinds, n_jobs=2, verbose=False)
        return [[places[x] for x in group] for kind in kinds for group in lab.info[kind]["sets"]]

    def semhash(samples, threshold):
        """On our encoder."""

        class Model:
            def encode(self, names, **_):
                return embedded([samples[int(name)] for name in names]).copy()

        index = SemHash.from_records([str(at) for at in range(len(samples))], model=Model())
        dropped = index.self_deduplicate(threshold=threshold).filtered
        return [[int(x.record), int(x.duplicates[0][0])] for x in dropped]

    print("photos")
    judge("select", lambda: ours(files), originals, n)
    judge("cleanvision", cleanvision, originals, n)
    for cut in (0.9, 0.8):
        judge(f"semhash at {cut}", partial(semhash, files, cut), originals, n)

    whole = [record["text"] for record in read_texts(args.texts)]
    words = " ".join(whole).split()
    for title, length in (("texts", None), ("their first ten words", 10)):
        texts = list(dict.fromkeys(" ".join(text.split()[:length]) for text in whole))
        n, originals = len(texts), rng.permutation(len(texts))[: len(texts) // 10]
        for original in originals:
            changed = texts[original].split()
            changed[rng.integers(len(changed))] = words[rng.integers(len(words))]
            texts.append(" ".join(changed))
        print(title)
        judge("select", partial(ours, texts), originals, n)
        for cut in (0.95, 0.9, 0.8):
            judge(f"semhash at {cut}", partial(semhash, texts, cut), originals, n)


def growth(*_):
    """Embeddings with 1% of copies, moved by up to 0.3 of the distance to the fifth neighbour."""
    for n in (10**4, 10**5, 10**6):
        samples, count = mixture(n, 128)[0], n // 100
        spacing = torch.cdist(samples[:200], samples[:10_000]).topk(6, largest=False).values[:, -1]
        noise = torch.randn(count, 128, generator=torch.Generator().manual_seed(0)) / 128**0.5
        moves = spacing.median() * torch.linspace(0, 0.3, count)[:, None] * noise
        samples[-count:] = samples[:count] + moves
        judge(f"all of select, {n:,}", partial(ours, samples), np.arange(count), n - count)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (labels, copies, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    add = partial(parser.add_argument, type=Path)
    add("--photos", help="a folder for each given label, holding JPEGs")
    add("--truth", help=".csv with the photos' `file` and `truth`")
    add("--texts", help=".jsonl with `text`, `label` and `truth`")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("TORCH_RCS_CACHE", f"{folder}/cache")
        parts[arguments.part](arguments, Path(folder))

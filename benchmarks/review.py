"""The review: what its first decisions are worth, leaks at scale, and bad pictures."""

import argparse
import contextlib
import csv
import io
import itertools
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageEnhance, ImageFilter
from sklearn.linear_model import LogisticRegression

from benchmarks.planted import mixture
from benchmarks.real import confident_learning, directions
from benchmarks.table import Table
from benchmarks.timing import timed
from torch_rcs._cli import main as command
from torch_rcs._input.content.defects import find_defects
from torch_rcs._input.reading import Options, read

DECISIONS = 300


def select(path, folder, *flags):
    """Run the command, and return a reader of its result files."""
    with contextlib.redirect_stdout(io.StringIO()):
        status = command(
            ["select", *map(str, (path, "-k", 100, "-o", folder, "--overwrite", *flags))]
        )
    assert status == 0
    return lambda name: list(csv.DictReader((folder / name).read_text("utf-8-sig").splitlines()))


def decisions(args, work):
    """The truth decides on 300 samples. A logistic regression is tested on a quarter kept apart."""
    source = read(args.path, Options(embed="auto"))
    with args.truth.open() as file:
        known = {row["file"]: row["truth"] for row in csv.DictReader(file)}
    features, given = source.samples[:], np.array(source.labels)
    truth, table = np.array([known[Path(name).name] for name in source.names]), Table()
    classes, unit = np.unique(given), directions(features)
    for seed in range(3):
        random = np.random.default_rng(seed)
        test, pool = np.split(random.permutation(len(given)), [len(given) // 4])
        np.savez(work / "pool.npz", samples=features[pool], labels=given[pool])
        doubts = select(work / "pool.npz", work / "out")("doubtful_labels.csv")
        scores = confident_learning(features[pool], classes.searchsorted(given[pool]))[0]
        for name, order in {
            "no decisions": [],
            "at random": random.permutation(len(pool)),
            "cleanlab's order": np.argsort(-scores),
            "the page's order": [int(row["index"]) for row in doubts],
        }.items():
            seen, labels = np.array(order[:DECISIONS], int), given[pool]
            labels[seen] = truth[pool][seen]
            words = np.where(labels == given[pool], "keep", "relabel")
            lines = ["index,decision,label", *(f"{at},{words[at]},{labels[at]}" for at in seen)]
            (work / "decisions.csv").write_text("\n".join(lines))
            flags = "--decisions", work / "decisions.csv", "--write-clean", work / "clean.npz"
            select(work / "pool.npz", work / "out", *flags)
            with np.load(work / "clean.npz") as file:
                places = {row.tobytes(): at for at, row in enumerate(features[pool])}
                clean = np.array([places[row.tobytes()] for row in file["samples"]])
                assert (file["labels"] == labels[clean]).all()
            for part, rows in ("all", np.arange(len(pool))), ("clean", clean):
                model = LogisticRegression(C=10, max_iter=300).fit(unit[pool][rows], labels[rows])
                table[name][f"wrong:{part}"].append((labels != truth[pool])[rows].sum())
                table[name][f"acc:{part}"].append(100 * model.score(unit[test], truth[test]))
    table.show(f"{DECISIONS} decisions on {len(pool):,}")


def leaks(_, work):
    """Embeddings of 128 features, and a tenth as many to test, of which a fifth leak."""
    for n in 50_000, 200_000, 800_000:
        torch.manual_seed(0)
        train, test = mixture(n + n // 10, 128, clusters=200)[0].tensor_split([n])
        planted, count = torch.randperm(n)[: n // 50], n // 50
        # From exact copies to those a third as far away as the original's nearest neighbour.
        apart = torch.cdist(test[:256], train).amin(1).median() * torch.linspace(0, 1 / 3, count)
        train[planted] = test[:count] + apart[:, None] * torch.randn(count, 128) / 128**0.5
        np.save(work / "train.npy", train), np.save(work / "test.npy", test)
        alone = timed(lambda: select(work / "train.npy", work / "out"))[0]
        seconds, files = timed(
            lambda: select(work / "train.npy", work / "out", "--against", work / "test.npy")
        )
        found = {(int(row["index"]), int(row["other"])) for row in files("leaks.csv")}
        hits = len(found & set(zip(planted.tolist(), itertools.count())))
        print(
            f"{n:,}: recall {hits / count:.3f}, precision {hits / len(found):.3f}, "
            f"{seconds:.1f} s against {alone:.1f} s without --against",
            flush=True,
        )


SPOILERS = {
    "blurry": lambda x, u: x.filter(ImageFilter.GaussianBlur(max(x.size) * (0.007 + 0.02 * u))),
    "nearly black": lambda x, u: ImageEnhance.Brightness(x).enhance(0.05 + 0.2 * u),
    "nearly white": lambda x, u: Image.blend(x, Image.new("RGB", x.size, "white"), 0.93 + 0.05 * u),
    "blank": lambda x, u: Image.new("RGB", x.size, (int(255 * u), 128, 90)),
    "tiny": lambda x, u: x.resize((int(16 + 40 * u),) * 2),
}


def pictures(args, work):
    """A folder of photographs, of which 20 are spoiled in each way."""
    from cleanvision import Imagelab

    files, random, planted = sorted(args.path.rglob("*.jpg")), np.random.default_rng(0), {}
    (folder := work / "photos").mkdir()
    for turn, at in enumerate(random.permutation(len(files))):
        image, name = Image.open(files[at]).convert("RGB"), f"{at}.jpg"
        if turn < 20 * len(SPOILERS):
            planted[name] = [*SPOILERS][turn // 20]
            image = SPOILERS[planted[name]](image, random.random())
        image.save(folder / name, quality=92)
    os.environ["TORCH_RCS_CACHE"] = str(work / "cache")
    whole, results = timed(lambda: select(folder, work / "out"))
    os.environ["TORCH_RCS_CACHE"] = "off"
    paths = sorted(folder.iterdir())
    own = timed(lambda: find_defects(paths.__getitem__, len(paths)))[0]
    lab, kinds = Imagelab(str(folder)), ("blurry", "dark", "light", "low_information", "odd_size")
    theirs = timed(lambda: lab.find_issues({kind: {} for kind in kinds}, verbose=False))[0]
    is_bad = lab.issues[[f"is_{kind}_issue" for kind in kinds]].any(axis=1)
    for name, seconds, flagged in (
        ("torch_rcs", own, {row["file"] for row in results("bad_pictures.csv")}),
        ("cleanvision", theirs, {Path(path).name for path in lab.issues.index[is_bad]}),
    ):
        found = {kind: sum(planted.get(x) == kind for x in flagged) for kind in SPOILERS}
        print(
            f"{name}: {found} of 20 each, {len(flagged - planted.keys())} others, {seconds:.1f} s"
        )
    print(f"The check adds {own / (whole - own):.1%} to a run of {whole:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (decisions, leaks, pictures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", nargs="?", type=Path, help="a folder of photographs")
    parser.add_argument("--truth", type=Path, help="a table of each `file` and its `truth`")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the rival's solver stops at its iteration limit
    with tempfile.TemporaryDirectory() as scratch:
        parts[arguments.part](arguments, Path(scratch))

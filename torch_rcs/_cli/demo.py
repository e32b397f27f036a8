"""`torch-rcs demo`: real digits are dirtied, and selected from with no word of what was done."""

import argparse
from functools import partial
from typing import Any

import numpy as np

import torch_rcs
from torch_rcs._dataset import output, results
from torch_rcs._dataset.decisions import fingerprints_of
from torch_rcs._input.formats.input import Input
from torch_rcs._messages.words import require
from torch_rcs._report.charts import draw
from torch_rcs._report.findings import Findings, Outside
from torch_rcs._report.review import ReviewState

_FILES = (*results.FILES, "demo.png")
_PICKS = 50
_HELD_OUT = 600  # clean digits on which the classifiers are scored
_RANDOM_DRAWS = 20
_SPECKLED, _JUNK, _RELABELLED = 0.2, 0.05, 0.1  # shares of the pool
_SPECKS = 0.1  # share of a speckled digit's pixels
_WHITE = 16
_CREDIT = (
    "The digits come with scikit-learn: Optical Recognition of Handwritten Digits, "
    "by E. Alpaydin and C. Kaynak (UCI Machine Learning Repository)."
)


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    require("report", "the demo")
    require("demo", "the demo")
    from matplotlib.figure import Figure
    from sklearn.datasets import load_digits
    from sklearn.neighbors import KNeighborsClassifier

    folder = output.claim(options.output, "demo", _FILES, options.overwrite)
    generator = np.random.default_rng(options.seed)
    digits = load_digits()
    test, rest = np.split(generator.permutation(len(digits.images)), [_HELD_OUT])
    images, labels = digits.images[rest].astype(np.float32), digits.target[rest]
    dirt = _dirty(images, labels, generator)
    source = Input(images, "digit", [str(label) for label in labels], notes=[_CREDIT])
    chosen = torch_rcs.select(images, _PICKS, source.labels, options.seed, device=options.device)
    found = Findings(chosen, images, source.labels, Outside())

    def accuracy(indices: np.ndarray) -> float:
        """Of a classifier trained on these digits as they are, dirt and all."""
        training = images[indices].reshape(len(indices), -1)
        model = KNeighborsClassifier(1).fit(training, labels[indices])
        return float(model.score(digits.data[test], digits.target[test]))

    draws = [generator.choice(len(rest), _PICKS, replace=False) for _ in range(_RANDOM_DRAWS)]
    scores = {
        "picks": accuracy(found.picks),
        "random": float(np.mean([accuracy(indices) for indices in draws])),
        "all": accuracy(np.arange(len(rest))),
    }
    speckled, junk, relabelled = dirt.values()
    opening = (
        f"Dirtied {len(rest):,} real handwritten digits: {len(speckled)} speckled, "
        f"{len(junk)} replaced by noise, {len(relabelled)} given a wrong label."
    )
    verdict = (
        f"A nearest-neighbour classifier gets {scores['picks']:.1%} of {_HELD_OUT} clean digits "
        f"right from the {_PICKS} picks, and {scores['random']:.1%} from {_PICKS} at random."
    )
    review = ReviewState("torch-rcs demo", source, {}, partial(fingerprints_of, source))
    with output.staging(options.overwrite) as stage:
        draft = stage(folder, _FILES)
        facts = results.write_results(draft, source, found, review, [opening, verdict])
        draw(Figure(), found).savefig(draft / "demo.png", dpi=110)
        checksums = {path.name: output.checksum(path) for path in sorted(draft.iterdir())}
        facts |= {"accuracy": scores, "checksums": checksums}
        summary = output.write_summary(
            draft, "demo", output=str(folder), seed=options.seed, **facts
        )

    picked, *flagged = results.selection_lines(source, found)
    among = [f"{np.isin(found.picks, each).sum()} {kind}" for kind, each in dirt.items()]
    return summary, [
        opening,
        "",
        picked,
        f"  among them: {', '.join(among)}",
        flagged[0],
        f"  among them: {np.isin(junk, found.outliers).sum()} of the {len(junk)} noise images",
        flagged[1],
        f"  among them: {np.isin(relabelled, found.mislabelled).sum()} of the {len(relabelled)} "
        "wrong labels",
        "",
        f"Nearest-neighbour accuracy on {_HELD_OUT} clean, held-out digits, trained on",
        f"  {scores['picks']:6.1%}  the {_PICKS} picks",
        f"  {scores['random']:6.1%}  {_PICKS} random digits (mean of {_RANDOM_DRAWS} draws)",
        f"  {scores['all']:6.1%}  all {len(rest):,} digits",
        "",
        *results.written_lines(summary),
    ]


def _dirty(
    images: np.ndarray, labels: np.ndarray, generator: np.random.Generator
) -> dict[str, Any]:
    """In place. Returns the indices that got each kind of dirt."""
    ends = (len(images) * np.cumsum([_SPECKLED, _JUNK, _RELABELLED])).round().astype(int)
    speckled, junk, relabelled, _ = np.split(generator.permutation(len(images)), ends)
    hit = generator.random(images[speckled].shape) < _SPECKS
    images[speckled] = np.where(hit, _WHITE * (images[speckled] < _WHITE / 2), images[speckled])
    images[junk] = generator.integers(0, _WHITE + 1, images[junk].shape)
    labels[relabelled] = (labels[relabelled] + generator.integers(1, 10, len(relabelled))) % 10
    return {"speckled": speckled, "noise": junk, "mislabelled": relabelled}

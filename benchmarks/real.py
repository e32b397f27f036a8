"""`select` on dirt that nobody planted, beside cleanlab and scikit-learn's detectors.

Each .npz holds `samples`, and: for `labels`, `picks` and `keep`, the noisy `labels` and their
`truth`; for `outliers`, a mask `outlier`; for `tables`, `first` and `stable`, `labels`; for
`sound`, any of those. All figures are percentages.
"""

import argparse
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import torch
from cleanlab.filter import find_label_issues
from sklearn import metrics
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import normalize, scale

from benchmarks import rivals
from benchmarks.learners import mlp_accuracy
from benchmarks.table import Table
from torch_rcs import select

EMBEDDING = 200  # a set with more columns is an embedding, and is never standardised
PICKERS = {"random": rivals.uniform, "k-means": rivals.k_means, "herding": rivals.herding}


def directions(x):
    return normalize(x - x.mean(0))


def as_mask(indices, n):
    return np.bincount(indices.numpy(), minlength=n) > 0


def out_of_fold(x, y):
    """The probabilities of the logistic regression that best predicts `y`."""
    predict = partial(
        cross_val_predict,
        X=directions(x),
        y=y,
        cv=StratifiedKFold(5, shuffle=True, random_state=0),
        method="predict_proba",
    )
    return min(
        (predict(LogisticRegression(C=c, max_iter=200)) for c in (0.3, 1, 3, 10, 100)),
        key=partial(metrics.log_loss, y),
    )


def confident_learning(x, y):
    """cleanlab's scores and flags, on those probabilities."""
    odds = out_of_fold(x, y)
    return -odds[range(len(y)), y], find_label_issues(y, odds, n_jobs=1)


def vote(x, y):
    """The labels of 20 neighbours."""
    near = NearestNeighbors(n_neighbors=20).fit(directions(x)).kneighbors(return_distance=False)
    counts = np.eye(y.max() + 1)[y[near]].sum(1)
    own = counts[range(len(y)), y]
    return -own, own < counts.max(1)


def labels(x, data, seeds):
    y, wrong = data["labels"], data["labels"] != data["truth"]
    results = [("cleanlab", *confident_learning(x, y)), ("neighbours' vote", *vote(x, y))]
    for seed in seeds:
        chosen = select(x, 50, y, seed)
        results.append(("select", chosen.label_scores, as_mask(chosen.mislabelled, len(y))))
    for name, scores, flags in results:
        yield "average precision", name, metrics.average_precision_score(wrong, scores)
        yield "F1 of the flag", name, metrics.f1_score(wrong, flags)


def holdout(n, seed):
    """Three quarters to pick from, and a quarter to test on."""
    test, pool = np.split(np.random.default_rng(seed).permutation(n), [n // 4])
    return pool, test


def rival_picks(picker, x, y, share, allowed):
    """10 of each class, or `share` of all samples split in proportion to the `allowed` ones."""
    sizes = np.bincount(y[allowed])
    counts = np.round(share * len(y) * sizes / sizes.sum()).clip(1) if share else 10
    quotas = np.minimum(counts, sizes).astype(int).tolist()
    tensors = map(torch.tensor, (x, y))
    return rivals.by_class(picker, *tensors, quotas, torch.tensor(allowed)).numpy()


def our_picks(x, y, share, seed):
    return select(x, share or dict(enumerate(np.bincount(y).clip(max=10))), y, seed).indices.numpy()


def picks(x, data, seeds):
    unit = directions(x)
    for seed in seeds:
        pool, test = holdout(len(x), seed)
        y = data["labels"][pool]
        filters = {"": y >= 0, "cleanlab, then ": ~confident_learning(x[pool], y)[1]}
        for title, share in {"10 a class": None, "a tenth": 0.1, "half": 0.5}.items():
            chosen = {
                prefix + name: rival_picks(picker, unit[pool], y, share, allowed)
                for prefix, allowed in filters.items()
                for name, picker in PICKERS.items()
            } | {"select": our_picks(x[pool], y, share, seed)}
            for name, rows in chosen.items():
                model = LogisticRegression(C=10, max_iter=200).fit(unit[pool[rows]], y[rows])
                yield title, name, model.score(unit[test], data["truth"][test])


def first(x, data, seeds):
    """What to label first: picks among 1,500 samples without their labels."""
    unit, truth = directions(x.reshape(len(x), -1)), data.get("truth", data["labels"])
    pickers = {"random": rivals.uniform, "k-means": rivals.k_means, "coverage": rivals.coverage}
    for seed in seeds:
        pool, test = holdout(len(x), seed)
        pool = pool[:1500]
        for each in (2, 10):
            k = each * len(set(truth))
            chosen = {name: pick(torch.tensor(unit[pool]), k) for name, pick in pickers.items()}
            for name, rows in (chosen | {"select": select(x[pool], k, seed=seed).indices}).items():
                model = LogisticRegression(C=10, max_iter=200)
                model.fit(unit[pool[rows]], truth[pool[rows]])
                yield f"{each} a class", name, model.score(unit[test], truth[test])


def keep(x, data, seeds):
    """A network trained on half of the samples, or on all that are not flagged."""
    unit, truth = torch.tensor(directions(x)), torch.tensor(data["truth"])
    for seed in seeds:
        pool, test = holdout(len(x), seed)
        shuffled = np.random.default_rng(seed).permutation(len(pool))
        for kind, y in {"right": data["truth"][pool], "wrong": data["labels"][pool]}.items():
            chosen, flags = select(x[pool], 0.5, y, seed), confident_learning(x[pool], y)[1]
            passed, k = shuffled[~flags[shuffled]], len(chosen.indices)
            kept = {
                "half": (shuffled[:k], passed[:k], chosen.indices),
                "all that pass": (shuffled, passed, chosen.clean),
            }
            for title, subsets in kept.items():
                for name, rows in zip(("no filter", "cleanlab", "select"), subsets, strict=True):
                    train = unit[pool[rows]], torch.tensor(y[rows])
                    score = mlp_accuracy(*train, unit[test], truth[test], seed)
                    yield f"{title}, {kind} labels", name, score / 100
            yield f"{kind} labels: doubted", "cleanlab", flags.mean()
            yield f"{kind} labels: doubted", "select", len(chosen.mislabelled) / len(y)


def outliers(raw, data, seeds):
    x, odd = raw if raw.shape[1] > EMBEDDING else scale(raw), data["outlier"] > 0
    theirs = {
        "isolation forest": -IsolationForest(random_state=0).fit(x).score_samples(x),
        "fifth neighbour": NearestNeighbors(n_neighbors=5).fit(x).kneighbors()[0].max(1),
        "local outlier factor": -LocalOutlierFactor().fit(x).negative_outlier_factor_,
    }
    # PyOD, where most people meet these detectors, flags the top tenth.
    results = [(name, s, s > np.percentile(s, 90)) for name, s in theirs.items()]
    yield "outliers among 50 picks", "random", odd.mean()
    for seed in seeds:
        for name, samples in {"select": x, "select, raw units": raw}.items():
            chosen = select(samples, 50, seed=seed)
            results.append((name, chosen.outlier_scores, as_mask(chosen.outliers, len(x))))
            yield "outliers among 50 picks", name, odd[chosen.indices].mean()
    for name, scores, flags in results:
        yield "AUROC", name, metrics.roc_auc_score(odd, scores)
        yield "F1 of the flag", name, metrics.f1_score(odd, flags)


def tables(raw, data, seeds):
    standard = scale(raw)
    forms = {"select": standard, "select, raw units": raw}
    for seed in seeds:
        for name, x in forms.items():
            chosen = select(x, 20, seed=seed)
            yield "rows flagged", name, len(chosen.outliers) / len(x)
            yield "rows rewritten", name, np.any(chosen.repair(x).numpy() != x, 1).mean()
        pool, test = holdout(len(raw), seed)
        y = data["labels"][pool]
        for title, share in {"10 a class": None, "a quarter": 0.25}.items():
            chosen = {
                name: rival_picks(picker, standard[pool], y, share, y >= 0)
                for name, picker in PICKERS.items()
            } | {name: our_picks(x[pool], y, share, seed) for name, x in forms.items()}
            for name, rows in chosen.items():
                forest = RandomForestClassifier(random_state=0).fit(raw[pool[rows]], y[rows])
                yield title, name, forest.score(raw[test], data["labels"][test])


def sound(x, data, seeds):
    """What is lost of rightly labelled data. An exact repeat of a kept row is no loss."""
    y = next(data[name] for name in ("truth", "labels", "outlier") if name in data)
    flat = x.reshape(len(x), -1)
    distinct = np.unique(np.c_[flat, y], axis=0, return_inverse=True)[1].ravel()
    flags = confident_learning(flat if flat.shape[1] > EMBEDDING else scale(flat), y)[1]
    ours = [("select", select(x, 30, y, seed).clean.numpy()) for seed in seeds]
    for name, kept in [("cleanlab", ~flags), *ours]:
        lost, sizes = ~np.isin(distinct, distinct[kept]), np.bincount(y)
        yield "rows lost", name, lost.mean()
        yield "of the worst class", name, (np.bincount(y, lost) / sizes)[sizes >= 20].max()


def stable(x, data, seeds):
    """The outliers that two seeds and orders of the rows share, of those that either flags."""
    for seed in seeds:
        order = np.random.default_rng(seed).permutation(len(x))
        first = set(select(x, 30, data["labels"], seed).outliers.tolist())
        second = set(
            order[select(x[order], 30, data["labels"][order], seed + 100).outliers.numpy()]
        )
        yield (
            "outliers shared",
            "select",
            len(first & second) / len(first | second) if first | second else 1,
        )


if __name__ == "__main__":
    every = (labels, picks, first, keep, outliers, tables, sound, stable)
    trials = {trial.__name__: trial for trial in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=trials)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the rivals' solvers stop at their iteration limits
    measures = defaultdict(Table)
    for path in args.files:
        with np.load(path) as file:
            samples = file["samples"].astype(np.float32)
            rest = {name: file[name].astype(int) for name in file if name != "samples"}
        for measure, method, value in trials[args.trial](samples, rest, range(args.seeds)):
            measures[measure][method][path.stem.split("_")[-1][:10]].append(100 * value)
    for measure, table in measures.items():
        table.show(measure)

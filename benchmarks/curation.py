"""How good the picks and the scores of `select` are, beside rivals, and what each stage adds."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch
from sklearn.metrics import roc_auc_score
from torch.nn import functional as F

from benchmarks import rivals
from benchmarks.data import FOREIGN, MISLABELLED, SOUND, load, split
from benchmarks.learners import accuracy
from benchmarks.planted import corrupt, rare_planes
from benchmarks.table import Table
from torch_rcs import UnrolledADMM, select, solve
from torch_rcs._curation import budget
from torch_rcs._curation.budget import greedy, trust
from torch_rcs._curation.represent import corruption, direction


def pools(args, dirt):
    foreign = load(args.foreign)[0]
    for path in args.files:
        samples, labels = load(path)
        for seed in range(args.seeds):
            yield Path(path).stem[:10], seed, split(samples, labels, dirt, foreign, seed)


def quotas_of(data, labelled, per_class):
    """The groups that rivals work in, the count for each, and the same as arguments of `select`."""
    counts = (data.labels.bincount() // 2).clamp(max=per_class).tolist()
    if labelled:
        return data.labels, counts, (dict(enumerate(counts)), data.labels)
    return torch.zeros_like(data.labels), [sum(counts)], (sum(counts), None)


def score(data, picks, samples=None):
    samples = data.samples[picks] if samples is None else samples
    return accuracy(samples, data.labels[picks], data.test_samples, data.test_labels)


def picks(args):
    """Accuracy of learners trained on each selector's picks."""
    for dirt, labelled in [(d, known) for d in args.dirt for known in (True, False)]:
        table = Table()
        for name, seed, data in pools(args, dirt):
            groups, counts, request = quotas_of(data, labelled, args.per_class)
            for rival in rivals.RIVALS:
                chosen = rivals.by_class(rival, data.samples, groups, counts)
                table[rival.__name__][name].append(score(data, chosen))
            if dirt != "clean":
                told = rivals.by_class(
                    rivals.greedy_columns, data.samples, groups, counts, data.kinds == SOUND
                )
                table["greedy_columns, told the junk"][name].append(score(data, told))
            chosen = select(data.samples, *request, seed)
            ours = chosen.indices
            table["torch_rcs"][name].append(score(data, ours))
            table["torch_rcs, repaired"][name].append(
                score(data, ours, chosen.repair(data.samples[ours]))
            )
            table["torch_rcs, % junk"][name].append(
                100 * float((data.kinds[ours] != SOUND).float().mean())
            )
        table.show(f"{dirt}, {'with' if labelled else 'no'} labels")


def _without_screening(pool, verdict, *rest):
    return trust.weigh(
        pool,
        type(verdict)(*(0 * field for field in verdict))._replace(chance=verdict.chance**0),
        *rest,
    )


def _without_repair(x, observed, _, rng):
    return corruption.fit_entry_test(x, observed, True, rng)


def _random_among_trusted(cells, steps, _):
    generator = torch.Generator().manual_seed(0)
    keys = torch.rand(cells.trust.shape, generator=generator).log() / cells.trust
    gains, places = keys.topk(steps)
    return greedy.Picks(places, gains, torch.zeros_like(gains))


def program_alone(samples, k):
    """The paper's way to a budget: the k largest rows of A."""
    fit = solve(F.normalize(samples).T, zero_diagonal=True, tol=0.05)
    return fit.row_norms.topk(k).indices


ABLATIONS = {
    "everything": [],
    "without repair": [(direction, "fit_entry_test", _without_repair)],
    "without screening": [(budget, "weigh", _without_screening)],
    "without the budget stage": [(budget, "pick_greedily", _random_among_trusted)],
}


def _shortlisted(D, k, per_pick=4):
    """The module on a few candidates for each pick, from the greedy search."""
    atoms = select(D.T, min(per_pick * k, D.shape[1])).indices
    return UnrolledADMM()(D, atoms, k=k)


SOLVERS = {"solver=UnrolledADMM()": UnrolledADMM(), "the same on 4 k greedy picks": _shortlisted}


def ablation(args):
    """`select` with one stage taken out at a time."""
    for dirt, labelled in [(d, known) for d in args.dirt for known in (True, False)]:
        table = Table()
        for name, seed, data in pools(args, dirt):
            groups, counts, request = quotas_of(data, labelled, args.per_class)
            for variant, patches in ABLATIONS.items():
                with ExitStack() as stack:
                    for patch in patches:
                        stack.enter_context(mock.patch.object(*patch))
                    table[variant][name].append(
                        score(data, select(data.samples, *request, seed).indices)
                    )
            for variant, solver in SOLVERS.items():
                picks = select(data.samples, *request, seed, solver=solver).indices
                table[variant][name].append(score(data, picks))
            alone = rivals.by_class(program_alone, data.samples, groups, counts)
            table["the convex program alone"][name].append(score(data, alone))
        table.show(f"ablation: {dirt}, {'with' if labelled else 'no'} labels")


def scores(args):
    """AUC x 100 for foreign samples and for wrong labels, and the share flagged on clean data."""
    from cleanlab.outlier import OutOfDistribution
    from cleanlab.rank import get_label_quality_scores
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import KFold, cross_val_predict

    table = Table()
    for name, seed, (x, y, kinds, *_) in pools(args, "dirty"):
        unit = F.normalize(x)
        distances = torch.cdist(unit, unit).fill_diagonal_(torch.inf)
        own = distances.masked_fill(y[:, None] != y, 2).topk(3, largest=False).values.mean(1)
        other = distances.masked_fill(y[:, None] == y, 2).topk(3, largest=False).values.mean(1)
        model, folds = (
            LogisticRegression(C=10, max_iter=2000),
            KFold(5, shuffle=True, random_state=0),
        )
        odds = cross_val_predict(model, unit.numpy(), y.numpy(), cv=folds, method="predict_proba")
        labelled = select(x, 0.05, y, seed)
        for row, values in {
            "nearest neighbours": distances.topk(3, largest=False).values.mean(1),
            "cleanlab": -OutOfDistribution().fit_score(features=x.numpy(), verbose=False),
            "torch_rcs, no labels": select(x, 0.05, None, seed).outlier_scores,
            "torch_rcs": labelled.outlier_scores,
        }.items():
            table[f"foreign: {row}"][name].append(100 * roc_auc_score(kinds == FOREIGN, values))
        native = (kinds != FOREIGN).numpy()
        for row, values in {
            "nearest neighbours": (own / other).numpy(),
            "cleanlab": -get_label_quality_scores(y.numpy(), odds),
            "torch_rcs": labelled.label_scores.numpy(),
        }.items():
            auc = roc_auc_score(kinds[native] == MISLABELLED, values[native])
            table[f"wrong label: {row}"][name].append(100 * auc)
    for name, seed, (x, y, *_) in pools(args, "clean"):
        chosen = select(x, 0.05, y, seed)
        table["clean: % flagged as outliers"][name].append(100 * len(chosen.outliers) / len(x))
        table["clean: % of labels doubted"][name].append(100 * len(chosen.mislabelled) / len(x))
    table.show("scores")


def rare_objects(path, foreign, seed):
    """Half of the classes cut to 8 samples, plus a tenth of foreign images and gross corruption."""
    samples, labels = load(path)
    generator = torch.Generator().manual_seed(seed)
    keep = torch.ones(len(labels), dtype=torch.bool)
    for label in torch.randperm(int(labels.max()) + 1, generator=generator)[::2]:
        members = (labels == label).nonzero()[:, 0]
        keep[members[torch.randperm(len(members), generator=generator)[8:]]] = False
    drawn = torch.randperm(len(foreign), generator=generator)[: int(keep.sum()) // 10]
    others = F.interpolate(foreign[drawn, None], samples.shape[1:], mode="bilinear")[:, 0]
    x = torch.cat([samples[keep], others]).flatten(1)
    return corrupt(x, 0.02, 30 * float(x.std()), generator), F.pad(
        labels[keep], (0, len(drawn)), value=-1
    )


def rare(args):
    """How many of 20 groups, half of them rare, 50 picks without labels cover."""
    covered, wasted, foreign = Table(), Table(), load(args.foreign)[0]
    for seed in range(args.seeds):
        problems = {Path(path).stem[:10]: rare_objects(path, foreign, seed) for path in args.files}
        for name, (x, groups) in ({"planes": rare_planes(seed)} | problems).items():
            chosen = select(x, 50, seed=seed)
            found = {rival.__name__: rival(x, 50) for rival in rivals.RIVALS} | {
                "torch_rcs": chosen.indices
            }
            for row, indices in found.items():
                covered[row][name].append(len(set(groups[indices].tolist()) - {-1}))
                wasted[row][name].append(int((groups[indices] < 0).sum()))
            small = torch.isin(groups, (groups[groups >= 0].bincount() <= 8).nonzero())
            wasted["rare samples flagged, of 80"][name].append(int(small[chosen.outliers].sum()))
    covered.show("groups covered")
    wasted.show("outliers picked")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (picks, ablation, scores, rare)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("files", nargs="+", help=".npz files with `samples` and `labels`")
    parser.add_argument("--foreign", required=True, help=".npz of unrelated grey images")
    parser.add_argument(
        "--dirt", nargs="+", default=["clean", "dirty"], choices=["clean", "dirty", "gross"]
    )
    parser.add_argument("--per-class", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)

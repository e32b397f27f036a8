"""Experiments on Algorithms 1 and 2, and on the subspace that their sketch gives."""

import math

import torch

import torch_rcs
from benchmarks.planted import subspaces
from examples.paper import rivals
from examples.paper.figures import BAD, OURS, RIVAL, panels
from examples.paper.problems import (
    doubly_clustered,
    lines,
    rank_of,
    relative_error,
    subspace_error,
)

C1 = 5 / 3  # the paper's 100 rows for rank 60
FAILURE = 0.05  # the delta of the paper's Lemma 1


def uniform_rank(out, rows=500, count=60, seeds=10):
    """How many random columns span 30 lines of 5 columns and 30 of 200."""
    half = count // 2
    clean, _, groups = subspaces(rows, [1] * count, [5] * half + [200] * half, 0)
    total = clean.shape[1]
    curves, sketches = [], []
    for seed in range(seeds):
        # The lines are independent, so a sample's rank is the number of lines that it meets.
        met = torch.nn.functional.one_hot(groups[rivals.ranked(rivals.uniform(clean, seed))])
        curves.append((met.cumsum(0) > 0).sum(1))
        columns = torch_rcs.sample_columns(clean, count, 2, seed).columns
        sketches.append((len(columns), rank_of(clean[:, columns])))
    curves, sketches = torch.stack(curves), torch.tensor(sketches).float()
    leverage = torch.linalg.svd(clean, full_matrices=False).Vh[:count].square().sum(0)
    bound = 10 * total * float(leverage.max()) * math.log(2 * count / FAILURE)
    with panels(out / "uniform_rank.png", size=(5.5, 3)) as axes:
        axis = axes[0, 0]
        axis.plot(range(1, total + 1), curves.float().mean(0), color=RIVAL, label="uniform")
        axis.plot(*sketches.mean(0), "o", color=OURS, label="Algorithm 1")
        axis.axvline(bound, color=BAD, linestyle="--", label="bound of Lemma 1")
        axis.set(xscale="log", xlabel="sampled columns", ylabel="rank")
        axis.legend(frameon=False, loc="lower center")
    return {
        "uniform: columns for full rank": float(((curves < count).sum(1) + 1).float().mean()),
        "Algorithm 1: columns": float(sketches[:, 0].mean()),
        "Algorithm 1: lowest rank": int(sketches[:, 1].min()),
        "bound of Lemma 1": round(bound),
    }


def algorithm1(out, rows=2000, count=60, seeds=10):
    """Rank and size of the sample after each round, with 1% corruption."""
    ranks, sizes = [], []
    for seed in range(seeds):
        D, clean, _ = lines(rows, count, seed=seed)
        history = torch_rcs.sample_columns(D, count, seed=seed, c1=C1).history
        ranks.append([rank_of(clean[:, sketch.columns]) for sketch in history])
        sizes.append([len(sketch.columns) for sketch in history])
    ranks, sizes = torch.tensor(ranks), torch.tensor(sizes).float()
    with panels(out / "algorithm1.png", 1, 2) as axes:
        for axis, values, name in zip(axes[0], (ranks, sizes), ("rank", "columns"), strict=True):
            axis.plot([1, 2, 3], values.T, "o-", color=OURS, alpha=0.4)
            axis.set(
                xlabel="round", ylabel=name, xticks=[1, 2, 3], ylim=(0, 1.1 * float(values.max()))
            )
    return {"lowest rank": ranks.amin(0).tolist(), "mean columns": sizes.mean(0).tolist()}


def subspace(out, rows=2000, count=60, seeds=3, budgets=(300, 600, 1000, 1500, 2000)):
    """The error of the column space learned from informative columns, and from random ones."""
    decompose, runs = torch_rcs.SketchRPCA(count), []
    for seed in range(seeds):
        D, clean, _ = lines(rows, count, seed=seed)
        sketched = torch_rcs.SketchRPCA(count, refine=False)(D)
        plain = torch_rcs.sample_columns(D, count, seed=seed, c1=C1).columns
        run = {
            "columns": len(sketched.columns),
            "subspace error": subspace_error(sketched.basis, clean),
            "low-rank error, refined": relative_error(decompose(D).low_rank, clean),
            "Algorithm 1's columns alone": subspace_error(decompose(D[:, plain]).basis, clean),
        }
        order = rivals.ranked(rivals.uniform(D, seed))
        for size in budgets:
            run[f"uniform, {size}"] = subspace_error(decompose(D[:, order[:size]]).basis, clean)
        runs.append(run)
    mean = {name: sum(run[name] for run in runs) / seeds for name in runs[0]}
    with panels(out / "subspace.png", size=(5.5, 3)) as axes:
        axis, errors = axes[0, 0], [mean[f"uniform, {size}"] for size in budgets]
        axis.plot(budgets, errors, "o-", color=RIVAL, label="uniform")
        axis.plot(mean["columns"], mean["subspace error"], "o", color=OURS, label="SketchRPCA")
        axis.axhline(0.02, color=BAD, linestyle="--", label="the paper")
        axis.set(yscale="log", xlabel="sampled columns", ylabel="subspace error")
        axis.legend(frameon=False, loc="center right")
    return {name: {"mean": mean[name], "worst": max(run[name] for run in runs)} for name in mean}


def algorithm2(out, rows=2000, count=60, seeds=10):
    """Rank of the sampled columns and rows after each cycle, when both are clustered."""
    results = {}
    with panels(out / "algorithm2.png", 1, 2, sharey=True) as axes:
        for axis, corruption in zip(axes[0], (0, 0.01), strict=True):
            ranks, random = [], []
            for seed in range(seeds):
                D, of_row, of_column = doubly_clustered(rows, count, corruption, seed)
                history = torch_rcs.sample_columns_and_rows(D, count, seed=seed).history
                # A sample's rank is the number of lines that it meets, as they are independent.
                random.append(
                    len(of_row[rivals.ranked(rivals.uniform(D, seed))[: 3 * count]].unique())
                )
                ranks.append(
                    [
                        [len(of_column[sketch.columns].unique()) for sketch in history],
                        [len(of_row[sketch.rows].unique()) for sketch in history],
                    ]
                )
            ranks, case = torch.tensor(ranks), f"{corruption:.0%} corruption"
            results[case] = {}
            for side, name, colour in (0, "columns", OURS), (1, "rows", BAD):
                mean = ranks[:, side].float().mean(0)
                results[case][name] = {
                    "mean": mean.tolist(),
                    "lowest": ranks[:, side].amin(0).tolist(),
                }
                axis.plot([1, 2, 3], mean, "o-", color=colour, label=name)
            axis.set(title=case, xlabel="cycle", ylabel="mean rank", xticks=[1, 2, 3])
        axes[0, 0].legend(frameon=False)
    return {"rank of 3 x rank random rows": sum(random) / seeds, **results}

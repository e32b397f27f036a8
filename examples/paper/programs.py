"""Experiments on the convex programs themselves."""

import torch

import torch_rcs
from benchmarks.planted import subspaces
from examples.paper import rivals
from examples.paper.figures import panels, stems
from examples.paper.problems import rank_of, with_outliers

LAM = 2.0  # the weight of the outlier term; the paper gives none
RANKS = (5, 1, 5, 1)


def clusters(out):
    """p for four clusters of ranks 5, 1, 5 and 1 with 2% corruption, beside SMRS."""
    D, clean, groups = subspaces(100, RANKS, 100)
    scores = {"solve": torch_rcs.solve(D).row_norms}
    scores |= {f"SMRS, alpha {alpha}": rivals.smrs(D, alpha) for alpha in (5, 50)}
    with panels(out / "clusters.png", 1, len(scores)) as axes:
        for axis, (name, p) in zip(axes[0], scores.items(), strict=True):
            stems(axis, p, name)
            for edge in (100, 200, 300):
                axis.axvline(edge, color="0.8", linestyle=":")
    return {
        name: {
            "picks per cluster": groups[p > 0].bincount(minlength=4).tolist(),
            "rank": rank_of(clean[:, p > 0]),
        }
        for name, p in scores.items()
    }


def residual(out):
    """F of step 2.3, when the columns held miss the subspace of the last 20."""
    D, _, _ = subspaces(50, [3, 2], [180, 20])
    held = torch.arange(0, 180, 6)
    fit = torch_rcs.solve(D, gamma_ratio=0.15, atoms=held)
    F = D - D[:, fit.columns] @ fit.coefficients
    norms = F.abs().sort(0).values[:45].norm(dim=0)  # tau = 10
    with panels(out / "residual.png", 1, 2, (4.5, 2.6)) as axes:
        axes[0, 0].imshow(F.abs().numpy(), cmap="gray_r", vmax=3, aspect="auto")
        axes[0, 0].set(title="|F|", xlabel="column", ylabel="row")
        stems(axes[0, 1], norms, "without the largest 10% of each column", inliers=180)
        axes[0, 1].set_ylabel("norm")
    return {
        "unexplained among the 20 largest": int((norms.topk(20).indices >= 180).sum()),
        "median norm, unexplained over explained": float(
            norms[180:].median() / norms[:180].median()
        ),
    }


def outliers(out, seeds=10, counts=(100, 300, 600)):
    """Outliers picked per run, by the program with `lam`, the module, Algorithm 1 and l2,1."""
    cases = {"50 outliers, 1% corruption": ((5, 2), (100, 250), 50, 0.01, False)}
    for suffix, corruption, own_norm in [
        ("", 0, False),
        (", 1% corruption", 0.01, False),
        (" of the inliers' norm", 0, True),
    ]:
        cases |= {f"{n} outliers{suffix}": ((5,), (100,), n, corruption, own_norm) for n in counts}
    results, drawn = {}, []
    for case, (ranks, sizes, count, corruption, own_norm) in cases.items():
        runs = []
        # Runs that pick many outliers are slow and alike.
        for seed in range(min(seeds, 3) if own_norm else seeds):
            _, clean, _ = subspaces(50, ranks, sizes, 0, seed=seed)
            D = with_outliers(clean, count, corruption, own_norm, seed)
            sampled = torch_rcs.sample_columns(D, sum(ranks), lam=LAM, seed=seed).columns
            scores = {
                "solve": torch_rcs.solve(D, lam=LAM).row_norms,
                "l2,1": rivals.l21(D),
                "module, k = 20": torch_rcs.UnrolledADMM(30)(D, k=20).mask,
                "sample_columns": torch.zeros(D.shape[1]).index_fill(0, sampled, 1),
            }
            runs.append({name: _judge(p, clean) for name, p in scores.items()})
            if seed == 0 and (not drawn or count == counts[-1]):
                drawn.append((case, scores, sum(sizes)))
        results[case] = {name: _summary([run[name] for run in runs]) for name in runs[0]}
    with panels(out / "outliers.png", 2, len(drawn), (3.2, 2.3)) as axes:
        for column, (case, scores, inliers) in zip(axes.T, drawn, strict=True):
            for axis, name in zip(column, ("solve", "l2,1"), strict=True):
                stems(axis, scores[name], f"{name}\n{case}", inliers)
    return results


def _judge(scores, clean):
    inliers = clean.shape[1]
    spanned = rank_of(clean[:, scores[:inliers] > 0]) == rank_of(clean)
    return int((scores[inliers:] > 0).sum()), spanned


def _summary(runs):
    picked, spanned = zip(*runs, strict=True)
    return {"outliers picked": sum(picked) / len(runs), "spanned": sum(spanned) / len(runs)}


def clustering(out, seeds=5):
    """The share of columns whose exemplar lies in their own subspace, with 2% corruption."""
    shares = {"solve": [], "select": []}
    for seed in range(seeds):
        D, _, groups = subspaces(100, [4, 4, 3, 2, 1], [200, 100, 60, 25, 15], seed=seed)
        fit = torch_rcs.solve(D, gamma_ratio=0.1)
        contributions = fit.coefficients.abs() * D[:, fit.columns].norm(dim=0)[:, None]
        exemplars = {
            "solve": fit.columns[contributions.argmax(0)],
            "select": torch_rcs.select(D.T, k=20).assignments,
        }
        found = {name: groups[own].masked_fill(own < 0, -1) for name, own in exemplars.items()}
        for name in shares:
            shares[name].append(float((found[name] == groups).float().mean()))
    with panels(out / "clustering.png", 1, 2) as axes:
        for axis, (name, labels) in zip(axes[0], found.items(), strict=True):
            axis.plot(groups, color="0.8", linewidth=8, label="planted")
            axis.plot(labels, ".", markersize=2, label="of its exemplar")
            axis.set(title=name, xlabel="column", ylabel="subspace", yticks=range(5))
        axes[0, 0].legend(frameon=False)
    return {name: {"mean": sum(own) / seeds, "worst": min(own)} for name, own in shares.items()}

"""Robust PCA beside the `rpca` and `pyrpca` packages: time and error of the low-rank part.

python -m benchmarks.rpca [large] [batch] [recovery] [learned] [--clip FILE.npz]
"""

import argparse
import contextlib
import io
import warnings
from functools import partial

import numpy as np
import torch

import torch_rcs
from benchmarks.planted import subspaces
from benchmarks.timing import alternately, report, timed
from examples.paper.problems import lines, relative_error

_MINUTE = 60  # seconds of the rival, over which both are timed in turn


def with_rpca(D, rank):
    """Accelerated alternating projections, given the rank. Its samples are rows."""
    from rpca import RobustPCA

    with contextlib.redirect_stdout(io.StringIO()):
        model = RobustPCA(n_components=rank, verbose=False).fit(D.T.numpy())
    return (model.low_rank_ + model.mean_).T


def with_pyrpca(D, _):
    """Principal component pursuit on the whole matrix, with the textbook weight."""
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(D.numpy(), max(D.shape) ** -0.5, verbose=False)[0]


# Each with the speed-up to reach. `rpca` subtracts a corrupted mean, which adds one direction.
RIVALS = {
    "rpca": (with_rpca, 12),
    "rpca+1": (lambda D, rank: with_rpca(D, rank + 1), None),
    "pyrpca": (with_pyrpca, 40),
}


def dense(model, D):
    """The rivals return both dense parts, so both are formed here too."""
    parts = model(D)
    return parts.low_rank, parts.sparse


def compare(title, D, clean, rank, rivals, targets):
    print(f"\n{title}, {D.shape[0]} x {D.shape[1]}, rank {rank}")
    for name, model in {
        "SketchRPCA": torch_rcs.SketchRPCA(rank),
        "  rank not given": torch_rcs.SketchRPCA(),
        "  refine=False": torch_rcs.SketchRPCA(rank, refine=False),
    }.items():
        seconds, (low_rank, _) = timed(partial(dense, model, D), 3)
        print(f"{name}: {seconds:.3g} s, error {relative_error(low_rank, clean):.1e}")
    for name in rivals:
        rival, faster = RIVALS[name]
        seconds, low_rank = timed(partial(rival, D, rank))
        print(f"{name}: {seconds:.3g} s, error {relative_error(low_rank, clean):.1e}", flush=True)
        if targets and faster:
            ours = partial(dense, torch_rcs.SketchRPCA(rank), D)
            times = alternately(ours, partial(rival, D, rank), max(1, round(_MINUTE / seconds)))
            report(f"  SketchRPCA and {name}", *times, faster=faster)


def foreground(path):
    """F1 of the pixels over 25 levels from the background, on a clip as CDnet marks them."""
    with np.load(path) as file:
        frames, truth = torch.tensor(file["frames"]).float(), torch.tensor(file["truth"])
    time, across = torch.linspace(0, 1, len(frames)), torch.linspace(0, 1, frames.shape[2])
    time = time[:, None, None, None]
    for light, gain in {
        "as filmed": 1,
        "ramped down by 40%": 1 - 0.4 * time,
        "switched to 60%": 1 - 0.4 * (time > 0.5),
        "a lamp at one side": 1 - 0.5 * across[:, None] * (time > 0.6),
    }.items():
        D, scores = (frames * gain).flatten(1).T, []
        parts = torch_rcs.SketchRPCA()(D)
        for sparse in parts.sparse, D - D.median(1, keepdim=True).values:
            found = sparse.T.reshape(frames.shape).abs().amax(-1) > 25
            hits, wrong = (found & (truth == 255)).sum(), (found & (truth <= 50)).sum()
            scores.append(2 * hits / (hits + wrong + (truth == 255).sum()))
        print(f"{light}: {scores[0]:.3f} at rank {parts.rank}, temporal median {scores[1]:.3f}")


def spiked(shape, rank, share, spikes="two-sided", seed=0):
    """Gaussian factors, with spikes uniform in [-50, 50], or all 50; and the clean part."""
    generator = torch.Generator().manual_seed(seed)
    *batch, rows, columns = shape
    left, right = (torch.randn(*batch, n, rank, generator=generator) for n in (rows, columns))
    hit, sizes = torch.rand(2, *shape, generator=generator)
    clean = left @ right.mT
    return clean + (hit < share) * (100 * sizes - 50 if spikes == "two-sided" else 50), clean


def mean_error(low_rank, clean):
    return (torch.linalg.matrix_norm(low_rank - clean) / torch.linalg.matrix_norm(clean)).mean()


def large(options):
    rows, count, side = (200, 6, 200) if options.small else (2000, 60, 1000)
    D, clean, _ = lines(rows, count)
    compare("Clustered, 1% corruption", D, clean, count, options.rivals, not options.small)
    D, clean, _ = subspaces(side, [side // 40], side, corruption=0.1, amplitude=50)
    compare("Incoherent, 10% corruption", D, clean, side // 40, options.rivals, False)


def batch(_):
    """64 matrices of 60 x 60 and rank 3, with 10% of spikes."""
    D, clean = spiked((64, 60, 60), 3, 0.1)

    def rival():
        return torch.stack([torch.as_tensor(with_rpca(matrix, 3)) for matrix in D])

    print(f"rpca: error {mean_error(rival(), clean):.1e}")
    for model, faster in (torch_rcs.SketchRPCA(3), 1), (torch_rcs.UnrolledRPCA(3), 20):
        what = f"{model}, error {mean_error(model(D).low_rank, clean):.1e}, and rpca"
        report(what, *alternately(partial(dense, model, D), rival, 9), faster=faster)


def recovery(options):
    """At 200 x 200: `o` is within 1% of the truth, `w` is wrong with a warning, `X` without."""

    def ours(told, D, rank):
        parts = torch_rcs.SketchRPCA(rank if told else None)(D)
        return parts.low_rank, not parts.converged

    methods = {
        "rank given": partial(ours, True),
        "rank found": partial(ours, False),
        "pursuit": lambda D, rank: (with_pyrpca(D.double(), rank), False),
        "rpca+1": lambda D, rank: (with_rpca(D, rank + 1), False),
    }
    shares = [percent / 100 for percent in range(5, 55, 5)]
    for spikes in "two-sided", "one-sided":
        print(f"\n{spikes} spikes, 5% to 50%\nrank", *(f"{name:10}" for name in methods), sep="  ")
        for rank in 2, 5, 10, 20, 30, 40, 60:
            marks = dict.fromkeys(methods, "")
            for at, share in enumerate(shares):
                D, clean = spiked((200, 200), rank, share, spikes, options.seed + 10 * rank + at)
                for name, method in methods.items():
                    with warnings.catch_warnings(action="ignore"):
                        low_rank, warned = method(D, rank)
                    right = relative_error(low_rank, clean) < 0.01
                    marks[name] += "o" if right else "w" if warned else "X"
            print(f"{rank:4}", *marks.values(), sep="  ", flush=True)


def learned(_):
    """Ten layers, trained on 100 x 100 for 300 steps, and judged on new matrices of other sizes."""
    for rank, share in (3, 0.3), (5, 0.4):
        net = torch_rcs.UnrolledRPCA(rank, learnable=True)
        optimizer = torch.optim.Adam(net.parameters(), 0.01)
        for step in range(300):
            D, clean = spiked((4, 100, 100), rank, share, seed=1 + step)
            optimizer.zero_grad()
            mean_error(net(D).low_rank, clean).log().backward()
            optimizer.step()
        for shape in (32, 100, 100), (8, 150, 400), (2, 600, 600):
            D, clean = spiked(shape, rank, share)
            with torch.no_grad():
                errors = [
                    mean_error(x(D).low_rank, clean) for x in (torch_rcs.UnrolledRPCA(rank), net)
                ]
            print(
                f"rank {rank}, {share:.0%}, {shape[1:]}: {errors[0]:.1e} untrained, {errors[1]:.1e}"
            )


def main():
    parts = {part.__name__: part for part in (large, batch, recovery, learned)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["large"], help=f"any of {', '.join(parts)}")
    parser.add_argument("--small", action="store_true", help="a quick check on small matrices")
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--seed", type=int, default=0, help="of the map of recovery")
    parser.add_argument("--clip", help="instead: an .npz of colour `frames` and their `truth`")
    options = parser.parse_args()
    if options.clip:
        foreground(options.clip)
        return
    print(f"{torch.get_num_threads()} threads")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()

"""SketchRPCA beside the `rpca` and `pyrpca` packages: time and error of the low-rank part."""

import argparse
import contextlib
import io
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
    "rpca": (with_rpca, 10),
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick check on small matrices")
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--clip", help="instead: an .npz of colour `frames` and their `truth`")
    options = parser.parse_args()
    if options.clip:
        foreground(options.clip)
        return
    rows, count, side = (200, 6, 200) if options.small else (2000, 60, 1000)
    print(f"{torch.get_num_threads()} threads")
    D, clean, _ = lines(rows, count)
    compare("Clustered, 1% corruption", D, clean, count, options.rivals, not options.small)
    D, clean, _ = subspaces(side, [side // 40], side, corruption=0.1, amplitude=50)
    compare("Incoherent, 10% corruption", D, clean, side // 40, options.rivals, False)


if __name__ == "__main__":
    main()

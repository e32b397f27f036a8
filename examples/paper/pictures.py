"""Experiments on faces and video. The data is yours to supply; see docs/paper.md."""

import statistics

import av
import numpy as np
import torch

import torch_rcs
from examples.paper import rivals
from examples.paper.figures import panels, strip

TOL = 1e-2  # the order of the picks is settled well before the default gap
# The first frame of every shot but the first, model-labelled.
CUTS = {"bbb.mp4": (285, 378, 553), "sintel.mp4": (58, 96, 140, 209)}
PICKER = torch_rcs.UnrolledADMM(layers=30)
FACES = 8  # the picks in which the paper meets six subjects
DUPLICATE = 0.98  # the correlation from which two frames count as the same picture


def faces(out, data):
    """Six subjects at full size with 2% corruption: the first picks of each method."""
    images, subjects = _load(data / "yaleb_six_192x168.npz")
    images = _speckled(images)
    orders = _orders(images)
    with panels(out / "faces.png", len(orders), 12, (0.9, 1.2)) as axes:
        for row, (name, order) in zip(axes, orders.items(), strict=True):
            strip(row, images[order], [f"subject {s}" for s in subjects[order].tolist()], name)
    return {name: _picks_to_cover(order, subjects) for name, order in orders.items()}


def face_choices(out, data, choices=60):
    """Picks needed to meet six subjects, over random choices of the six, on small images."""
    images, subjects = _load(data / "yaleb_48x42.npz")
    needed = {}
    for seed in range(choices):
        everyone = subjects.unique()
        order = torch.randperm(len(everyone), generator=torch.Generator().manual_seed(seed))
        chosen = torch.isin(subjects, everyone[order[:6]])
        for name, picks in _orders(_speckled(images[chosen], seed), seed).items():
            needed.setdefault(name, []).append(_picks_to_cover(picks, subjects[chosen]))
    with panels(out / "face_choices.png", size=(6.5, 3.2)) as axes:
        budgets = range(1, 41)
        for name, counts in needed.items():
            shares = [sum(count <= budget for count in counts) / choices for budget in budgets]
            end = FACES if name.startswith("module") else None  # it makes no more picks
            axes[0, 0].step(budgets[:end], shares[:end], where="post", label=name)
        axes[0, 0].set(xlabel="picks", ylabel="share of choices with all six met")
        axes[0, 0].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return {
        name: {
            "median": statistics.median(counts),
            f"within {FACES}": sum(count <= FACES for count in counts),
            "never": counts.count(float("inf")),
        }
        for name, counts in needed.items()
    }


def video(out, data, budget=18):
    """A summary of two joined cartoons with 2% corruption."""
    clips = [_frames(data / name, 96, 54, "rgb24") for name in CUTS]
    starts, offset = [], 0
    for clip, cuts in zip(clips, CUTS.values(), strict=True):
        starts += [offset + cut for cut in (0, *cuts)]
        offset += len(clip)
    clean = torch.cat(clips)
    shots = torch.bucketize(torch.arange(len(clean)), torch.tensor(starts), right=True)
    frames = _speckled(clean)
    rows = torch.randperm(frames[0].numel(), generator=torch.Generator().manual_seed(0))[:2000]
    D = frames.flatten(1).T[rows]
    picks = {
        "solve": torch_rcs.solve(D, tol=TOL).columns,
        "top": _top(D, budget),
        "top, ratio 0.15": _top(D, budget, gamma_ratio=0.15),
        "module": PICKER(D, k=budget).columns,
        "select": torch_rcs.select(frames, k=budget).indices,
        "evenly spaced": torch.linspace(0, len(frames) - 1, budget).long(),
    }
    with panels(out / "video.png", 2 * len(picks), budget // 2, (1.5, 1.1)) as axes:
        for run, (name, chosen) in zip(axes.reshape(len(picks), -1), picks.items(), strict=True):
            shown = chosen[:budget].sort().values
            strip(run, frames[shown], [f"{i}, shot {shots[i]}" for i in shown.tolist()], name)
    results = {"shots": len(starts)}
    for name, chosen in picks.items():
        likeness = (
            torch.corrcoef(clean[chosen].flatten(1)).nan_to_num().reshape(len(chosen), -1).triu(1)
        )
        results[name] = {
            "frames": len(chosen),
            "shots met": len(shots[chosen].unique()),
            f"by the first {budget}": len(shots[chosen[:budget]].unique()),
            "near-duplicates": int((likeness.amax(0) > DUPLICATE).sum()),
        }
    return results


def background(out, path):
    """Background and foreground of a fixed camera, with the rank left to `SketchRPCA`."""
    frames = _frames(path, 192, 144, "gray")
    parts = torch_rcs.SketchRPCA()(frames.flatten(1).T)
    shown = torch.linspace(0, len(frames) - 1, 6).long()[1:-1]
    layers = {
        "frame": frames.flatten(1).T,
        "low rank": parts.low_rank,
        "sparse": parts.sparse.abs(),
    }
    with panels(out / "background.png", 3, len(shown), (3, 2.3)) as axes:
        for row, (name, layer) in zip(axes, layers.items(), strict=True):
            strip(row, layer.T[shown].reshape(-1, *frames.shape[1:]), title=name)
    distance = (parts.low_rank - layers["frame"].median(1, keepdim=True).values).abs()
    return {
        "rank": parts.rank,
        "grey levels from the temporal median": float(distance.mean()),
        "share over 20 levels from it": float((distance > 20).float().mean()),
    }


def _orders(images, seed=0):
    """Each method's picks, best first."""
    D = images.flatten(1).T
    return {
        "solve": torch_rcs.solve(D, tol=TOL).columns,
        "solve, centred": torch_rcs.solve(_centred(D), tol=TOL).columns,
        "solve and top": _top(D, 40, gamma_ratio=0.08),
        "select": torch_rcs.select(images, k=40, seed=seed).indices,
        f"module, k = {FACES}": PICKER(D, k=FACES).columns,
        "SMRS": rivals.ranked(rivals.smrs(D, 20, 200)),
        "l2,1": rivals.ranked(rivals.l21(D, 0.1, 30)),
        "uniform": rivals.ranked(rivals.uniform(D, seed)),
    }


def _top(D, k, **settings):
    return torch_rcs.solve(_centred(D), tol=TOL, **settings).top(k)


def _centred(D):
    """Without its own brightness and contrast, which otherwise decide what a column costs."""
    D = D - D.median(0).values
    return D / D.abs().mean(0)


def _picks_to_cover(order, subjects):
    met, everyone = set(), len(subjects.unique())
    for count, subject in enumerate(subjects[order].tolist(), 1):
        met.add(subject)
        if len(met) == everyone:
            return count
    return float("inf")


def _load(path):
    with np.load(path) as archive:
        return torch.tensor(archive["samples"]).float(), torch.tensor(archive["labels"]).long()


def _frames(path, width, height, layout):
    with av.open(str(path)) as container:
        frames = [
            frame.to_ndarray(width=width, height=height, format=layout)
            for frame in container.decode(video=0)
        ]
    return torch.tensor(np.stack(frames)).float()


def _speckled(images, seed=0):
    """Replace 2% of the values by random ones."""
    generator = torch.Generator().manual_seed(seed)
    hit = torch.rand(images.shape, generator=generator) < 0.02
    return torch.where(hit, 255 * torch.rand(images.shape, generator=generator), images)

"""What ten learned layers are worth, how they carry over, and what depth costs in memory.

python -m benchmarks.unrolling [quality] [ablation] [memory] [time] [--data FILE.npz ...]
"""

import argparse
import itertools
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from benchmarks.planted import subspaces
from benchmarks.timing import timed
from torch_rcs import UnrolledADMM, solve
from torch_rcs._admm.batch import scaled_batch
from torch_rcs._admm.given import checked_terms
from torch_rcs._admm.prox import safe_norm
from torch_rcs._admm.solve import GAMMA_RATIO
from torch_rcs._admm.step import least_squares_gain, step

UNSEEN = 2 * 10**6  # the first seed of the test problems, far from those of training


def problems(count, first_seed, rows=40, columns=80):
    """Matrices of 2 to 4 subspaces of rank 1 to 4, with 2% of their entries corrupted."""
    matrices = []
    for seed in range(first_seed, first_seed + count):
        random = np.random.default_rng(seed)
        ranks = random.integers(1, 5, random.integers(2, 5)).tolist()
        sizes = [len(part) for part in np.array_split(range(columns), len(ranks))]
        matrices.append(subspaces(rows, ranks, sizes, seed=seed)[0])
    return torch.stack(matrices)


def trained(steps=500, seed=0, lr=0.01, **options):
    """Ten layers after a plain Adam loop, with 8 new problems per step."""
    net = UnrolledADMM(**{"layers": 10, "learnable": True, **options})
    optimizer = torch.optim.Adam(net.parameters(), lr)
    for i in range(steps):
        optimizer.zero_grad()
        net(problems(8, 8 * (seed * steps + i))).objective.mean().backward()
        optimizer.step()
    return net.requires_grad_(False)


def optima(D, **program):
    """Certified lower bounds on each matrix's optimum, so that no excess is understated."""
    fits = [solve(matrix.double(), tol=2e-5, max_iterations=10**5, **program) for matrix in D]
    return torch.tensor([fit.objective / (1 + fit.gap) for fit in fits])


def excess(objective, optimum):
    """The mean share by which the objective exceeds the optimum."""
    return float((objective / optimum - 1).mean())


def fixed_curve(D, optimum, depth, mu=None, atoms=None, gamma_ratio=GAMMA_RATIO, lam=None, **times):
    """The excess after each fixed iteration, with the settings named in `times` multiplied."""
    batch = scaled_batch(
        D, checked_terms(D, atoms, None, None), None, gamma_ratio, lam, lam is not None
    )
    settings, state, curve = batch.settings(mu), batch.start(None), []
    settings = settings._replace(**{name: getattr(settings, name) * x for name, x in times.items()})
    gain = least_squares_gain(batch.problem.X, settings)
    for _ in range(depth):
        state = step(batch.problem, state, settings, gain)
        curve.append(excess(batch.objective(state.B, safe_norm(state.B, -1)), optimum))
    return np.array(curve)


def worth(level, curve):
    """How many iterations `curve` takes to get down to `level`."""
    return str(np.argmax(curve <= level) + 1) if curve.min() <= level else f"over {len(curve)}"


def rivals(D, optimum):
    """Fixed iterations. The tuned ones get their best values on the test set, depth by depth."""
    one_mu = [
        fixed_curve(D, optimum, 500 if gamma == 1 else 10, mu, gamma=gamma)
        for mu, gamma in itertools.product((3, 10, 20, 40, 80, 160), (0.1, 0.25, 0.5, 1))
    ]
    one_mu = [np.pad(curve, (0, 500 - len(curve)), constant_values=np.inf) for curve in one_mu]
    tuned = [
        fixed_curve(
            D, optimum, 70 if g == 1 else 10, gamma=g, mu_rows=a, mu_residual=b, **_relaxed(r)
        )
        for g, a, b, r in itertools.product(
            (0.7, 0.85, 1), (0.5, 0.7, 1, 1.4, 2), (0.5, 1, 1.5, 2.5), (0.9, 1, 1.1)
        )
    ]
    tuned = [np.pad(curve, (0, 70 - len(curve)), constant_values=np.inf) for curve in tuned]
    return {
        "best gamma and one mu": np.min(one_mu, 0),
        "defaults": fixed_curve(D, optimum, 100),
        "best gamma, two penalties and relaxation": np.min(tuned, 0),
    }


def _relaxed(factor):
    return {"relax_rows": factor, "relax_residual": factor}


def quality(args):
    """Learned against fixed on unseen problems, then on other sizes, programs and real data."""
    D = problems(64, UNSEEN)
    optimum = optima(D)
    nets = [trained(args.steps, seed) for seed in range(args.seeds)]
    levels = [excess(net(D).objective, optimum) for net in nets]
    print("learned, per training seed:", ", ".join(f"{level:.3%}" for level in levels))
    for name, curve in rivals(D, optimum).items():
        needed = ", ".join(worth(level, curve) for level in levels)
        print(f"{name}: {curve[9]:.2%} at 10, {curve[49]:.3%} at 50; to match learned: {needed}")

    net = nets[0]
    for name, D, program in _other_problems(args.data):
        optimum, atoms = optima(D, **program), program.get("atoms")
        net.gamma_ratio, net.lam = program.get("gamma_ratio", GAMMA_RATIO), program.get("lam")
        net.zero_diagonal = net.lam is not None
        level = excess(net(D, atoms).objective, optimum)
        curve = fixed_curve(D, optimum, 100, **program)
        print(f"{name}: learned {level:.2%}, defaults {curve[9]:.2%}, worth {worth(level, curve)}")


def _other_problems(paths):
    from sklearn.datasets import load_digits

    yield "20 x 40", problems(16, UNSEEN, 20, 40), {}
    yield "100 x 400", problems(4, UNSEEN, 100, 400), {}
    yield "200 x 60", problems(4, UNSEEN, 200, 60), {}
    yield "40 x 2000, 80 atoms", problems(4, UNSEEN, 40, 2000), {"atoms": torch.arange(0, 2000, 25)}
    yield "gamma_ratio 0.1", problems(8, UNSEEN), {"gamma_ratio": 0.1}
    yield "lam 3", problems(8, UNSEEN), {"lam": 3.0}
    real = {"digits": load_digits().data} | {path.stem: np.load(path)["samples"] for path in paths}
    for name, samples in real.items():
        drawn = samples[np.random.default_rng(0).permutation(len(samples))[:320]]
        D = torch.tensor(drawn).float().reshape(4, 80, -1).mT
        yield f"{name}, {D.shape[1]} x 80", D, {}


def ablation(args):
    """What each kind of weight adds."""
    D = problems(64, UNSEEN)
    optimum = optima(D)
    for options in (
        {"learnable": ["gamma", "mu"]},
        {"learnable": ["gamma", "mu", "relaxation", "momentum"]},
        {"shared": True},
        {"lr": 0.001},
        {"lr": 0.05},
    ):
        net = trained(args.steps, **options)
        weights = sum(weight.numel() for weight in net.parameters())
        print(f"{options}: {excess(net(D).objective, optimum):.3%}, {weights} weights", flush=True)


def memory(args):
    """The growth of peak resident memory over one training step, each in a new process."""
    for learnable, (layers, checkpoint) in itertools.product(
        (False, True), ((20, False), (200, True))
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            size = pool.submit(_peak, layers, learnable, checkpoint).result()
        print(f"{learnable=}, {layers=}, {checkpoint=}: {size:.0f} MiB", flush=True)


def _peak(layers, learnable, checkpoint):
    net = UnrolledADMM(layers, learnable=learnable, checkpoint=checkpoint)
    D = problems(4, 0, 100, 400).requires_grad_()
    net(D[:1, :4, :4]).objective.sum().backward()  # loads the code that the step needs
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    net(D).objective.sum().backward()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10  # Linux: KiB


@torch.no_grad()
def time(args):
    """A learned layer costs more than a fixed one: it reads statistics and factorises anew."""
    for D in (problems(64, UNSEEN), problems(4, UNSEEN, 100, 400)):
        for net in (UnrolledADMM(10, learnable=True), UnrolledADMM(10), UnrolledADMM(50)):
            seconds, _ = timed(lambda: net(D), 5)  # noqa: B023
            kind = "learned" if net.learnable else "fixed"
            print(f"{tuple(D.shape)}, {net.layers} {kind} layers: {1e3 * seconds:.0f} ms")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, ablation, memory, time)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"out of {', '.join(parts)}; by default, all")
    parser.add_argument("--data", nargs="*", type=Path, default=[], help="files with `samples`")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)}")
    for chosen in arguments.parts or parts:
        parts[chosen](arguments)

"""Gradients at the optimum, beside finite differences and cvxpylayers."""

import argparse
import statistics
from functools import partial

import torch

import torch_rcs
from benchmarks.planted import subspaces
from benchmarks.timing import report, timed

STEP = 1e-6  # of the finite differences, along a direction of unit length


def problem(seed):
    """40 x 60: three subspaces of rank 3, 2% of spikes, noise of 0.1; gamma; a linear loss on A."""
    generator = torch.Generator().manual_seed(seed)
    D = subspaces(40, [3, 3, 3], 20, seed=seed + 100)[0].double()
    D += 0.1 * torch.randn(D.shape, generator=generator)
    return D, torch_rcs.solve(D).gamma, torch.randn(60, 60, generator=generator).double()


def ours(D, gamma, weights):
    fit = torch_rcs.solve(D, gamma, differentiable=True)
    return (fit.coefficients * weights[fit.columns]).sum()


def plain(D, gamma, weights):
    """The same loss from ADMM alone, run to a gap that takes it some seconds."""
    fit = torch_rcs.solve(D, gamma, tol=1e-11, max_iterations=10**6)
    return (fit.coefficients * weights[fit.columns]).sum()


def layer_of(shape, gamma):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    D, A = cp.Parameter(shape), cp.Variable((shape[1], shape[1]))
    cost = cp.sum(cp.abs(D - D @ A)) + gamma * cp.sum(cp.norm(A, 2, axis=1))
    return CvxpyLayer(cp.Problem(cp.Minimize(cost)), [D], [A])


def theirs(layer, D, _, weights):
    return (layer(D)[0] * weights).sum()


def gradient(loss, D, *rest):
    D = D.clone().requires_grad_()
    return torch.autograd.grad(loss(D, *rest), D)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rival", type=int, default=10, help="problems that cvxpylayers gets")
    rivalled, times = parser.parse_args().rival, ([], [])
    for seed in range(10):
        D, *rest = problem(seed)
        seconds, found = timed(partial(gradient, ours, D, *rest), 3)
        # Half along the gradient, for its length, and half at random, for what it may lack.
        other = torch.randn(D.shape, generator=torch.Generator().manual_seed(seed)).double()
        along = (found / found.norm() + other / other.norm()) / 2**0.5
        slope = (plain(D + STEP * along, *rest) - plain(D - STEP * along, *rest)) / (2 * STEP)
        line = f"{seed}: {seconds:.2f} s, off by {abs((found * along).sum() / slope - 1):.2%}"
        if seed < rivalled:
            loss = partial(theirs, layer_of(tuple(D.shape), rest[0]))
            slow, found = timed(partial(gradient, loss, D, *rest))
            line += f"; cvxpylayers {slow:.0f} s, {abs((found * along).sum() / slope - 1):.2%}"
            times[0].append(seconds), times[1].append(slow)
        print(line, flush=True)
    if rivalled:
        report("forward and back", *map(statistics.median, times), faster=100)


if __name__ == "__main__":
    main()

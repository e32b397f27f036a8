"""`solve` beside CVXPY and the paper's dense ADMM, and one iteration beside its matrix products."""

import argparse
from functools import partial
from itertools import islice

import torch

import torch_rcs
from benchmarks.planted import subspaces
from benchmarks.references import cvxpy_program, objective, paper_admm
from benchmarks.timing import report, timed
from torch_rcs._admm.certificate import scaled_program
from torch_rcs._admm.inplace import iterate
from torch_rcs._admm.solve import solve_quietly
from torch_rcs._admm.step import Settings
from torch_rcs._devices.peers import Peers

RANKS = [5, 1, 5, 1]


def against_cvxpy(ratio):
    """SCS gets the loosest of its tolerances whose answer is within 1e-3 of the optimum."""
    D = subspaces(50, RANKS, 25)[0]
    exact = torch_rcs.solve(D.double(), gamma_ratio=ratio, tol=2e-5)
    ours, _ = timed(lambda: torch_rcs.solve(D, gamma_ratio=ratio, tol=1e-3), 21)
    for eps in (1e-2, 1e-3, 1e-4, 1e-5):
        program = cvxpy_program(D, exact.gamma)
        theirs, _ = timed(partial(program.solve, solver="SCS", eps=eps))
        if program.objective.value <= 1.001 * exact.objective:
            break
    report(f"50 x 100, gamma_ratio {ratio}, SCS at eps {eps:g}", ours, theirs, faster=1000)
    theirs, _ = timed(partial(cvxpy_program(D, exact.gamma).solve, solver="SCS"))
    report(f"50 x 100, gamma_ratio {ratio}, SCS at its defaults", ours, theirs, faster=1000)


def against_paper(ratio):
    """Both stop at the first tenth iteration within 1% of the optimum, found beforehand."""
    D = subspaces(100, RANKS, 100)[0]
    exact = torch_rcs.solve(D.double(), gamma_ratio=ratio, tol=2e-5)
    run = partial(solve_quietly, D, gamma_ratio=ratio)
    goal = 1.01 * exact.objective
    enough = next(n for n in range(10, 5000, 10) if run(max_iterations=n).objective <= goal)
    best, needed = None, 5000
    for mu in (100, 10, 1000, 1, 0.1):
        for count, B in enumerate(islice(paper_admm(D, exact.gamma, mu), needed), 1):
            if count % 10 == 0 and objective(D, B, exact.gamma) <= goal:
                best, needed = mu, count
                break
    theirs, _ = timed(lambda: next(islice(paper_admm(D, exact.gamma, best), needed - 1, None)), 3)
    what = f"100 x 400, gamma_ratio {ratio}, paper's ADMM at mu {best} ({needed} iterations)"
    report(what, timed(partial(run, max_iterations=enough), 21)[0], theirs, faster=50)
    certified, _ = timed(partial(run, tol=1e-2), 21)
    report("  the same, with solve also proving the 1%", certified, theirs, faster=50)


def one_iteration(n=100_000, d=128, m=128):
    data = torch.randn(n, d, generator=torch.Generator().manual_seed(0))
    atoms, square = data[:m].clone(), torch.eye(m)
    S, W, A = torch.zeros(n, d), torch.zeros(n, m), torch.zeros(n, m)
    settings = Settings(500.0, 500.0, 1.5, None, 1.7, 1.7)
    program = scaled_program(data.T, [n], None, None, False, Peers())[0]
    state = S, W, torch.empty(n, d)
    run = partial(iterate, program, atoms, torch.arange(m), state, settings)
    run(5)
    fitted, from_data = torch.zeros(n, d), atoms.T.contiguous()

    def products(height):
        for rows, rows_of_W, out in zip(*(x.split(height) for x in (data, W, fitted)), strict=True):
            torch.mm(rows, from_data, out=A[: len(rows)]).addmm_(rows_of_W, square)
            torch.mm(A[: len(rows)], atoms, out=out)

    ours = timed(partial(run, 10), 5)[0] / 10
    bare = min(timed(partial(products, height), 21)[0] for height in (1024, 4096, n))
    report("one iteration at 128 x 100,000, its three products", ours, bare, at_most=1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratios", type=float, nargs="*", default=[0.25, 0.1])
    for ratio in parser.parse_args().ratios:
        against_cvxpy(ratio)
        against_paper(ratio)
    one_iteration()

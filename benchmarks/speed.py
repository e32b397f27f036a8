"""`select` beside FAISS k-means, which people thin datasets with; and the start of the command."""

import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import torch

from benchmarks.data import load_fashion
from benchmarks.learners import accuracy
from benchmarks.planted import mixture
from benchmarks.rivals import faiss_k_means
from benchmarks.timing import alternately, peak_memory, report, run_parts, timed
from torch_rcs import select

MILLION = 1_000_000


def small(_):
    for n, limit in (2000, 8), (10_000, 2.5):
        x = mixture(n, 256)[0]
        times = alternately(partial(select, x, 100), partial(faiss_k_means, x, 100), 9)
        report(f"{n:,} x 256, k = 100", *times, at_most=limit)


def fashion(folder):
    (x, y), test = load_fashion(folder, "train"), load_fashion(folder, "t10k")
    x, ours, theirs = x.flatten(1), [], []
    times = alternately(
        lambda: ours.append(select(x, 600, seed=len(ours)).indices),
        lambda: theirs.append(faiss_k_means(x, 600, seed=len(theirs))),
        3,
    )
    report("Fashion-MNIST, 60,000 x 784, k = 600", *times, at_most=0.3)
    for name, picks in ("select", ours), ("FAISS", theirs):
        print(f"  accuracy, {name}: {mean(accuracy(x[p], y[p], *test) for p in picks):.1f}")


def _select_from_file(path, k):
    with peak_memory() as memory:
        seconds, chosen = timed(lambda: select(np.load(path, mmap_mode="r"), k))
    return seconds, chosen.indices.numpy(), max(memory)


def _in_a_new_process(path, k):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_select_from_file, path, k).result()


def million(_):
    samples = mixture(MILLION, 128)[0]
    planted = torch.arange(100) * 9973
    samples[planted] = mixture(100, 128, clusters=1, seed=1)[0]
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "samples.npy", samples.half().numpy())
        theirs = timed(partial(faiss_k_means, samples, 1000))[0]
        for k, limit in (1000, 0.5), (0.1, 2), (0.5, 2), (0.7, 2):
            ours, picks, memory = _in_a_new_process(path, k)
            report(f"1,000,000 x 128, k = {k}; FAISS at 1,000", ours, theirs, at_most=limit)
            found = np.isin(picks, planted).sum()
            print(f"  {memory:.2f} GiB, limit 1; {found} picks from a planted group of 100")


def ten_million(_):
    with tempfile.TemporaryDirectory() as folder:
        one, ten = Path(folder) / "one.npy", Path(folder) / "ten.npy"
        file = np.lib.format.open_memmap(ten, "w+", np.float16, (10 * MILLION, 128))
        for part, rows in enumerate(np.split(file, 10)):
            rows[:] = mixture(MILLION, 128, part=part)[0].half().numpy()
        np.save(one, file[:MILLION])
        file.flush()
        before, (ours, _, memory) = _in_a_new_process(one, 1000)[0], _in_a_new_process(ten, 1000)
        after = _in_a_new_process(one, 1000)[0]
    report("10,000,000 and 1,000,000 x 128, k = 1,000", ours, (before + after) / 2, at_most=11)
    print(f"  {memory:.2f} GiB, limit 1.5")


def start(_):
    def run(*arguments):
        return partial(subprocess.run, [sys.executable, *arguments], capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        with (huge := Path(folder) / "huge.csv").open("wb") as file:
            file.truncate(2**31)
        for what, *arguments in (
            ("--help", "--help"),
            ("a wrong option", "select", huge, "--wrong"),
            ("a file past a limit", "select", huge),
        ):
            times = alternately(run("-m", "torch_rcs", *arguments), run("-c", "import torch"), 5)
            report(f"{what}, and import torch", *times, at_most=0.25)


if __name__ == "__main__":
    run_parts(__doc__, small, fashion, million, ten_million, start)

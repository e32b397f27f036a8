"""`select` beside FAISS k-means, which people thin datasets with; and the command on shards."""

import math
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from benchmarks.data import load_fashion
from benchmarks.learners import accuracy
from benchmarks.planted import mixture
from benchmarks.rivals import faiss_k_means
from benchmarks.timing import alternately, peak_memory, report, run_parts, timed
from torch_rcs import select
from torch_rcs._cli import main
from torch_rcs._storage.blocks import host_memory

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


def _in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()


def million(_):
    samples = mixture(MILLION, 128)[0]
    planted = torch.arange(100) * 9973
    samples[planted] = mixture(100, 128, clusters=1, seed=1)[0]
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "samples.npy", samples.half().numpy())
        theirs = timed(partial(faiss_k_means, samples, 1000))[0]
        for k, limit in (1000, 0.5), (0.1, 2), (0.5, 2), (0.7, 2):
            ours, picks, memory = _in_a_new_process(_select_from_file, path, k)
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
        before, (ours, _, memory), after = (
            _in_a_new_process(_select_from_file, path, 1000) for path in (one, ten, one)
        )
    theirs = (before[0] + after[0]) / 2
    report("10,000,000 and 1,000,000 x 128, k = 1,000", ours, theirs, at_most=11)
    print(f"  {memory:.2f} GiB, limit 1.5")


def _write_shard(path, part, rows, width):
    samples, groups = (x.numpy() for x in mixture(rows, width, part=part))
    if path.suffix == ".npy":
        return np.save(path, samples)
    vectors = pa.FixedSizeListArray.from_arrays(samples.ravel(), width)
    table = pa.table({"vector": vectors, "label": groups % 10})
    return pq.write_table(table, path, row_group_size=2**13, compression=None, use_dictionary=False)


def _command(*arguments):
    with peak_memory() as memory:
        seconds, status = timed(partial(main, list(map(str, arguments))))
    assert not status
    return seconds, max(memory)


def shards(_, rows=2**16, width=1536):
    """The command on a tenth more than the machine's memory. It needs twice that on disk."""
    count = math.ceil(1.1 * host_memory() / (4 * rows * width))
    for suffix in (".parquet", ".npy"):
        with tempfile.TemporaryDirectory() as place:
            (folder := Path(place) / "shards").mkdir()
            for part in range(count):
                _write_shard(folder / f"{part}{suffix}", part, rows, width)
            results = ("-o", Path(place) / "out", "--write-picks", Path(place) / f"picks{suffix}")
            seconds, memory = _in_a_new_process(_command, "select", folder, "-k", 1000, *results)
        size = f"{count * rows:,} x {width}, {4 * count * rows * width / 2**30:.1f} GiB"
        print(f"{size} of {suffix}: {seconds:.0f} s, {memory:.2f} GiB", flush=True)


def _python(*arguments):
    return partial(subprocess.run, [sys.executable, *arguments], capture_output=True)


def start(_):
    with tempfile.TemporaryDirectory() as folder:
        with (huge := Path(folder) / "huge.csv").open("wb") as file:
            file.truncate(2**31)
        for what, *arguments in (
            ("--help", "--help"),
            ("a wrong option", "select", huge, "--wrong"),
            ("a file past a limit", "select", huge),
        ):
            times = alternately(
                _python("-m", "torch_rcs", *arguments), _python("-c", "import torch"), 5
            )
            report(f"{what}, and import torch", *times, at_most=0.25)


def again(_):
    """The command on the photographs in ./flowers, whose features the first run has cached."""
    if not Path("flowers").is_dir():
        return print("a second run: skipped, as there is no folder ./flowers")
    with tempfile.TemporaryDirectory() as folder:
        words = "select", "flowers", "-k", "50", "-o", folder, "--overwrite"
        (command := _python("-m", "torch_rcs", *words))().check_returncode()
        times = alternately(command, _python("-c", "import torch"), 5)
        report("a second run, and import torch", *times, at_most=3)


if __name__ == "__main__":
    run_parts(__doc__, small, fashion, million, ten_million, shards, start, again)

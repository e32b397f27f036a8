"""Wall-clock time, memory, and lines that set a ratio beside its target."""

import argparse
import statistics
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.data import FASHION


def timed(function, repeats=1):
    """Return the median seconds of `function()` and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def alternately(ours, theirs, repeats):
    """The median seconds of both, run in turn. A pause lets the other's threads stop spinning."""
    seconds = [], []
    for _ in range(repeats):
        for function, times in zip((ours, theirs), seconds, strict=True):
            time.sleep(0.3)
            times.append(timed(function)[0])
    return tuple(map(statistics.median, seconds))


@contextmanager
def peak_memory():
    """Yield a list that fills with the growth, in GiB, of memory that no file backs (Linux)."""

    def anonymous():
        return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 2**20

    def watch():
        while not done.wait(0.02):
            seen.append(anonymous() - before)

    seen, before, done = [0], anonymous(), threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield seen
    finally:
        done.set()


def run_parts(description, *parts):
    """Run those that the command line names; each takes the folder of Fashion-MNIST."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=named, help=f"any of {', '.join(named)}")
    parser.add_argument("--fashion", default=FASHION, help="folder of the four original files")
    args = parser.parse_args()
    for name in args.parts:
        named[name](args.fashion)


def report(what, ours, theirs, faster=None, at_most=None):
    """Print two times, and their ratio against `faster` (a speed-up) or `at_most` (a slowdown)."""
    if faster is not None:
        ratio, goal, met = theirs / ours, f"as fast, target {faster}", theirs / ours >= faster
    else:
        ratio, goal, met = ours / theirs, f"the time, limit {at_most}", ours / theirs <= at_most
    verdict = "met" if met else "MISSED"
    print(f"{what}: {ours:.3g} s and {theirs:.3g} s, {ratio:.2f} x {goal}: {verdict}", flush=True)

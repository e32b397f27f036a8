"""Seconds and memory to read each kind of input, in this checkout over those in another.

Each run is a process of its own. The files have 20,000 rows, and ten times as many.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.planted import sentences

# The reader is private, so the command runs until it would screen. So does `select` on a frame.
CHILD = """
import json, sys, time
import pandas as pd, pyarrow.parquet, torch_rcs
import torch_rcs._curation.scale as scale
from torch_rcs._cli import main, select

def stop(*_, **__):
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    print(json.dumps([time.perf_counter() - start, peak]), flush=True)
    raise SystemExit

path, way, start = *sys.argv[1:], time.perf_counter()
scale.survey = stop
if way == "file":
    main(["select", path, "-k", "5", "-o", path + "-out", "--embed", "none"])
frame = pd.read_parquet(path)
start = time.perf_counter()
torch_rcs.select(frame, 5, "label")
"""


def write_inputs(folder, n):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 20)).round(4) * np.arange(1, 21)).add_prefix("m")
    table = table.assign(
        id=[f"r{at}" for at in range(n)],
        colour=rng.choice(["red", "green", "blue"], n),
        count=rng.integers(0, 50, n),
        label=rng.integers(0, 5, n),
    )
    texts = [f"{text} {at}" for at, text in enumerate(rng.choice(sentences(50)[0], n))]
    vectors = list(rng.normal(size=(n, 256)).astype("f4"))
    embedded = table[["id", "label"]].assign(text=texts, embedding=vectors)
    table.to_csv(folder / "table.csv", index=False)
    table.to_json(folder / "table.jsonl", orient="records", lines=True)
    table.to_parquet(folder / "table.parquet")
    embedded.to_parquet(folder / "embeddings.parquet")
    embedded.to_feather(folder / "embeddings.arrow")
    (folder / "shards").mkdir()
    for part in range(10):
        embedded[part::10].to_parquet(folder / "shards" / f"{part}.parquet", index=False)


def measure(checkout, path, way):
    done = subprocess.run(
        [sys.executable, "-c", CHILD, path, way], cwd=checkout, capture_output=True, text=True
    )
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another commit")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for n in 20_000, 200_000:
        with tempfile.TemporaryDirectory() as name:
            write_inputs(folder := Path(name), n)
            cases = [(path, "file") for path in sorted(folder.iterdir())]
            for case in cases + [(path, "frame") for path in sorted(folder.glob("*.parquet"))]:
                checkouts = Path(__file__).parents[1], args.other
                runs = [[measure(x, *case) for x in checkouts] for _ in range(args.repeats)]
                ours, theirs = np.min(runs, 0)
                seconds, memory = ours / theirs
                title = f"{n:8,} rows, {case[0].name:18} as a {case[1]:5}"
                print(f"{title} {ours[0]:6.2f} s: time {seconds:.2f}, memory {memory:.2f}")

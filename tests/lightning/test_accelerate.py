"""Under accelerate and the Hugging Face Trainer, in one process and in two on loopback."""

import json
import os
import subprocess
import sys
from itertools import chain
from pathlib import Path

import pytest

pytestmark = pytest.mark.xdist_group("accelerate")
K, BATCHES = 44, 6  # of an epoch of the Trainer, which takes two for a step


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """By the number of ranks, each one's results."""
    folder = tmp_path_factory.mktemp("accelerate")
    shared = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    places = [{}, *(shared | {"RANK": x, "LOCAL_RANK": x} for x in "01")]
    with (folder / "log").open("w") as log:
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "tests.lightning.accelerate_rank", folder],
                cwd=Path(__file__).parents[2],
                env=os.environ | {"OMP_NUM_THREADS": "1"} | place,
                stdout=log,
                stderr=log,
            )
            for place in places
        ]
        try:
            codes = [process.wait(timeout=300) for process in processes]
        finally:
            for process in processes:
                process.kill()
                process.wait()
    assert codes == [0, 0, 0], (folder / "log").read_text()[-4000:]
    return {
        n: [json.loads((folder / f"{n}-{rank}.json").read_text()) for rank in range(n)]
        for n in (1, 2)
    }


def samples(results, name, batches=slice(None)):
    return set(chain(*(batch for rank in results for batch in rank[name]["seen"][batches])))


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_trainer_trains_on_k_samples_an_epoch(runs, ranks):
    epochs = [slice(at, at + BATCHES) for at in range(0, 3 * BATCHES, BATCHES)]
    seen = [samples(runs[ranks], "null", epoch) for epoch in epochs]
    assert [len(each) for each in seen] == [K] * 3
    assert not seen[0] & seen[1]


def test_two_ranks_take_the_batches_of_one(runs):
    for at in range(BATCHES - 1):
        batch = slice(at, at + 1)
        assert samples(runs[2], "null", batch) == samples(runs[1], "null", batch)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("step", [3, 4], ids=["between epochs", "within one"])
def test_a_resumed_trainer_ends_where_an_unbroken_one_does(runs, ranks, step):
    for rank in runs[ranks]:
        assert rank[str(step)]["seen"] == rank["null"]["seen"][2 * step :]
        assert rank[str(step)]["weight"] == pytest.approx(rank["null"]["weight"])


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", ["plain", "workers", "drop_last", "split", "uneven", "fixed"])
def test_a_prepared_loader_covers_the_epoch_and_each_loss_finds_its_sample(runs, ranks, name):
    seen = samples(runs[ranks], name)
    assert len(seen) == (K - K % (8 * ranks) if name == "drop_last" else K)
    for result in (rank[name] for rank in runs[ranks]):
        assert len(result["seen"]) == result["batches"]
        if name != "fixed":
            assert {at: x for at, x in enumerate(result["last"]) if x >= 0} == {x: x for x in seen}

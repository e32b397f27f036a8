"""Two real processes under DDP, with gloo on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.lightning.rig import EVERYTHING, K, N, Observer, make_data
from torch_rcs.lightning import ExemplarSampler

pytestmark = pytest.mark.xdist_group("ddp")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """Each rank's results. One launch serves all the tests, as starting up is most of the cost."""
    folder = tmp_path_factory.mktemp("ddp")
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": "0",  # unused: the ranks meet through a file
        "OMP_NUM_THREADS": "1",
    }
    with (folder / "log").open("w") as log:
        processes = [
            subprocess.Popen(
                [sys.executable, "-m", "tests.lightning.ddp_rank", folder],
                cwd=Path(__file__).parents[2],
                env=environment | {"LOCAL_RANK": str(rank)},
                stdout=log,
                stderr=log,
            )
            for rank in range(2)
        ]
        try:
            codes = [process.wait(timeout=600) for process in processes]
        finally:
            for process in processes:
                process.kill()
                process.wait()
    assert codes == [0, 0], (folder / "log").read_text()
    results = [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]
    return {name: (results[0][name], results[1][name]) for name in results[0]}


def seen_by_both(first, second):
    return [sorted(first["seen"][epoch] + second["seen"][epoch]) for epoch in first["seen"]]


def test_ranks_split_one_subset_of_the_raw_samples(ranks):
    first, second = ranks["raw"]
    assert seen_by_both(first, second) == [first["expected"]]
    assert len(first["seen"][0]) == len(second["seen"][0]) == K // 2


def test_the_log_counts_the_flagged_samples_of_all_ranks(ranks):
    first, second = ranks["raw"]
    flagged = set(first["mislabelled"]) | set(second["mislabelled"])
    assert {3, 45} <= flagged
    assert first["logs"][0]["mislabelled"] == len(flagged)
    assert first["logs"][0]["size"] == K


def test_ranks_share_the_embedding_and_agree_on_each_subset(ranks):
    first, second = ranks["reselecting"]
    assert first["embedded"] == EVERYTHING[: N // 2] * 2
    assert second["embedded"] == EVERYTHING[N // 2 :] * 2
    assert first["expected"][0] != first["expected"][1]
    assert seen_by_both(first, second) == [EVERYTHING, *first["expected"]]
    assert first["validated"] == second["validated"] == [(0, N // 2), (1, K // 2), (2, K // 2)]


def test_ranks_resume_with_the_same_subsets(ranks):
    assert seen_by_both(*ranks["resumed"]) == seen_by_both(*ranks["reselecting"])[1:]
    assert len(ranks["resumed"][0]["embedded"]) == N // 2


def test_ranks_embed_with_the_same_batch_norm_statistics(ranks):
    first, second = ranks["batch_norm"]
    assert any(first)
    assert first == second


@pytest.mark.parametrize("scenario", ["failing_embed", "failing_dataset"])
def test_an_error_on_one_rank_stops_both(ranks, scenario):
    first, second = ranks[scenario]
    assert "rank 1 failed" in first
    assert "sample 50 is unreadable" in first
    assert "sample 50 is unreadable" in second


def test_ranks_with_different_seeds_are_an_error(ranks):
    for error in ranks["different_seeds"]:
        assert "all ranks must agree on seed" in error


def test_a_batch_sampler_keeps_the_subset(ranks):
    first, second = ranks["fixed_through_a_batch_sampler"]
    assert seen_by_both(first, second) == [EVERYTHING, first["expected"]]


def test_ranks_that_would_train_on_the_same_batches_are_warned(ranks):
    for found in ranks["warned"]:
        assert ["same batches" in warning for warning in found["unsplit"]] == [True]
        assert found["split"] == []


def test_two_ranks_redraw_as_one_process_with_twice_the_batch(ranks):
    sampler = ExemplarSampler(make_data(), 16, redraw=True)
    batches = (batch for _ in range(8) for batch in torch.tensor(list(sampler)).split(4))
    for batch, first, second in zip(batches, *ranks["redrawn_by_trainer"], strict=True):
        assert (first[0], second[0]) == (batch[::2].tolist(), batch[1::2].tolist())
        scalar = sampler.observe(Observer.loss_of(batch)).item()
        assert (first[1] + second[1]) / 2 == pytest.approx(scalar, abs=1e-3)


@pytest.mark.parametrize("way", ["through_a_batch_sampler", "by_index", "by_fabric"])
def test_every_kind_of_loop_redraws_alike(ranks, way):
    assert ranks[f"redrawn_{way}"] == ranks["redrawn_by_trainer"]


def test_ranks_resume_a_redrawn_epoch_from_rank_zeros_checkpoint(ranks):
    for rest, whole in zip(ranks["redrawn_and_resumed"], ranks["redrawn_by_trainer"], strict=True):
        assert rest == whole[18:]


def test_ranks_agree_despite_an_odd_k_other_seeds_and_features_on_one(ranks):
    first, second = ranks["redrawn_unevenly"]
    assert first[0] == second[0] == 8
    assert [len({*a, *b}) for a, b in zip(first[1], second[1], strict=True)] == [15] * 3
    assert first[2] == second[2] != []

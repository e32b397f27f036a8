"""Two gloo processes on loopback run every case once; the tests read what each rank got."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from benchmarks.planted import blobs, sentences, subspaces
from tests.sizes import route
from torch_rcs import select, solve

SPLITS = {"uneven": 70, "first empty": 0, "second empty": 10**6}
PROGRAMS = {"plain": {}, "outliers": {"lam": 4.0}, "atoms": {"atoms": list(range(0, 200, 7))}}
TAGS = [["a", "b"][at % 2 :] + [str(at)] * (at in (20, 280)) for at in range(300)]


def matrix():
    return subspaces(30, [2, 1, 2, 1], 50)[0]


def by_class():
    """Sorted by class, so that the first shard lacks most classes."""
    samples, labels = blobs()
    samples[11] *= -1
    order = labels.argsort(stable=True)
    return samples[order], labels[order]


def signals():
    generator, labels = torch.Generator().manual_seed(1), by_class()[1]
    odds = (3 * torch.eye(6)[labels] + torch.randn(300, 6, generator=generator)).softmax(1)
    return {"quality": torch.rand(300, generator=generator), "probabilities": odds}


def cases(rank, group):
    def shard(values, cut):
        return values[cut:] if rank else values[:cut]

    samples, labels = by_class()
    for split, cut in SPLITS.items():
        for program, options in PROGRAMS.items():
            fit = solve(shard(matrix().T, cut).T, tol=1e-4, group=group, **options)
            warm = solve(shard(matrix().T, cut).T, warm_start=fit, group=group, **options)
            yield (split, program), (fit.columns, fit.coefficients, fit.objective, warm.iterations)
        for labelled in (False, True):
            mine = shard(labels, cut) if labelled else None
            chosen = select(shard(samples, cut), 12, mine, extend=[299], exclude=[0], group=group)
            yield (
                (split, labelled),
                (chosen.indices, chosen.weights, chosen.assignments, chosen.outliers),
            )

        texts = sentences(10)[0] * 2
        chosen = select(shard(texts, cut // 2), 3, group=group)
        yield (split, "copies"), (chosen.duplicates, chosen.clean, chosen.score(texts).duplicates)

        known = {name: shard(values, cut) for name, values in signals().items()}
        chosen = select(shard(samples, cut), 12, shard(labels, cut), **known, group=group)
        tagged = select(shard(samples, cut), 4, shard(TAGS, cut), group=group)
        yield (split, "signals"), (chosen.indices, chosen.label_scores, tagged.indices)

    mine, broken = shard(samples, 70), shard(samples, 70).clone()
    broken[5, 0] = torch.inf if rank else 0
    for name, call in {
        "infinity": lambda: select(broken, 5, group=group),
        "labels": lambda: select(mine, 5, shard(labels, 70 + rank), group=group),
        "some labels": lambda: select(mine, 5, shard(labels, 70) if rank else None, group=group),
        "shape": lambda: select(mine[:, rank:], 5, group=group),
        "agree on k": lambda: select(mine, 5 + rank, group=group),
        "D holds": lambda: solve(broken.T, group=group),
        "agree on rows": lambda: solve(mine.T[rank:], group=group),
    }.items():
        with pytest.raises(ValueError, match=name.split()[-1]) as error:
            call()
        yield name, str(error.value)

    route("small pool").start()
    large = blobs(6, 1000)[0]
    large[-10:] = blobs(1, 10, seed=1)[0]
    chosen = select(shard(large, 1000), 14, group=group)
    yield "sketched", (chosen.indices, chosen.weights)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "OMP_NUM_THREADS": "1",
        "TORCH_RCS_CACHE": str(folder),
    }
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    workers = [
        subprocess.Popen([sys.executable, __file__, str(rank), folder], env=environment)
        for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


pytestmark = pytest.mark.xdist_group("distributed")


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("split", SPLITS)
def test_solve_reaches_the_objective_of_one_process(ranks, split, program):
    first, second = (rank[split, program] for rank in ranks)
    alone = solve(matrix(), tol=1e-4, **PROGRAMS[program])
    assert torch.equal(first[0], second[0])
    assert first[2] == second[2] == pytest.approx(alone.objective, rel=1e-4)
    assert first[3] <= 10
    fitted = matrix()[:, first[0]] @ torch.cat([first[1], second[1]], 1)
    expected = matrix()[:, alone.columns] @ alone.coefficients
    assert (fitted - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("split", SPLITS)
def test_select_gives_every_rank_the_picks_of_one_process(ranks, split, labelled):
    first, second = (rank[split, labelled] for rank in ranks)
    samples, labels = by_class()
    alone = select(samples, 12, labels if labelled else None, extend=[299], exclude=[0])
    assert first[0].tolist() == second[0].tolist() == alone.indices.tolist()
    assert first[1].tolist() == second[1].tolist() == alone.weights.tolist()
    assert torch.equal(torch.cat([first[2], second[2]]), alone.assignments)
    assert torch.cat([first[3], second[3]]).tolist() == alone.outliers.tolist() == [251]


@pytest.mark.parametrize("split", SPLITS)
def test_copies_are_found_across_ranks(ranks, split):
    first, second = (rank[split, "copies"] for rank in ranks)
    assert torch.cat([first[0], second[0]]).tolist() == [-1] * 30 + list(range(30))
    assert torch.cat([first[1], second[1]]).tolist() == list(range(30))
    assert first[2].tolist() == second[2].tolist() == list(range(30)) * 2


@pytest.mark.parametrize("split", SPLITS)
def test_quality_probabilities_and_tags_work_as_in_one_process(ranks, split):
    first, second = (rank[split, "signals"] for rank in ranks)
    alone = select(by_class()[0], 12, by_class()[1], **signals())
    assert first[0].tolist() == second[0].tolist() == alone.indices.tolist()
    torch.testing.assert_close(torch.cat([first[1], second[1]]), alone.label_scores)
    assert {20, 280} <= {*first[2].tolist()} == {*second[2].tolist()}


def test_the_sketched_route_finds_a_rare_group_on_one_rank(ranks):
    (picks, weights), (other, _) = (rank["sketched"] for rank in ranks)
    assert torch.equal(picks, other)
    assert weights[picks >= 5990].sum() == 10
    assert weights.sum() == 6000


@pytest.mark.parametrize("case", ["infinity", "labels", "D holds"])
def test_bad_input_on_one_rank_raises_on_all_and_names_the_rank(ranks, case):
    assert ranks[0][case].startswith("rank 1 failed")
    assert ranks[1][case] in ranks[0][case]


@pytest.mark.parametrize("case", ["some labels", "shape", "agree on k", "agree on rows"])
def test_ranks_that_disagree_all_raise(ranks, case):
    assert ranks[0][case] == ranks[1][case]


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    store, timeout = (folder / "store").as_uri(), timedelta(seconds=120)
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    torch.save(dict(cases(rank, dist.group.WORLD)), folder / f"{rank}.pt")
    dist.destroy_process_group()

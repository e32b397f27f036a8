"""Small versions of the paper's synthetic experiments, run through the examples themselves."""

import json

import av
import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.planted import subspaces
from examples.paper import drivers, pictures, programs, rivals
from examples.paper.__main__ import main


def test_uniform_sampling_needs_far_more_columns_than_algorithm_1(tmp_path):
    results = drivers.uniform_rank(tmp_path, rows=60, count=10, seeds=3)
    assert results["Algorithm 1: lowest rank"] == 10
    assert 5 * results["Algorithm 1: columns"] < results["uniform: columns for full rank"]
    assert results["uniform: columns for full rank"] < results["bound of Lemma 1"]


def test_every_cluster_gets_as_many_picks_as_its_rank(tmp_path):
    results = programs.clusters(tmp_path)
    assert results["solve"]["rank"] == sum(programs.RANKS)
    assert sum(results["solve"]["picks per cluster"]) < 60


def test_unexplained_columns_stand_out_in_the_residual(tmp_path):
    assert programs.residual(tmp_path)["unexplained among the 20 largest"] == 20


def test_algorithm_1_finds_every_line_in_two_rounds(tmp_path):
    results = drivers.algorithm1(tmp_path, rows=200, count=20, seeds=3)
    assert results["lowest rank"][1:] == [20, 20]
    assert max(results["mean columns"]) <= 255 * 20 / 60


def test_the_sketch_gives_the_subspace_that_random_columns_miss(tmp_path):
    results = drivers.subspace(tmp_path, rows=400, count=20, seeds=1, budgets=[200])
    assert results["columns"]["worst"] <= 100
    assert results["subspace error"]["worst"] <= 0.02 < results["uniform, 200"]["mean"]
    assert results["low-rank error, refined"]["worst"] <= 1e-3


def test_algorithm_2_reaches_full_rank_on_both_sides(tmp_path):
    results = drivers.algorithm2(tmp_path, rows=400, count=12, seeds=3)
    assert results.pop("rank of 3 x rank random rows") < 10
    lowest = [side["lowest"][-1] for case in results.values() for side in case.values()]
    assert lowest == [12] * 4


def test_outliers_are_not_picked(tmp_path):
    results = programs.outliers(tmp_path, seeds=1, counts=[100])
    for case in "50 outliers, 1% corruption", "100 outliers", "100 outliers, 1% corruption":
        assert results[case]["solve"] == {"outliers picked": 0, "spanned": 1}
    for case in results.values():
        assert case["sample_columns"] == {"outliers picked": 0, "spanned": 1}


def test_exemplars_recover_the_planted_subspaces(tmp_path):
    assert all(own["worst"] > 0.95 for own in programs.clustering(tmp_path, seeds=1).values())


@pytest.mark.parametrize("name", ["smrs", "l21"])
def test_the_rivals_solve_their_own_programs(name):
    D = subspaces(8, [2, 1], [9, 6], 0.05)[0].double().numpy()
    A, gram = cp.Variable((15, 15)), D.T @ D
    penalty, constraints = cp.sum(cp.norm(A, 2, axis=1)), []
    if name == "smrs":
        lam = np.linalg.norm(gram - gram.mean(1, keepdims=True), axis=1).max() / 5
        objective, constraints = cp.sum_squares(D - D @ A) / 2 + lam * penalty, [cp.sum(A, 0) == 1]
    else:
        gamma = np.linalg.norm(gram / np.linalg.norm(D, axis=0), axis=1).max() / 4
        objective = cp.sum(cp.norm(D - D @ A, 2, axis=0)) + gamma * penalty
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    scores = getattr(rivals, name)(torch.tensor(D), iterations=500)
    assert np.allclose(scores, np.linalg.norm(A.value, axis=1), atol=0.03)


def test_the_background_experiment_removes_a_passer_by(tmp_path):
    scene = np.add.outer(np.arange(48), np.arange(64)).astype(np.uint8) + 100
    with av.open(str(tmp_path / "camera.avi"), "w") as container:
        stream = container.add_stream("ffv1", width=64, height=48, pix_fmt="gray")
        for time in range(30):
            frame = scene.copy()
            frame[20:28, 2 * time : 2 * time + 4] = 0
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="gray")))
        container.mux(stream.encode())
    results = pictures.background(tmp_path, tmp_path / "camera.avi")
    assert results["rank"] == 1
    assert results["share over 20 levels from it"] == 0


def test_the_command_saves_a_figure_and_its_numbers(tmp_path):
    main(["residual", "-o", str(tmp_path / "new")])
    assert (tmp_path / "new/residual.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "new/residual.json").read_text())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["typo"], "typo"), (["faces"], "--data"), (["video", "--data", "nowhere"], "bbb.mp4")],
)
def test_the_command_says_what_it_lacks(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err.splitlines()[-1]

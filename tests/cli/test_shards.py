"""Folders of shards that are not held in memory, alone and under torchrun."""

import json
import os
import socket
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from benchmarks.planted import blobs, scenes, sentences
from tests.text.made import chat, phrases
from torch_rcs import Selection
from torch_rcs._input.reading import Options, read

X, Y = (values.numpy() for values in blobs(4, 60, 40))
X[[7, 200]] = np.random.default_rng(0).normal(size=(2, 40))
Y[[9, 210]] = (Y[[9, 210]] + 1) % 4
X[230] = X[2]
Y[230] = Y[2]
IDS = [f"item {at}" for at in range(240)]
CUTS = {"part-1": slice(0, 100), "part-2": slice(100, 100), "part-10": slice(100, 240)}


def write_parquet(folder, **columns):
    folder.mkdir()
    table = pa.table(columns or {"id": IDS, "vector": list(X), "label": Y})
    for name, rows in CUTS.items():
        pq.write_table(table[rows], folder / f"{name}.parquet", row_group_size=64)
    return table


def write_npy(folder):
    folder.mkdir()
    for name, rows in CUTS.items():
        np.save(folder / f"{name}.npy", X[rows])
        np.save(folder / f"labels-{name}.npy", Y[rows])


@pytest.fixture
def _never_held(take_route):
    take_route("shards in pieces")


@pytest.mark.usefixtures("no_report")
def test_npy_shards_give_the_result_of_one_file(run, tmp_path):
    write_npy(tmp_path / "shards")
    np.savez("one.npz", samples=X, labels=Y)
    for name, more in ("shards", ["--write-picks", "picks.npy"]), ("one.npz", []):
        assert run("select", name, "-k", 8, "-o", f"{name}-out", *more)[0] == 0
    for name in ("selection.csv", "outliers.csv", "doubtful_labels.csv", "duplicates.csv"):
        assert Path("shards-out", name).read_text() == Path("one.npz-out", name).read_text()
    assert (np.load("picks.npy") == X[Selection.load("shards-out/selection.npz").indices]).all()
    assert run("decompose", "shards", "--rank", 4)[0] == 0


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("part-3", X[:, 1:], r"part-1.npy has samples of shape \(40,\) and part-3.npy of \(39,\)"),
        ("part-3", X[:5], "240 labels for 245 samples"),
        ("part-3", np.array([{}]), "part-3.npy holds pickled"),
    ],
)
def test_npy_shards_that_do_not_fit_are_named(tmp_path, name, values, message):
    write_npy(tmp_path / "shards")
    np.save(tmp_path / "shards" / name, values)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "shards", Options())


@pytest.mark.usefixtures("_never_held", "no_report")
def test_parquet_shards_are_read_and_written_piece_by_piece(run, tmp_path):
    table = write_parquet(tmp_path / "shards")
    source = read(tmp_path / "shards", Options())
    assert isinstance(source.samples, np.memmap)
    assert (source.samples == X).all()
    assert (source.labels, source.names) == ([str(label) for label in Y], IDS)
    targets = ("--write-picks", "picks.parquet", "--write-clean", "clean.parquet")
    assert run("select", "shards", "-k", 30, "-o", "out", *targets)[0] == 0
    chosen = Selection.load("out/selection.npz")
    for name, rows in ("picks", chosen.indices), ("clean", chosen.clean):
        assert pq.read_table(f"{name}.parquet").to_pylist() == table.take(rows.numpy()).to_pylist()


@pytest.mark.usefixtures("_never_held")
def test_every_piece_gets_the_levels_and_scales_of_the_sample(tmp_path):
    colours = np.array(["red", "green", "blue"])[np.r_[np.arange(200) % 3, [0] * 40]]
    write_parquet(tmp_path / "shards", size=1000 * X[:, 0], weight=X[:, 1], colour=colours)
    source = read(tmp_path / "shards", Options())
    expected = pd.get_dummies(pd.DataFrame({"colour": colours}), prefix_sep="=", dtype=float)
    expected = expected.assign(size=1000 * X[:, 0], weight=X[:, 1])[source.schema.columns]
    assert len(source.schema.columns) == 5
    np.testing.assert_allclose(source.schema.in_units(source.samples), expected, atol=1e-3)


@pytest.mark.usefixtures("_never_held")
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"vector": list(X[:, 1:])}, "part-11.parquet, row 0, column vector: 39 numbers"),
        ({"vector": list(X), "more": Y}, "part-11.parquet has other columns"),
    ],
)
def test_a_parquet_shard_outside_the_sample_is_checked_too(tmp_path, columns, message):
    write_parquet(tmp_path / "shards")
    pq.write_table(pa.table(columns), tmp_path / "shards" / "part-11.parquet")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "shards", Options())


KINDS = pd.Series(["u", "v"] * 120)
FIRST_AND_LAST = {
    "a category, then text": (KINDS.astype("category"), KINDS),
    "text, then a category": (KINDS, KINDS.astype("category")),
    "more levels": (KINDS.astype("category"), pd.Series(IDS, dtype="category")),
    "other levels": (pd.Categorical(IDS[:120] * 2), pd.Categorical(IDS[120:] * 2)),
    "levels in order, then not": (pd.Categorical(KINDS, ordered=True), pd.Categorical(KINDS)),
    "whole numbers, then fractions": (Y, Y + 0.5),
    "single, then double precision": (X[:, 0], np.arange(240) / 7),
    "nothing, then text": ([None] * 240, KINDS),
}


@pytest.mark.usefixtures("_never_held", "no_report")
@pytest.mark.parametrize("held", ["shards on disk", "shards held"])
@pytest.mark.parametrize("case", FIRST_AND_LAST)
def test_shards_may_differ_in_the_ways_that_pandas_writes_them(run, take_route, case, held):
    take_route(held)
    first, last = (pd.DataFrame({"vector": list(X), "other": x}) for x in FIRST_AND_LAST[case])
    Path("shards").mkdir()
    frames = [first[:20], first[20:40], first[40:60], last.iloc[[60, 61, *range(70, 240)]]]
    for number, frame in enumerate(frames):
        frame.to_parquet(f"shards/{number}.parquet")
    assert run("select", "shards", "-k", 0.5, "-o", "out", "--write-picks", "picks.parquet")[0] == 0
    cells = [cell for frame in frames for cell in frame["other"].tolist()]
    picks = Selection.load("out/selection.npz").indices.tolist()
    assert pq.read_table("picks.parquet")["other"].to_pylist() == [cells[at] for at in picks]
    assert len(pd.read_parquet("picks.parquet")) == len(picks)


@pytest.mark.usefixtures("_never_held")
def test_shards_of_tensors_are_read_beside_an_empty_one_of_other_types(tmp_path):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(-1, 5, 8))
    write_parquet(tmp_path / "shards", vector=tensors, label=Y)
    pd.DataFrame({"vector": [], "label": []}).to_parquet(tmp_path / "shards/part-2.parquet")
    source = read(tmp_path / "shards", Options())
    assert (source.samples == X.reshape(-1, 5, 8)).all()


@pytest.mark.usefixtures("_never_held")
def test_a_piece_of_nulls_is_missing_and_a_late_category_is_warned_of(tmp_path):
    write_parquet(tmp_path / "nulls", vector=[*X[:228], *[None] * 12])
    assert np.isnan(read(tmp_path / "nulls", Options()).samples).all(1).sum() == 12
    write_parquet(tmp_path / "late", size=X[:, 0], kind=["u", "v"] * 110 + ["w"] * 20)
    with pytest.warns(UserWarning, match="column kind has values"):
        read(tmp_path / "late", Options())


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("held", ["shards on disk", "shards held"])
def test_a_partitioned_table_keeps_its_column_and_leaves_the_rest(run, take_route, tmp_path, held):
    take_route(held)
    names = np.array(["a b", "c/d", "e", "f"])[Y]
    frame = pd.DataFrame({"id": IDS, "vector": list(X), "label": names})
    frame.to_parquet("shards", partition_cols=["label"])
    Path("shards/_delta_log").mkdir()
    pq.write_table(pa.table({"txn": [1]}), "shards/_delta_log/0.checkpoint.parquet")
    Image.new("L", (9, 9)).save("shards/banner.png")
    source = read(tmp_path / "shards", Options())
    assert sorted(zip(source.names, source.labels, strict=True)) == sorted(
        zip(IDS, names, strict=True)
    )
    assert run("select", "shards", "-k", 8, "--write-picks", "picks.parquet")[0] == 0
    picks = pd.read_parquet("picks.parquet")
    assert list(picks.label) == list(frame.set_index("id").label[picks.id])


def test_npy_shards_may_have_one_hot_labels_and_ids_beside_them(tmp_path):
    write_npy(tmp_path / "shards")
    for name, rows in CUTS.items():
        np.save(tmp_path / f"shards/labels-{name}.npy", np.eye(4)[Y[rows]])
        np.save(tmp_path / f"shards/ids-{name}.npy", np.arange(240)[rows, None])
    source = read(tmp_path / "shards", Options())
    assert (source.samples[:] == X).all()
    assert source.labels == [str(label) for label in Y]


def test_a_csv_shard_without_rows_is_passed_over(tmp_path):
    for name, rows in CUTS.items():
        pd.DataFrame(X[rows, :3], columns=list("abc")).to_csv(tmp_path / f"{name}.csv", index=False)
    source = read(tmp_path, Options(standardise=False))
    np.testing.assert_allclose(source.samples, X[:, :3], rtol=1e-6)
    assert "Without rows: part-2.csv." in source.notes


def torchrun(folder, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = [sys.executable, "-m", *launcher.split(), "-m", "torch_rcs", "select", *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )


@pytest.mark.parametrize(("write", "suffix"), [(write_npy, "npy"), (write_parquet, "parquet")])
def test_two_ranks_write_one_result(tmp_path, write, suffix):
    write(tmp_path / "shards")
    done = torchrun(tmp_path, "shards", "-k", "8", "--json", "--write-clean", f"clean.{suffix}")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert "Split between 2 ranks." in summary["notes"]
    assert {row["index"] for row in summary["outliers"]} == {7, 200}
    doubted = {row["index"]: row["suggested_label"] for row in summary["doubtful_labels"]}
    assert doubted == {at: str((Y[at] - 1) % 4) for at in (9, 210)}
    assert sorted(row["label"] for row in summary["picks"]) == list("00112233")
    assert sorted(os.listdir(tmp_path)) == [f"clean.{suffix}", "shards", "torch-rcs-shards"]
    assert Selection.load(tmp_path / "torch-rcs-shards/selection.npz").duplicates[230] == 2
    clean = read(tmp_path / f"clean.{suffix}", Options()).samples
    assert (clean == np.delete(X, [7, 9, 200, 210, 230], 0)).all()


def test_the_report_quotes_texts_that_another_rank_holds(tmp_path):
    texts, topics = sentences(20)
    (tmp_path / "shards").mkdir()
    pq.write_table(pa.table({"text": texts, "label": topics}), tmp_path / "shards/only.parquet")
    done = torchrun(tmp_path, "shards", "-k", "3", "--json", "-o", "out")
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "out/report.html").read_text()
    assert all(texts[row["index"]] in page for row in json.loads(done.stdout)["picks"])


def test_two_ranks_apply_decisions_and_find_leaks(tmp_path, rows):
    write_parquet(tmp_path / "shards")
    np.save(tmp_path / "test.npy", X[[20, 220]])
    (tmp_path / "d.csv").write_text(
        f"index,decision,label\n200,keep\n5,drop\n210,relabel,{(Y[210] - 1) % 4}"
    )
    words = "shards -k 8 -o out --decisions d.csv --against test.npy --write-clean clean.parquet"
    done = torchrun(tmp_path, *words.split())
    assert done.returncode == 0, done.stderr
    leaks = {(row["index"], row["other"]) for row in rows(tmp_path / "out/leaks.csv")}
    assert leaks == {("20", "0"), ("220", "1")}
    clean, gone = read(tmp_path / "clean.parquet", Options()), [5, 7, 9, 20, 220, 230]
    assert (clean.samples == np.delete(X, gone, 0)).all()
    assert clean.labels[210 - 4] == str((Y[210] - 1) % 4)


def test_two_ranks_curate_chats(tmp_path, rows):
    questions, answers = phrases(240, 15), phrases(240, 20, 1)
    answers[130], quality = "", np.random.default_rng(0).random(240)
    messages = list(map(chat, questions, answers))
    write_parquet(tmp_path / "shards", messages=messages, score=quality)
    pd.DataFrame({"problem": [questions[3], questions[201]]}).to_csv(tmp_path / "test.csv")
    words = "shards -k 20 -o out --quality score --against test.csv --embed wordllama"
    done = torchrun(tmp_path, *words.split())
    assert done.returncode == 0, done.stderr
    leaks, bad, picks = (
        [int(row["index"]) for row in rows(tmp_path / "out" / f"{name}.csv")]
        for name in ("leaks", "bad_texts", "selection")
    )
    assert (sorted(leaks), bad) == ([3, 201], [130])
    assert quality[picks].mean() > 0.8


def test_two_ranks_share_the_embedding_of_a_folder(tmp_path, run):
    (tmp_path / "photos").mkdir()
    for at, photo in enumerate(scenes(6)[0]):
        photo.save(tmp_path / f"photos/{at}.png")
    (tmp_path / "photos/99.png").write_text("no picture")
    words = ["photos", "-k", "3", "--json", "--embed", "efficientnet-lite0"]
    done = torchrun(tmp_path, *words)
    assert done.returncode == 0, done.stderr
    both, alone = json.loads(done.stdout), json.loads(run("select", *words, "-o", "alone")[1])
    assert "Embedded by 2 ranks." in both["notes"]
    assert (both["picks"], both["skipped"]) == (alone["picks"], alone["skipped"])
    assert len(both["skipped"]) == 1


def test_a_rank_whose_peers_never_come_embeds_alone(run, monkeypatch, no_report):
    with socket.create_server(("127.0.0.1", 0)) as free:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    for name, value in (place | {"WORLD_SIZE": "2", "RANK": "0"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("torch_rcs._cli.select._MEETING", timedelta(seconds=1))
    pd.DataFrame({"text": sentences(8)[0]}).to_parquet("texts.parquet")
    status, printed, errors = run("select", "texts.parquet", "-k", 3, "--json")
    assert status == 0, errors
    assert len(json.loads(printed)["picks"]) == 3


def test_both_ranks_stop_if_one_meets_a_damaged_shard(tmp_path):
    write_parquet(tmp_path / "shards")
    damaged = tmp_path / "shards/part-10.parquet"
    start = pq.read_metadata(damaged).row_group(2).column(1).dictionary_page_offset
    with damaged.open("r+b") as file:  # its header and first rows still read
        file.seek(start)
        file.write(b"\xff" * 200)
    done = torchrun(tmp_path, "shards", "-k", "8", "--write-picks", "picks.parquet")
    assert done.returncode != 0
    # torchrun ends the other rank, at times before that has said why it stops.
    assert "torch-rcs: error: shards/part-10.parquet is damaged" in done.stderr
    assert os.listdir(tmp_path) == ["shards"]

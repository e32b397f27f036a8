"""The same data gives the same picks by every road."""

import io
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image
from torch.utils.data import DataLoader

from benchmarks.planted import blobs, sentences
from tests.roles.roads import CONTAINERS, Items, K, by_command, every_road
from torch_rcs import Selection, select

N = 60
X, Y = (part.double().numpy() for part in blobs(3, 20, 24))
Y, TEXTS = Y.astype(int), sentences(20)[0]
FIXTURES = Path(__file__).with_name("fixtures")
every_container = pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)


def bystanders(rng):
    """Columns that are never the data."""
    return {
        "user_id": rng.permutation(N) * 7,
        "position": np.arange(N) + 100,
        "day": [f"2024-01-{1 + at % 28:02}" for at in range(N)],
        "ticket": [f"QX{at}" for at in range(N)],
        "input_ids": rng.integers(0, 30_000, (N, 12)).tolist(),
    }


def table_of(kind, rng):
    """The columns of a kind of data, with any that it outranks, and the samples that they make."""
    boxes, stars = rng.uniform(0, 9, (N, 4)).tolist(), rng.integers(1, 6, N)
    values = (X + 0.2 * rng.normal(size=X.shape)).astype("f4").astype(float)
    if kind == "embedding":
        return {"e": values.tolist(), "bbox": boxes, "stars": stars, "title": TEXTS}, values
    if kind == "prose":
        texts = [TEXTS[at] for at in rng.permutation(N)]
        return {"review": texts, "bbox": boxes, "stars": stars}, texts
    numbers, colours = values[:, :3] * [1, 30, 1000], rng.integers(0, 3, N)
    columns = dict(zip("abc", numbers.T, strict=True))
    columns |= {"colour": np.array(["blue", "green", "red"])[colours], "ok": values[:, 3] > 0}
    return columns, np.column_stack([numbers, np.eye(3)[colours], values[:, 3] > 0])


@pytest.mark.parametrize("kind", ["embedding", "prose", "table"])
@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 999),
    others=st.sets(st.sampled_from(list(bystanders(np.random.default_rng(0))))),
)
def test_every_road_gives_the_same_picks(tmp_path_factory, kind, seed, others):
    rng = np.random.default_rng(seed)
    columns, data = table_of(kind, rng)
    extra = {name: cells for name, cells in bystanders(rng).items() if name in others}
    table, embed = pa.table(extra | columns | {"label": Y}), "fast" if kind == "prose" else None
    picks = every_road(table, data, tmp_path_factory.mktemp("roads"), embed)
    assert picks == dict.fromkeys(picks, picks["the data alone"])


def test_boxes_and_masks_do_not_displace_a_picture(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (N, 6, 8), np.uint8)
    columns = {"image": list(map(Image.fromarray, pixels)), "bbox": X[:, :4].tolist(), "label": Y}
    dataset = datasets.Dataset.from_dict(columns | {"mask": (pixels > 9).astype(int).tolist()})
    expected = select(pixels, K, Y).indices.tolist()
    dataset.to_parquet(tmp_path / "t.parquet")
    for samples in dataset, Items(list(dataset)), iter(dataset):
        assert select(samples, K, "label").indices.tolist() == expected
    assert [pick["index"] for pick in by_command(tmp_path / "t.parquet")["picks"]] == expected


@pytest.mark.parametrize("name", ["pandas", "polars", "arrow", "datasets", "dicts"])
def test_nested_numbers_are_arrays(name):
    table = pa.table({"x": X.reshape(N, 4, 6).tolist()})
    assert torch.equal(
        select(CONTAINERS[name](table), K).indices, select(X.reshape(N, 4, 6), K).indices
    )


@every_container
def test_indices_alone_are_refused(make):
    table = pa.table(
        {name: bystanders(np.random.default_rng(0))[name] for name in ("user_id", "input_ids")}
    )
    with pytest.raises(ValueError, match=r"user_id \(id\), input_ids \(indices\)"):
        select(make(table), K)


def test_the_users_own_model_may_take_tokens():
    rows = Items([{"input_ids": torch.tensor(row).mul(9).long()} for row in X])
    assert len(select(rows, K, embed=lambda batch: batch.float()).indices) == K


def test_a_rival_column_is_named_with_the_way_to_choose_it(tmp_path, caplog, capsys):
    frame = pd.DataFrame({"e": list(X), "review": TEXTS})
    select(frame, K)
    assert "comparing the column e, and not review; to choose" in caplog.text
    frame.to_parquet(tmp_path / "t.parquet")
    by_command(tmp_path / "t.parquet")
    assert "review could be the data too: --columns review" in capsys.readouterr().out


def test_columns_that_a_dataset_hides_stay_hidden():
    dataset = datasets.Dataset.from_dict({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "kind": Y})
    chosen = select(dataset.with_format("torch", columns=["a", "b"]), K, "kind")
    assert torch.equal(chosen.outlier_scores, select(X[:, :2], K, Y).outlier_scores)


def test_a_dataset_of_dicts_is_not_held_and_gives_its_labels_only_if_asked():
    pictures = torch.tensor(X).view(N, 1, 4, 6)
    items = Items([{"image": x, "idx": at, "y": int(Y[at])} for at, x in enumerate(pictures)])
    assert torch.equal(select(items, K).indices, select(pictures, K).indices)
    chosen = select(items, K, True)
    assert torch.equal(chosen.label_scores, select(DataLoader(items, 8), K).label_scores)
    assert torch.equal(chosen.repair(items), chosen.repair(pictures))
    with pytest.raises(ValueError, match="field named 'kind'"):
        select(items, K, "kind")


def test_a_frame_of_numbers_leaves_out_its_id_and_label_and_repair_gives_them_back(tmp_path):
    frame = pd.DataFrame({"id": np.arange(N), "a": X[:, 0], "b": X[:, 1], "label": Y})
    frame.loc[3, "a"] = np.nan
    select(frame, K).save(tmp_path / "picks")
    chosen, plain = Selection.load(tmp_path / "picks"), select(frame[["a", "b"]].to_numpy(), K)
    assert torch.equal(chosen.indices, plain.indices)
    for samples in frame, frame.to_numpy(), frame.add_prefix("other "):
        repaired = chosen.repair(samples)
        assert torch.equal(repaired[:, 1:3], plain.repair(frame[["a", "b"]]))
        assert repaired[:, [0, 3]].tolist() == frame[["id", "label"]].to_numpy().tolist()


def layout_frames():
    """What the fixtures were selected from, with `label` as the labels but for the last."""
    colours, rows = np.array(["blue", "green", "red"])[Y], range(N)
    tables = {
        "table": {
            "a": X[:, 0],
            "colour": colours,
            "ok": X[:, 1] > 0,
            "said": ["True", "False"] * 30,
        },
        "boxes": {"bbox": X[:, :4].tolist(), "review": TEXTS},
        "tags": {
            "a": X[:, 0],
            "tags": [["x", "y"][: 1 + at % 2] for at in rows],
            "meta": [{"k": at % 3} for at in rows],
        },
        "printed": {"words": [text.split() for text in TEXTS]},
    }
    frames = {name: pa.table(columns | {"label": Y}) for name, columns in tables.items()}
    return frames | {"numbers": pa.table({"id": rows, "a": X[:, 0], "label": Y})}


@pytest.mark.parametrize("kind", ["pandas", "arrow", "datasets"])
@pytest.mark.parametrize("name", layout_frames())
@pytest.mark.parametrize("version", [3, 4])
def test_a_saved_selection_reads_the_columns_that_it_names(version, name, kind):
    chosen = Selection.load(FIXTURES / f"v{version}-{name}.npz")
    frame = CONTAINERS[kind](layout_frames()[name])
    scores = chosen.score(frame, None if name == "numbers" else "label")
    torch.testing.assert_close(scores.outlier_scores, chosen.outlier_scores, atol=0.02, rtol=0)
    assert len(chosen.repair(frame)) == N


def test_class_names_quoted_labels_and_ids_are_shown_as_they_are(tmp_path):
    dataset = datasets.Dataset.from_dict(
        {"e": X, "topic": Y - 1, "ref": [f"{x}e3" for x in range(N)]}
    )
    names = datasets.ClassLabel(names=["1.0", "1.00"])
    dataset.cast_column("topic", names).to_parquet(tmp_path / "t.parquet")
    dataset.add_column("label", [["", "1.0", "1.00"][y] for y in Y]).to_json(tmp_path / "t.jsonl")
    for name in "t.parquet", "t.jsonl":
        for pick in by_command(tmp_path / name)["picks"]:
            assert pick["label"] == ["(none)", "1.0", "1.00"][Y[pick["index"]]]
            assert pick["id"] == f"{pick['index']}e3"


def test_quoted_numbers_count_only_if_asked_or_if_all_are_quoted(tmp_path):
    frame, path = pd.DataFrame({"a": X[:, 0], "b": X[:, 1].astype(str)}), tmp_path / "t.jsonl"
    frame.to_json(path, orient="records", lines=True)
    assert by_command(path)["columns"] == ["a"]
    assert by_command(path, "--columns", "a,b")["columns"] == ["a", "b"]
    frame.astype(str).to_json(path, orient="records", lines=True)
    assert by_command(path)["columns"] == ["a", "b"]


def test_a_stored_index_names_the_rows_and_is_no_feature(tmp_path):
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1]}, pd.Index(X[:, 2], name="depth"))
    frame.to_parquet(file := io.BytesIO())
    (tmp_path / "t.parquet").write_bytes(file.getvalue())
    summary = by_command(tmp_path / "t.parquet")
    assert summary["columns"] == ["a", "b"]
    assert all(float(pick["id"]) == X[pick["index"], 2] for pick in summary["picks"])


def test_a_frame_of_numbers_is_scored_in_any_container_and_never_shifted():
    frame = pd.DataFrame(X[:, :3]).assign(label=Y)
    chosen, rows = select(frame, K), frame.to_numpy()
    for samples in rows.tolist(), Items(rows), DataLoader(rows, 7), frame[["label", 2, 1, 0]]:
        torch.testing.assert_close(chosen.score(samples).outlier_scores, chosen.outlier_scores)
    assert len(chosen.score(chosen.subset(frame)).assignments) == K
    assert torch.equal(chosen.repair(frame[["label", 2, 1, 0]]), chosen.repair(frame)[:, :3])


def test_a_name_that_is_there_twice_is_not_read_as_one():
    frame = pd.DataFrame(X[:, :2], columns=["a", "a"]).assign(kind=np.array(list("uvw"))[Y])
    with pytest.raises(ValueError, match="needs one column named 'a'"):
        select(frame, K).repair(frame)


def test_records_may_lack_keys_and_y_is_a_label_only_if_asked():
    rows = [dict(zip("xyz", row, strict=True)) for row in X[:, :3].tolist()]
    del rows[0]["z"]
    assert torch.equal(select(rows, K).outlier_scores, select(pd.DataFrame(rows), K).outlier_scores)


@pytest.mark.parametrize("name", ["pandas", "polars", "arrow", "datasets", "dicts"])
def test_the_fields_of_a_struct_are_columns(name):
    cells = [{"p": x, "kind": "uvw"[y]} for x, y in zip(X[:, 0], Y, strict=True)]
    chosen = select(CONTAINERS[name](pa.table({"m": cells, "q": X[:, 1]})), K, "m.kind")
    assert torch.equal(chosen.indices, select(X[:, :2], K, Y).indices)


def test_a_column_that_is_passed_alone_is_the_data():
    tokens = bystanders(np.random.default_rng(0))["input_ids"]
    column = datasets.Dataset.from_dict({"input_ids": tokens})["input_ids"]
    assert torch.equal(select(column, K).indices, select(np.array(tokens), K).indices)

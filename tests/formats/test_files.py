"""One table in every container, embeddings inside cells, and labels beside the samples."""

import gzip
import json

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from PIL import Image

from torch_rcs._input.formats import registry
from torch_rcs._input.formats.folders import from_folders
from torch_rcs._input.reading import Options, read

E = np.random.default_rng(0).normal(size=(24, 6)).round(3)
FRAME = pd.DataFrame({"stars": np.arange(24) % 5, "e": E.tolist(), "label": ["a", "é"] * 12})


def write_shards(path):
    (path / "data").mkdir(parents=True)
    (path / "dataset_info.json").write_text("{}")
    for part in range(12):
        FRAME[2 * part : 2 * part + 2].to_parquet(path / "data" / f"part-{part}.parquet")


def write_stream(path):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table)


WRITERS = {
    "t.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.json": lambda path: FRAME.to_json(path, orient="records", indent=2),
    "t.csv.gz": lambda path: FRAME.to_csv(path, index=False),
    "t.feather": FRAME.to_feather,
    "t.arrow": write_stream,
    "shards": write_shards,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    source = read(tmp_path / name, Options())
    np.testing.assert_allclose(source.samples, E, rtol=1e-6)
    assert source.labels == FRAME.label.tolist()


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "shards"])
def test_a_file_that_was_cut_off_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{name}.*(damaged|not JSON)"):
        read(path, Options())


def test_the_limit_on_text_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "LARGEST_TEXT", 1000)
    (tmp_path / "t.jsonl.gz").write_bytes(gzip.compress(b'{"x": 1}\n' * 1000))
    with pytest.raises(ValueError, match="larger than the limit"):
        read(tmp_path / "t.jsonl.gz", Options())


def test_records_may_nest_and_lack_keys(tmp_path):
    rows = [{"a": {"x": 0.5}, "y": 2.5}, {"a": {"x": 1.5}}, {"y": "3.5", "a": {"x": 0.25}}]
    (tmp_path / "t.jsonl").write_text("\n\n".join(map(json.dumps, rows)))
    source = read(tmp_path / "t.jsonl", Options(standardise=False))
    assert source.schema.columns == ["a.x", "y"]
    np.testing.assert_array_equal(source.samples, [[0.5, 2.5], [1.5, np.nan], [0.25, 3.5]])


@pytest.mark.parametrize(
    "form",
    [str, repr, lambda x: str(list(x)), lambda x: str(x.tolist()), lambda x: ";".join(map(str, x))],
)
def test_an_embedding_is_found_however_it_was_printed(tmp_path, form):
    FRAME.assign(e=[form(row) for row in E]).to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_allclose(read(tmp_path / "t.csv", Options()).samples, E, rtol=1e-6)


def test_an_embedding_that_numpy_cut_short_is_refused(tmp_path):
    FRAME.assign(e=[np.arange(2000.0)] * 24).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match="line 2, column e: the list was cut short"):
        read(tmp_path / "t.csv", Options())


def test_categories_are_features_and_dates_and_mixed_codes_are_not(tmp_path):
    table = {
        "x": E[:, 0],
        "colour": ["red", "blue", "", "Red", " BLUE.", ""] * 4,
        "day": ["2024-01-05", "2024-02-05"] * 12,
        "ticket": [f"QX {at}" if at % 3 == 0 else 1000 + 7 * at**2 for at in range(24)],
    }
    pd.DataFrame(table).to_csv(tmp_path / "t.csv", index=False)
    source = read(tmp_path / "t.csv", Options(standardise=False))
    assert source.schema.columns == ["x", "colour=blue", "colour=red"]
    np.testing.assert_array_equal(source.samples[:3, 1:], [[0, 1], [1, 0], [np.nan] * 2])
    assert read(tmp_path / "t.csv", Options(to_select=False)).schema.columns == ["x"]


@pytest.mark.parametrize("header", [["Shirts", "", "colour;size"], ["colour;size"], []])
def test_a_table_of_words_alone_is_read(tmp_path, header):
    (tmp_path / "t.csv").write_text("\n".join([*header, *["red;S", "blue;S", "red;L"] * 4]))
    samples = read(tmp_path / "t.csv", Options(standardise=False)).samples
    np.testing.assert_array_equal(samples, [[0, 1, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]] * 4)


def test_the_pages_of_a_tiff_are_samples(tmp_path):
    pages = np.random.default_rng(0).integers(0, 256, (5, 6, 9), np.uint8)
    first, *rest = map(Image.fromarray, pages)
    first.save(tmp_path / "t.tif", save_all=True, append_images=rest)
    source = read(tmp_path / "t.tif", Options())
    np.testing.assert_array_equal(source.samples, pages)
    np.testing.assert_array_equal(dict(source.pictures.render([3], None))[3][..., 0], pages[3])


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["train/cat/1", "val/dog/1", "cat/test/2"], ["cat", "dog", "cat"]),
        (["train/1", "test/1"], ["", ""]),
        (["cover", "all/cat/1", "all/dog/1"], ["", "cat", "dog"]),
        (["doc/1", *["all/cat/1", "all/dog/1"] * 40], ["", *["cat", "dog"] * 40]),
        (["cat/a/1", "cat/b/1", "dog/a/1"], ["cat", "cat", "dog"]),
    ],
)
def test_splits_and_strays_neither_become_classes_nor_hide_them(names, labels):
    assert from_folders(names) == labels


@pytest.fixture
def numbered(tmp_path):
    (tmp_path / "images").mkdir()
    for at in range(12):
        Image.new("L", (4, 4), at).save(tmp_path / "images" / f"{at}.png")

    def labels_from(name, lines):
        (tmp_path / name).write_text("\n".join(lines))
        source = read(tmp_path / "images", Options(labels=str(tmp_path / name)))
        return [source.labels[source.names.index(f"{at}.png")] for at in range(12)]

    return labels_from


@pytest.mark.parametrize(
    ("name", "header", "line"),
    [
        ("l.csv", ["size,label,file_name"], "4,c{0},images\\{0}.png"),
        ("l.csv", ["id;breed"], "{0};c{0}"),
        ("l.tsv", [], "{0}.png\tc{0}"),
        ("l.txt", [], "{0}.png c{0}"),
    ],
)
def test_a_side_file_joins_by_name(numbered, name, header, line):
    lines = [*header, *(line.format(at) for at in range(11, 0, -1))]
    assert numbered(name, lines) == ["(none)", *(f"c{at}" for at in range(1, 12))]


@pytest.mark.parametrize(("name", "header"), [("l.txt", []), ("l.csv", []), ("l.csv", ["label"])])
def test_a_bare_list_follows_the_order_that_a_person_counts_in(numbered, name, header):
    labels = [f"c{at}" for at in range(12)]
    assert numbered(name, header + labels) == labels


def test_a_side_file_that_fits_no_image_is_refused(numbered):
    with pytest.raises(ValueError, match=r"names the samples, like 0\.png"):
        numbered("l.csv", ["file,label", *(f"other{at}.png,a" for at in range(12))])
    with pytest.raises(ValueError, match="needs a column named label"):
        numbered("l.csv", ["file", *(f"{at}.png" for at in range(12))])


def test_a_side_file_may_give_an_image_several_labels(numbered):
    labels = numbered("l.csv", ["file,label", "0.png,b", *(f"{at}.png,a" for at in range(12))])
    assert labels == ["[a, b]", *"a" * 11]


def test_x_train_finds_y_train(tmp_path):
    np.savez(tmp_path / "t.npz", x_test=E, y_test=np.zeros(24), x_train=E, y_train=FRAME.stars)
    labels = read(tmp_path / "t.npz", Options(array="x_train")).labels
    assert labels == [str(stars) for stars in FRAME.stars]


def test_the_caches_of_a_saved_dataset_are_no_shards(tmp_path):
    datasets.Dataset.from_pandas(FRAME).save_to_disk(tmp_path / "train")
    datasets.load_from_disk(tmp_path / "train").map(lambda row: {"stars": row["stars"] + 1})
    assert len(list(tmp_path.glob("train/*.arrow"))) == 2
    assert len(read(tmp_path, Options()).samples) == len(FRAME)


@pytest.mark.parametrize("orient", ["columns", "split", "table", "index"])
def test_one_json_object_is_no_row(tmp_path, orient):
    FRAME.to_json(tmp_path / "t.json", orient=orient)
    with pytest.raises(ValueError, match=r"one JSON object.*orient="):
        read(tmp_path / "t.json", Options())


@pytest.mark.parametrize(("first", "rows"), [("a,free", 25), (",euros", 24), ("name,euros", 24)])
def test_a_first_row_with_a_word_is_data_if_its_other_cells_are(tmp_path, first, rows):
    lines = ["label,price", first, *(f"{'ab'[at % 2]},{at}.5" for at in range(24))]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert len(read(tmp_path / "t.csv", Options(columns=["label"])).samples) == rows


def test_texts_of_one_length_are_no_columns(tmp_path):
    texts = [
        f"the {a} {b} {c}" for a in ("old", "new") for b in ("cat", "dog") for c in ("ran", "sat")
    ]
    (tmp_path / "t.csv").write_text("\n".join(["review", *texts]))
    assert read(tmp_path / "t.csv", Options(embed="fast")).texts == texts

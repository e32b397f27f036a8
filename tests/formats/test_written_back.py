"""What is written back equals the user's rows: one property for each format."""

import csv
import datetime
import io
import json
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence

from tests.sizes import route
from torch_rcs._input.formats.input import Relabelled
from torch_rcs._input.reading import Options, read

N = 12
X = np.random.default_rng(0).normal(size=(N, 2)).round(3)
PIXELS = np.random.default_rng(0).integers(0, 255, (N, 6, 8), np.uint8)
ONLY_X = Options(columns=["x"])

quickly = settings(max_examples=12)
some_rows = st.lists(st.integers(0, N - 1), min_size=1, unique=True)
words = st.sampled_from(
    ["007", "1.10", "=1+1", 'say "no"', "a,b;c", "é 漢", "NA", "two\nlines", "#N/A"]
)


def column(cells):
    return st.lists(cells, min_size=N, max_size=N)


def written(path, rows, name, options=ONLY_X):
    """Every call to a property has a folder of its own."""
    writer = read(path, options).origin.writer
    assert not writer.suffixes or name.endswith(writer.suffixes)
    writer.write(rows, target := path.with_name(name), Relabelled())
    return target


INDEXES = [
    pd.RangeIndex(N),
    pd.RangeIndex(5000, 5000 - 2 * N, -2, name="order"),
    pd.RangeIndex(3, 3 + N, name="x"),
    pd.Index([f"r{at}" for at in range(N)]),
    pd.MultiIndex.from_product([["a", "b"], range(N // 2)], names=["site", None]),
]


@quickly
@pytest.mark.parametrize("way", ["one file", "shards", "shards on disk"])
@given(
    some_rows,
    column(st.none() | words),
    column(st.none() | st.integers(0, 2**62)),
    st.sampled_from(INDEXES),
)
def test_a_pandas_frame_in_parquet(tmp_path_factory, way, rows, texts, numbers, index):
    columns = {
        "x": X[:, 0].astype("f4"),
        "t": pd.array(texts, "string"),
        "n": pd.array(numbers, "Int64"),
    }
    columns |= {
        "kind": pd.Categorical(["u", "v"] * 6),
        "at": pd.date_range("2024", periods=N, tz="UTC"),
    }
    frame, path = pd.DataFrame(columns, index), tmp_path_factory.mktemp("t") / "t.parquet"
    if way == "one file":
        frame.to_parquet(path)
    else:
        path.mkdir()
        for part in range(3):
            frame[4 * part : 4 * part + 4].to_parquet(path / f"{part}.parquet")
    with route("shards on disk" if "disk" in way else "shards held"):
        back = pd.read_parquet(written(path, rows, "out.parquet"))
    pd.testing.assert_frame_equal(back, frame.iloc[rows], check_index_type=False, check_freq=False)


@quickly
@given(
    some_rows, column(st.lists(words, max_size=2)), st.sampled_from(["out.arrow", "out.parquet"])
)
def test_a_polars_frame_in_arrow(tmp_path_factory, rows, tags, name):
    columns = {"x": X[:, 0], "tags": pl.Series(tags, dtype=pl.List(pl.String))}
    columns["about"] = [{"secret": f"only in row {at:02} of the table"} for at in range(N)]
    frame, path = pl.DataFrame(columns), tmp_path_factory.mktemp("t") / "t.arrow"
    frame.write_ipc(path)
    target = written(path, rows, name)
    assert (pl.read_ipc if "arrow" in name else pl.read_parquet)(target).equals(frame[rows])
    assert target.read_bytes().count(b"of the table") <= 3 * len(rows)


@quickly
@given(some_rows, st.dictionaries(st.sampled_from(["source", "licence"]), words))
def test_a_schemas_metadata(tmp_path_factory, rows, about):
    table, path = (
        pa.table({"x": X[:, 0]}, metadata=about),
        tmp_path_factory.mktemp("t") / "t.parquet",
    )
    pq.write_table(table, path)
    back = pq.read_table(written(path, rows, "out.pq"))
    assert back.equals(table.take(rows), check_metadata=False)
    assert (back.schema.metadata or {}) == (table.schema.metadata or {})


@quickly
@given(
    some_rows,
    column(
        st.recursive(words | st.integers() | st.none(), lambda x: st.dictionaries(st.just("k"), x))
    ),
    st.sampled_from(["t.json", "t.jsonl"]),
    st.sampled_from(["out.json", "out.jsonl"]),
)
def test_json(tmp_path_factory, rows, cells, source, name):
    records = [{"x": x, "cell": cell} for x, cell in zip(X[:, 0].tolist(), cells, strict=True)]
    path, lines = tmp_path_factory.mktemp("t") / source, "\n".join(map(json.dumps, records))
    path.write_text(lines if source.endswith("l") else json.dumps(records, indent=2))
    text = written(path, rows, name).read_text()
    back = list(map(json.loads, text.splitlines())) if name.endswith("l") else json.loads(text)
    assert back == [records[row] for row in rows]


@quickly
@given(
    some_rows,
    column(words),
    st.lists(
        st.tuples(
            st.permutations(["x", "t", "y"]),
            st.sampled_from(",;\t"),
            st.sampled_from(["utf-8", "utf-16"]),
        ),
        min_size=2,
        max_size=2,
    ),
)
def test_csv_shards_in_any_order_of_columns(tmp_path_factory, rows, texts, layouts):
    records = [
        {"x": str(x), "t": t, "y": str(y)} for (x, y), t in zip(X.tolist(), texts, strict=True)
    ]
    (path := tmp_path_factory.mktemp("t") / "shards").mkdir()
    for part, (names, separator, encoding) in enumerate(layouts):
        with (path / f"{part}.csv").open("w", encoding=encoding, newline="") as file:
            writer = csv.DictWriter(file, names, delimiter=separator)
            writer.writeheader()
            writer.writerows(records[6 * part : 6 * part + 6])
    assert read(path, ONLY_X).samples[:, 0].tolist() == X[:, 0].tolist()
    encoding = "utf-16" if {layout[2] for layout in layouts} == {"utf-16"} else "utf-8-sig"
    with written(path, rows, "out.csv").open(encoding=encoding, newline="") as file:
        assert list(csv.DictReader(file, delimiter=layouts[0][1])) == [records[row] for row in rows]


@quickly
@given(
    some_rows,
    column(
        st.tuples(words | st.booleans() | st.just(datetime.datetime(2024, 5, 6)), st.booleans())
    ),
)
def test_a_workbook(tmp_path_factory, rows, cells):
    book, path = openpyxl.Workbook(), tmp_path_factory.mktemp("t") / "t.xlsx"
    book.active.append(["x", "cell"])
    for row, (value, is_error) in enumerate(cells):
        book.active.append([X[row, 0], "#DIV/0!" if is_error else value])
        book.active.cell(row + 2, 1).number_format = "0.0%"
        if isinstance(value, str) and not is_error:
            book.active.cell(row + 2, 2).data_type = "s"
    book.save(path)
    before, after = (
        [
            [(x.value, x.data_type, x.number_format) for x in row]
            for row in openpyxl.load_workbook(file).active
        ]
        for file in (path, written(path, rows, "out.xlsx"))
    )
    assert after == [before[0], *(before[row + 1] for row in rows)]


ARRAY_FILES = {
    "t.npy": (lambda path, x: np.save(path, x), np.load),
    "t.npz": (lambda path, x: np.savez(path, x=x), lambda path: dict(np.load(path))["x"]),
    "sparse.npz": (
        lambda path, x: scipy.sparse.save_npz(path, scipy.sparse.csc_array(x)),
        lambda path: scipy.sparse.load_npz(path).toarray(),
    ),
    "t.pt": (
        lambda path, x: torch.save(torch.tensor(x), path),
        lambda path: torch.load(path, weights_only=True).numpy(),
    ),
    "t.safetensors": (
        lambda path, x: safetensors.torch.save_file({"x": torch.tensor(x)}, path),
        lambda path: safetensors.torch.load_file(path)["x"].numpy(),
    ),
}


@quickly
@pytest.mark.parametrize("name", ARRAY_FILES)
@given(some_rows, st.sampled_from(["f4", "f8", "i2", "u1"]))
def test_an_array_file(tmp_path_factory, name, rows, dtype):
    (save, load), values = ARRAY_FILES[name], PIXELS.reshape(N, -1).astype(dtype)
    save(path := tmp_path_factory.mktemp("t") / name, values)
    np.testing.assert_array_equal(
        load(written(path, rows, f"out-{name}", Options())), values[rows], strict=True
    )


@quickly
@given(some_rows)
def test_a_tiff_stack_and_a_folder_of_images(tmp_path_factory, rows):
    folder, pages = tmp_path_factory.mktemp("t"), list(map(Image.fromarray, PIXELS))
    pages[0].save(folder / "t.tif", save_all=True, append_images=pages[1:])
    with Image.open(written(folder / "t.tif", rows, "out.tif", Options())) as stack:
        assert np.array_equal(
            [np.array(page) for page in ImageSequence.Iterator(stack)], PIXELS[rows]
        )
    (folder / "images").mkdir()
    for at, page in enumerate(pages):
        page.save(folder / "images" / f"{at:02}.png")
    back = {
        x.name: x.read_bytes() for x in written(folder / "images", rows, "out", Options()).iterdir()
    }
    assert back == {
        f"{at:02}.png": (folder / "images" / f"{at:02}.png").read_bytes() for at in rows
    }


@quickly
@given(
    some_rows,
    column(words),
    st.sampled_from([".tar", ".tar.gz"]),
    st.sampled_from(["out.tar", "out.tgz"]),
)
def test_webdataset_shards(tmp_path_factory, rows, texts, suffix, name):
    (path := tmp_path_factory.mktemp("t") / "shards").mkdir()
    samples = [
        {
            f"é/{at}.txt": texts[at].encode(),
            f"é/{at}.json": json.dumps({"x": X[at, 0]}).encode(),
            f"é/{at}.pkl": bytes([at]),
        }
        for at in range(N)
    ]
    for part in range(2):
        with tarfile.open(path / f"{part}{suffix}", "w:gz" if "gz" in suffix else "w") as tar:
            for member, data in (
                x for sample in samples[6 * part : 6 * part + 6] for x in sample.items()
            ):
                info = tarfile.TarInfo(member)
                info.size, info.mtime, info.uname = len(data), 1234, "owner"
                tar.addfile(info, io.BytesIO(data))
    with tarfile.open(written(path, rows, name, Options(columns=["json.x"]))) as tar:
        back = [(x.name, tar.extractfile(x).read(), x.mtime, x.uname) for x in tar]
    assert back == [(*member, 1234, "owner") for row in rows for member in samples[row].items()]

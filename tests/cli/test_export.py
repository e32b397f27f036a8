"""--write-picks and --write-clean."""

import datetime
import gzip
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from PIL import Image, ImageSequence
from safetensors.torch import load_file, save_file
from scipy import sparse

from benchmarks.planted import blobs
from torch_rcs import Selection

pytestmark = pytest.mark.usefixtures("no_report")
X = blobs(3, 20, 12)[0].numpy().round(3)
X[59] = X[0]


@pytest.fixture
def written(run):
    """Runs the command, and yields each written path with the rows that it must hold."""

    def written(name, suffix=None, *more):
        suffix = "".join(Path(name).suffixes) if suffix is None else suffix
        picks, clean = Path(f"out/picks{suffix}"), Path(f"new/clean{suffix}")
        flags = ("--write-picks", picks, "--write-clean", clean)
        status, _, errors = run("select", name, "-k", 6, "-o", "out", *flags, *more)
        assert (status, errors) == (0, "")
        chosen = Selection.load("out/selection.npz")
        assert len(chosen.clean) < len(chosen.duplicates)
        return [(picks, chosen.indices.tolist()), (clean, chosen.clean.tolist())]

    return written


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_text_table_keeps_its_bytes(written, encoding):
    head = "Messung\r\n\r\nname;" + ";".join(f"m{at}" for at in range(12)) + "\r\n"
    numbers = [";".join(f"{x:.4f}".replace(".", ",") for x in row) for row in X]
    lines = [f'"=Käse;\n00{at}";{row}\r\n' for at, row in enumerate(numbers)]
    Path("t.csv").write_bytes((head + "".join(lines).rstrip()).encode(encoding))
    for path, rows in written("t.csv"):
        assert path.read_bytes() == (head + "".join(lines[at] for at in rows)).encode(encoding)


def test_records_keep_their_spelling(written):
    lines = [
        f'{{"e":{row}, "big": 1{at % 59:020},"s":"\\u00e9"}}\n' for at, row in enumerate(X.tolist())
    ]
    Path("t.jsonl.gz").write_bytes(gzip.compress("".join(lines).encode()))
    for path, rows in written("t.jsonl.gz"):
        assert gzip.decompress(path.read_bytes()).decode() == "".join(lines[at] for at in rows)


def test_a_json_list_stays_a_list(written):
    records = [{"e": row, "about": {"n": at}} for at, row in enumerate(X.tolist())]
    Path("t.json").write_text(json.dumps(records, indent=2))
    for path, rows in written("t.json"):
        assert json.loads(path.read_text()) == [records[at] for at in rows]


@pytest.mark.parametrize("kind", ["parquet", "feather", "csv"])
def test_shards_become_one_file_with_every_column(written, kind):
    days = pd.date_range("2024", periods=59)[np.arange(60) % 59]
    frame = pd.DataFrame(X.astype(float)).add_prefix("m").assign(day=days)
    Path("shards").mkdir()
    for at in (0, 30):
        options = {"index": False} if kind == "csv" else {}
        part = frame[at : at + 30].reset_index(drop=True)
        getattr(part, f"to_{kind}")(f"shards/{at}.{kind}", **options)
    for path, rows in written("shards", f".{kind}"):
        found = getattr(pd, f"read_{kind}")(path).astype({"day": frame.day.dtype})
        pd.testing.assert_frame_equal(found, frame.iloc[rows].reset_index(drop=True))


def test_a_workbook_keeps_its_types_and_its_text_stays_text(written):
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 3, 1)
    table = [[f"=A{at}", day, *row] for at, row in enumerate(X.astype(float).round(3).tolist())]
    for row in (header := ["name", "day", *"abcdefghijkl"], *table):
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).data_type = "s"
    book.save("t.xlsx")
    for path, rows in written("t.xlsx"):
        sheet = openpyxl.load_workbook(path).active
        assert [*map(list, sheet.values)] == [header, *(table[at] for at in rows)]
        assert sheet["A2"].data_type == "s"


@pytest.mark.parametrize(
    ("name", "save", "load"),
    [
        ("t.npz", lambda path, x: np.savez(path, **x), lambda path: dict(np.load(path))),
        ("t.pt", lambda path, x: torch.save(x, path), torch.load),
        ("t.safetensors", lambda path, x: save_file(x, path), load_file),
    ],
)
def test_every_array_with_a_row_for_each_sample_is_cut(written, name, save, load):
    save(name, {"x": torch.tensor(X), "age": torch.arange(60), "units": torch.arange(12)})
    for path, rows in written(name):
        found = {name: values.tolist() for name, values in load(path).items()}
        assert found == {"x": X[rows].tolist(), "age": rows, "units": list(range(12))}


def test_an_array_keeps_its_type(written):
    np.save("t.npy", np.asfortranarray(X.astype(">f8")))
    for path, rows in written("t.npy"):
        assert (np.load(path).dtype, np.load(path).tolist()) == (">f8", X[rows].tolist())


def test_a_sparse_matrix_stays_sparse(written):
    sparse.save_npz("t.npz", sparse.csc_array(X))
    for path, rows in written("t.npz"):
        assert (sparse.load_npz(path).toarray() == X[rows]).all()


PAGES = [
    Image.fromarray((128 + 40 * x).clip(0, 255).astype("u1"))
    for x in X.repeat(5, 1).reshape(60, 6, 10)
]


def test_a_stack_keeps_its_pages(written):
    PAGES[0].save("t.tif", save_all=True, append_images=PAGES[1:])
    for path, rows in written("t.tif"):
        with Image.open(path) as file:
            pages = [page.tobytes() for page in ImageSequence.Iterator(file)]
        assert pages == [PAGES[at].tobytes() for at in rows]


def test_images_are_copied_past_an_unreadable_one(written, rows):
    Path("photos/a").mkdir(parents=True)
    Path("photos/a/0.png").write_text("broken")
    for at, page in enumerate(PAGES):
        page.save(f"photos/a/1{at:02}.png")
    for path, kept in written("photos"):
        found = {x.name: x.read_bytes() for x in (path / "a").iterdir()}
        names = [f"1{at:02}.png" for at in kept]
        assert found == {name: Path("photos/a", name).read_bytes() for name in names}
    pair = {"index": "59", "original": "0", "file": "a/159.png", "original_file": "a/100.png"}
    assert rows("out/duplicates.csv") == [pair]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--write-picks data.npy --overwrite", "that is the input"),
        ("--write-clean mine.npy", "mine.npy exists"),
        ("--write-picks picks.csv", "name a .npy file"),
        ("--write-picks a.npy --write-clean a.npy", "a place of its own"),
        ("--write-picks out/selection.npz", "a place of its own"),
        ("--write-picks mine.npy/a.npy", "not a folder"),
    ],
)
@pytest.mark.usefixtures("planted")
def test_no_file_is_lost(run, flags, message):
    Path("mine.npy").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, errors = run("select", "data.npy", "-k", 3, "-o", "out", *flags.split())
    assert (status, errors.count("\n")) == (1, 1)
    assert message in errors
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.usefixtures("planted")
def test_a_late_failure_leaves_the_earlier_file(run, monkeypatch):
    Path("mine.npy").write_text("mine")
    monkeypatch.setattr(Selection, "save", lambda *_: 1 / 0)
    assert run("select", "data.npy", "-k", 3, "--write-picks", "mine.npy", "--overwrite")[0] == 1
    assert sorted(path.name for path in Path().iterdir()) == ["data.npy", "mine.npy"]
    assert Path("mine.npy").read_text() == "mine"


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_the_metadata_of_images_gives_labels_and_is_cut_with_them(written, rows, kind):
    Path("photos/train").mkdir(parents=True)
    names = [f"{at:02}.png" for at in range(60)]
    for name, page in zip(names, PAGES, strict=True):
        page.save(f"photos/train/{name}")
    frame = pd.DataFrame({"file_name": names, "label": np.arange(60) % 3, "text": "a,\nb"})
    if kind == "csv":
        frame.to_csv("photos/train/metadata.csv", index=False)
    else:
        frame.to_json("photos/train/metadata.jsonl", orient="records", lines=True)
    for path, kept in written("photos"):
        file = path / f"train/metadata.{kind}"
        found = pd.read_csv(file) if kind == "csv" else pd.read_json(file, lines=True)
        assert found.values.tolist() == frame.iloc[sorted(kept)].values.tolist()
    assert {row["label"] for row in rows("out/selection.csv")} == set("012")

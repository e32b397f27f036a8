"""The data inside a table's cells, in each way that a format holds it."""

import base64
import io
import json

import datasets
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from benchmarks.planted import sentences
from torch_rcs._input.reading import Options, read

PIXELS = np.random.default_rng(0).integers(0, 255, (12, 6, 8), np.uint8)
STARS = [at % 5 + 0.5 for at in range(12)]
AUTO = Options(embed="auto")


def png(pixels):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


FILES = [png(pixels) for pixels in PIXELS]
ENCODED = [base64.b64encode(file).decode() for file in FILES]
CELLS = {
    "bytes": FILES,
    "struct": [{"bytes": file, "path": None} for file in FILES],
    "base64": ENCODED,
    "address": [f"data:image/png;base64,{text}" for text in ENCODED],
    "name": [f"{at}.png" for at in range(12)],
    "windows": [f"images\\{at}.png" for at in range(12)],
}


@pytest.mark.parametrize("suffix", ["parquet", "csv", "jsonl"])
@pytest.mark.parametrize("form", CELLS)
def test_pictures_are_found_beside_metadata(tmp_path, form, suffix):
    (tmp_path / "images").mkdir()
    for at, file in enumerate(FILES):
        (tmp_path / f"images/{at}.png").write_bytes(file)
    frame, path = pd.DataFrame({"stars": STARS, "image": CELLS[form]}), tmp_path / f"t.{suffix}"
    if suffix == "jsonl":
        path.write_text("\n".join(json.dumps(x, default=str) for x in frame.to_dict("records")))
    else:
        getattr(frame, f"to_{suffix}")(path)
    assert (read(path, AUTO).samples == PIXELS).all()


def test_a_row_without_a_picture_is_skipped_with_its_label(tmp_path):
    table = pa.table({"image": [None, b"junk", *FILES[2:]][::-1], "label": [0, 1, 2] * 4})
    pq.write_table(table, tmp_path / "t.parquet")
    source = read(tmp_path / "t.parquet", AUTO)
    assert [name for name, _ in source.origin.skipped] == ["row 10", "row 11"]
    assert (len(source.samples), len(source.labels), source.origin.places) == (
        10,
        10,
        list(range(10)),
    )


FLAT = PIXELS.reshape(12, -1).astype("f4")


@pytest.mark.parametrize(
    "column",
    [
        pa.array(PIXELS.tolist()),
        pa.FixedShapeTensorArray.from_numpy_ndarray(PIXELS),
        pa.array([{"model": "m", "values": row} for row in FLAT.tolist()]),
        pa.array(FLAT.tolist(), pa.list_view(pa.float32())),
        pa.array(map(str, FLAT.tolist())).dictionary_encode(),
    ],
    ids=["nested", "tensor", "struct", "view", "dictionary"],
)
def test_arrays_are_found_however_arrow_holds_them(tmp_path, column):
    table = pa.table({"stars": STARS, "x": column})
    with pa.ipc.new_file(tmp_path / "t.arrow", table.schema) as file:
        file.write_table(table)
    assert (read(tmp_path / "t.arrow", AUTO).samples.reshape(12, -1) == FLAT).all()


def test_a_saved_hugging_face_dataset_is_read(tmp_path):
    pictures = [Image.fromarray(pixels) for pixels in PIXELS]
    datasets.Dataset.from_dict({"stars": STARS, "image": pictures}).save_to_disk(tmp_path)
    assert (read(tmp_path, AUTO).samples == PIXELS).all()


@pytest.mark.parametrize(
    "cells",
    [[row.tobytes() for row in FLAT], [f"https://example.org/{at}.jpg" for at in range(12)]],
    ids=["bytes", "links"],
)
def test_data_that_cannot_be_read_is_not_passed_over_in_silence(tmp_path, cells):
    pq.write_table(pa.table({"stars": STARS, "data": cells}), tmp_path / "t.parquet")
    with pytest.warns(UserWarning, match="the column data .* rest on the other columns"):
        read(tmp_path / "t.parquet", AUTO)
    assert read(tmp_path / "t.parquet", Options(ignore=["data"])).schema.columns == ["stars"]


TEXTS = [
    f'#{at} "Yes", {text}'[: 20 + 5 * at] + "," * (at % 3)
    for at, text in enumerate(sentences(4)[0])
]
TEXTS = [text.strip() for text in TEXTS]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.txt", lambda path: path.write_text("\n".join(TEXTS))),
        ("t.csv", lambda path: pd.DataFrame({"review": TEXTS}).to_csv(path, index=False)),
        ("t.tsv", lambda path: pd.DataFrame({"text": TEXTS, "n": STARS}).to_csv(path, sep="\t")),
        ("t.xlsx", lambda path: pd.DataFrame({"review": TEXTS, "n": STARS}).to_excel(path)),
        (
            "t.json",
            lambda path: path.write_text(
                json.dumps([{"messages": [{"role": "user", "content": x}]} for x in TEXTS])
            ),
        ),
    ],
)
def test_prose_is_found_in_any_table(tmp_path, name, write):
    write(tmp_path / name)
    assert read(tmp_path / name, AUTO).texts == TEXTS


@pytest.fixture
def book(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Plants")
    body = [[None, f"p{at}", at / 4, at % 2 == 0, "ab"[at % 2]] for at in range(12)]
    for row in (["Survey"], [], [None, "id", "size", "wild", "label"], *body, ["Total", None, 9]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    return book


def test_a_sheet_is_read_past_its_title_and_total(tmp_path, book):
    source = read(tmp_path / "t.xlsx", Options(standardise=False))
    assert source.samples[:, 0].tolist() == [at / 4 for at in range(12)]
    assert source.schema.columns == ["size", "wild"]
    assert (source.names[:2], source.labels[:2]) == (["p0", "p1"], ["a", "b"])
    book["Plants"]["C6"] = "tall"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="row 6, column size: 'tall' is not a number"):
        read(tmp_path / "t.xlsx", Options())
    with pytest.raises(ValueError, match="no such sheet, only Sheet, Plants"):
        read(tmp_path / "t.xlsx", Options(array="Animals"))


@pytest.mark.usefixtures("book")
@pytest.mark.parametrize(
    "limit", ["_input.formats.registry.LARGEST_UNPACKED", "_input.formats.workbook.MOST_CELLS"]
)
def test_a_workbook_past_a_limit_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(f"torch_rcs.{limit}", 50)
    with pytest.raises(MemoryError, match="save the sheet as CSV"):
        read(tmp_path / "t.xlsx", Options())


@pytest.mark.parametrize("kind", ["csv", "excel"])
def test_the_last_texts_are_no_footer_for_lack_of_a_label(tmp_path, kind):
    path, gaps = tmp_path / f"t.{'xlsx' if kind == 'excel' else kind}", [None] * 3
    frame = pd.DataFrame({"text": TEXTS, "label": [0, 1, "NaN"] * 3 + gaps, "n": [1] * 9 + gaps})
    getattr(frame, f"to_{kind}")(path, index=False)
    assert read(path, AUTO).labels == ["0", "1", "(none)"] * 3 + ["(none)"] * 3


def test_texts_that_recur_are_prose_if_they_are_long_or_an_encoder_is_named(tmp_path):
    for times, options in ((3, AUTO), (1, Options(embed="wordllama"))):
        texts = [f"{text} " * times + "." for text in TEXTS[2:6]] * 5
        pd.DataFrame({"body": texts}).to_parquet(tmp_path / "t.parquet")
        assert read(tmp_path / "t.parquet", options).texts == texts

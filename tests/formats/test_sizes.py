"""Limits hold for what a file unpacks to, and only damage is called damage."""

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest

from torch_rcs._input.formats import registry
from torch_rcs._input.formats.arrow.tables import arrow_size, group_sizes
from torch_rcs._input.reading import Options, read
from torch_rcs._storage import blocks

ROWS, TEXT = 4000, "some words here " * 2**12  # 250 MiB
CODED = pa.DictionaryArray.from_arrays(np.zeros(ROWS, "i4"), [TEXT])
SHARED = {
    "dictionary": CODED,
    "in a list": pa.ListArray.from_arrays(np.arange(ROWS + 1), CODED),
    "in a struct": pa.StructArray.from_arrays([pa.array(range(ROWS)), CODED], ["n", "text"]),
    "runs": pa.RunEndEncodedArray.from_arrays([ROWS], [TEXT]),
    "views": pa.concat_arrays([pa.array([TEXT], pa.string_view())] * ROWS),
    "views of lists": pa.ListViewArray.from_arrays([0] * ROWS, [1] * ROWS, [TEXT]),
}


@pytest.mark.parametrize("kind", SHARED)
def test_shared_values_count_each_time(kind):
    assert arrow_size(SHARED[kind]) == pytest.approx(ROWS * len(TEXT), rel=0.01)


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow"])
@pytest.mark.parametrize("kind", list(SHARED)[:3])
def test_a_small_file_that_unpacks_beyond_memory_is_refused(tmp_path, monkeypatch, kind, name):
    monkeypatch.setattr(blocks.Sizes, "MEMORY", 2**27)
    table = pa.table({"text": SHARED[kind]})
    if name.endswith("arrow"):
        feather.write_feather(table, tmp_path / name)
    else:
        pq.write_table(table, tmp_path / name, store_schema=False, write_statistics=False)
    with pytest.raises(MemoryError, match=r"needs about 0\.\d GiB"):
        read(tmp_path / name, Options(embed="auto"))


def test_texts_that_borrow_from_each_other_count_in_full(tmp_path):
    table, path = pa.table({"text": [TEXT] * 500}), tmp_path / "t.parquet"
    pq.write_table(table, path, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")
    assert sum(group_sizes(path)) == pytest.approx(500 * len(TEXT), rel=0.01)


def test_one_long_text_among_short_ones_is_no_bomb(tmp_path):
    pq.write_table(pa.table({"text": [TEXT, *map(str, range(ROWS))]}), tmp_path / "t.parquet")
    assert sum(group_sizes(tmp_path / "t.parquet")) < 2**20


def test_a_workbooks_shared_texts_count_each_time(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "LARGEST_TEXT", 10**5)
    book = openpyxl.Workbook()
    for at in range(20):
        book.active.append([at / 2, TEXT[:10_000]])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(MemoryError, match="of text"):
        read(tmp_path / "t.xlsx", Options())


@pytest.mark.filterwarnings("ignore:.*[Ff]eather")
def test_the_first_version_of_feather_is_not_damaged(tmp_path):
    feather.write_feather(pa.table({"x": [0.5, 1.5, 0.25]}), tmp_path / "t.feather", version=1)
    assert read(tmp_path / "t.feather", Options()).samples[:, 0].tolist() == [0.5, 1.5, 0.25]

import csv
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_rcs._input.columns.arrow import TextColumn
from torch_rcs._input.columns.numerals import is_number
from torch_rcs._input.formats import registry
from torch_rcs._input.reading import Options, read

CLEAN = """\
id,label,height,price,delta
1,café,1.64,8750.79,0.105
2,thé,1.91,18553.1,-2.5
3,café,1.94,,0.947
4,thé,1.73,6011.58,-0.544
5,café,1.5,962.62,0.12
6,thé,1.67,19733.21,0.903
"""
VALUES = np.genfromtxt(io.StringIO(CLEAN), delimiter=",", skip_header=1, usecols=(2, 3, 4))
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def parsed(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, Options(**options))


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "grouped thousands": GERMAN.replace("18553,1", "18.553,1").replace("8750", "8\u00a0750"),
    "money": CLEAN.replace("18553.1", '"$18,553.10"').replace("-2.5", "(2.5)"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "title": "Survey, 2024\n\n" + CLEAN,
    "padded title": "Survey,,,,\nYear,2024,,,\n,,,,\n" + CLEAN,
    "units": f"{HEADER}\n,,m,EUR,%\n{BODY}",
    "rule": f"{HEADER}\n-,,,,\n{BODY}",
    "comments": f"# exported\n{HEADER}\n# first batch\n{BODY}",
    "footer": CLEAN + "Total,,10.39,54011.3,-0.969\n\nSource: survey\n",
    "blank rows": CLEAN.replace("\n3", "\n\n,,,,\n3"),
    "repeated header": CLEAN.replace("\n3", f"\n{HEADER}\n3"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row names as R writes them": CLEAN.removeprefix("id,"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "formula error": CLEAN.replace(",,", ",#DIV/0!,"),
}


@pytest.mark.parametrize("content", [CLEAN, *SAME.values()], ids=["clean", *SAME])
def test_reads_the_same_table_however_it_was_saved(tmp_path, content):
    source = parsed(tmp_path, content, standardise=False)
    np.testing.assert_array_equal(source.samples, VALUES)
    assert source.schema.columns == ["height", "price", "delta"]
    assert source.labels == ["café", "thé"] * 3
    assert source.names == list("123456")


def test_without_a_header_columns_go_by_position(tmp_path):
    source = parsed(tmp_path, "A title\n" + BODY, labels="2")
    np.testing.assert_array_equal(source.samples, parsed(tmp_path, CLEAN).samples)
    assert source.labels == ["café", "thé"] * 3


@pytest.mark.parametrize("header", ["0,1,2", ",0,1,2", "id,400.5,401.5,402.5"])
def test_a_header_of_numbers_is_no_sample(tmp_path, header):
    values = np.nan_to_num(VALUES)
    numbered = header.count(",") == 3
    rows = [f"{at}," * numbered + ",".join(map(str, row)) for at, row in enumerate(values)]
    source = parsed(tmp_path, "\n".join([header, *rows]), standardise=False)
    np.testing.assert_array_equal(source.samples, values)


def test_header_option_overrules_the_guess(tmp_path):
    content = "0,1,2\n0.5,7,1\n0.25,3,9\n"
    assert len(parsed(tmp_path, content).samples) == 2
    assert len(parsed(tmp_path, content, header=False).samples) == 3
    assert len(parsed(tmp_path, "7.5,9,2\n" + content[6:], header=True).samples) == 2


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["кошка домашняя", "собака большая"]),
        ("cp932", ["ねこのしゃしん", "いぬの写真です"]),
    ],
)
def test_other_scripts_are_guessed_and_the_guess_is_stated(tmp_path, encoding, words):
    content = CLEAN.replace("café", words[0]).replace("thé", words[1]).encode(encoding)
    source = parsed(tmp_path, content)
    assert source.labels == words * 3
    assert "encoding=" in source.notes[0]


def test_one_stray_byte_does_not_garble_utf8(tmp_path):
    source = parsed(tmp_path, CLEAN.encode().replace(b"id", b"i\xffd"))
    assert source.labels == ["café", "thé"] * 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.94", "about 2"), "line 4, column height: 'about 2' is not a number"),
        (CLEAN.replace("1.94", "inf"), "line 4, column height: an infinite value"),
        (CLEAN.replace("1.94", '"1,94"'), "line 4, column height: '1,94' does not fit"),
        (CLEAN.replace("1.94,", ""), "line 4: 4 cells where other rows have 5"),
        (CLEAN.replace("1.94", "1,94"), "line 4: 6 cells where other rows have 5"),
        (CLEAN + '7,"thé,1,2,3\n8,thé,1,2,3\n', "after line 7: a quote is not closed"),
        ("a;b\n1,234;7\n2,500;3\n", "line 2, column a: '1,234' may hold decimals or thousands"),
        (HEADER, "no rows of numbers"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        ("id,b\n1,y\n2,w\n", "no column of numbers"),
        (b"PK\x03\x04\x00\x00binary", "not text"),
        ("", "is empty"),
    ],
)
def test_trouble_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        parsed(tmp_path, content)


def test_the_ways_out_that_errors_name_work(tmp_path):
    unclear = "a;b\n1,234;7\n2,500;3\n"
    for mark, expected in ((",", 1.234), (".", 1234)):
        assert parsed(tmp_path, unclear, decimal=mark, standardise=False).samples[0, 0] == expected
    dirty = CLEAN.replace("1.94", "about 2")
    assert parsed(tmp_path, dirty, ignore=["Height"]).schema.columns == ["price", "delta"]


def test_text_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(registry.LARGEST_TEXT + 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(tmp_path / "big.csv", Options())


@given(
    st.decimals(-(10**9), 10**9, places=2),
    st.sampled_from([".", ",.", " .", "'.", ",", ".,", "\u00a0,", "\u202f,"]),
    st.sampled_from(["{}", " {} ", "${}", "{} €"]),
)
def test_any_spelling_of_a_number_reads_back(number, marks, template):
    cell = template.format(f"{number:,}".translate({ord(","): marks[:-1], ord("."): marks[-1]}))
    cells = TextColumn(pa.array([cell]))
    assert is_number(cell)
    assert cells.marks == {marks[-1]}
    assert cells.numbers(marks[-1])[0] == float(number)


@given(st.text("0123456789.,-+eE %$()' \u2212x", max_size=8))
def test_cell_and_column_agree_on_what_a_number_is(cell):
    cells = TextColumn(pa.array([cell]))
    assert is_number(cell) == any(not np.isnan(cells.numbers(mark)[0]) for mark in ".,")


@given(
    st.lists(
        st.tuples(st.text('ab ,;"\n|é', min_size=1, max_size=6), *[st.floats(-1e9, 1e9)] * 2),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_reads_back(
    tmp_path_factory, rows, separator, encoding, quoting
):
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=separator, quoting=quoting)
    writer.writerows([("text", "x", "y"), *rows])
    options = {"labels": "text", "columns": ["x", "y"], "standardise": False, "decimal": "."}
    source = parsed(tmp_path_factory.mktemp("table"), buffer.getvalue().encode(encoding), **options)
    assert source.samples.tolist() == [list(row[1:]) for row in rows]
    assert source.labels == [" ".join(row[0].split()) or "(none)" for row in rows]


@given(st.lists(st.text('019.,;-"a# \t', max_size=9), max_size=6).map("\n".join) | st.binary())
def test_any_file_gives_samples_or_a_named_error(tmp_path_factory, content):
    try:
        outcome = parsed(tmp_path_factory.mktemp("table"), content).samples.size > 0
    except ValueError as error:
        outcome = "table.csv" in str(error)
    assert outcome

"""`curate`: the command's work from Python, on paths and on data in memory."""

import csv
import html
import inspect
import json
import subprocess
import sys
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.planted import blobs, sentences
from torch_rcs import Selection, curate
from torch_rcs._cli import main
from torch_rcs._cli.arguments import build_parser
from torch_rcs._input.content.embed import Embedded

OUTLIER, WRONG, COPY, LEAK, DROPPED = 3, 10, 150, 20, 30


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table():
    """Three classes in mixed units, with one fault of each kind."""
    rng = np.random.default_rng(0)
    kinds = np.arange(180) % 3
    values = (6 * rng.normal(size=(3, 5))[kinds] + rng.uniform(-2, 2, (180, 5))).round(3)
    values[OUTLIER], values[COPY] = [45, -45, 45, -45, 45], values[0]
    kinds[WRONG] = 2
    frame = pd.DataFrame(values * [1, 2, 128, 4, 1024], columns=list("abcde")).round(3)
    return frame.assign(id=[f"r{at}" for at in range(180)], label=kinds)


def same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


def test_the_keywords_are_the_flags_with_their_defaults():
    flags = vars(build_parser().parse_args(["select", "data"]))
    keywords = {name: x.default for name, x in inspect.signature(curate).parameters.items()}
    assert flags.keys() - keywords.keys() == {
        *("command", "input", "output", "overwrite", "json"),
        *("write_picks", "write_clean", "copy_to", "link_to"),
    }
    assert {name: flags[name] for name in keywords.keys() - {"data"}}.items() <= keywords.items()


def test_it_writes_and_prints_what_the_command_does(table, capsys):
    table.to_csv("t.csv", index=False)
    table[LEAK : LEAK + 1].to_csv("test.csv", index=False)
    Path("d.csv").write_text(f"index,decision,label\n{DROPPED},drop,\n")
    flags = "-k 9 --against test.csv --decisions d.csv --write-picks p.csv --write-clean c.csv"
    assert main(["select", "t.csv", *flags.split(), "-o", "theirs"]) == 0
    found = curate("t.csv", 9, against="test.csv", decisions="d.csv")
    found.save("ours")
    found.write_picks("p2.csv")
    found.write_clean("c2.csv")
    pairs = [(x, Path("ours", x.name)) for x in Path("theirs").glob("*.csv")]
    for theirs, ours in [*pairs, (Path("p.csv"), Path("p2.csv")), (Path("c.csv"), Path("c2.csv"))]:
        assert theirs.read_bytes() == ours.read_bytes()
    assert {x.name for x in Path("ours").iterdir()} == {x.name for x in Path("theirs").iterdir()}
    printed = capsys.readouterr().out.replace("--no-labels", "no_labels=True")
    assert printed.replace("--no-standardise", "standardise=False").startswith(str(found))


def test_there_is_one_clean_and_the_frame_says_why_not(table):
    decisions = pd.DataFrame({"index": [DROPPED], "decision": ["drop"]})
    found = curate(table, 9, against=table.iloc[[LEAK]], decisions=decisions)
    frame = found.to_frame()
    assert frame.left_out.dropna().to_dict() == {
        OUTLIER: "outlier",
        WRONG: "doubtful label",
        LEAK: "leak",
        DROPPED: "dropped",
        COPY: "duplicate",
    }
    found.save("out")
    saved = Selection.load("out/selection.npz")
    assert found.clean.tolist() == saved.clean.tolist() == [*frame.index[frame.left_out.isna()]]
    assert json.loads(Path("out/summary.json").read_text())["clean"] == 175
    assert [*frame["rank"].dropna().sort_values().index] == found.picks.tolist()
    assert (frame.name.tolist(), frame.label.tolist()) == (table.id.tolist(), table.label.tolist())
    assert (frame.original[COPY], frame.suggested_label[WRONG]) == (0, 1)
    assert frame[["outlier", "doubtful_label", "duplicate", "leak"]].sum().tolist() == [1] * 4


@pytest.mark.parametrize(
    "held",
    [
        lambda x: x,
        lambda x: x.set_index("id"),
        pl.from_pandas,
        pa.table,
        datasets.Dataset.from_pandas,
        lambda x: x.to_dict("list"),
        lambda x: x.to_dict("records"),
    ],
)
def test_a_table_in_memory_is_its_file_and_is_written_back(table, held):
    table.to_csv("t.csv", index=False)
    before, relabel = table.copy(), {"index": [WRONG], "decision": ["relabel"], "label": [1.0]}
    found = curate(held(table), 9, decisions=relabel)
    same(found, curate("t.csv", 9, decisions=relabel))
    pd.testing.assert_frame_equal(table, before)
    table.loc[WRONG, "label"] = 1
    readers = {"c.csv": pd.read_csv, "c.parquet": pd.read_parquet}
    for name, read in (readers | {"c.jsonl": lambda x: pd.read_json(x, lines=True)}).items():
        found.write_clean(name)
        back = read(name).reset_index()[table.columns]
        pd.testing.assert_frame_equal(back, table.iloc[found.clean].reset_index(drop=True))


@pytest.mark.parametrize("held", [np.asarray, torch.tensor, list, scipy.sparse.csr_matrix])
def test_an_array_in_memory_is_its_file(held):
    x, y = (part.numpy() for part in blobs(3, 40))
    np.savez("a.npz", samples=x, labels=y)
    np.save("test.npy", x[:2])
    same(curate(held(x), 6, labels=y, against=x[:2]), curate("a.npz", 6, against="test.npy"))


def test_a_dataset_brings_its_labels_and_they_are_written_and_scored():
    x, y = blobs(3, 40)
    found = curate(TensorDataset(x, y), {0: 1, 1: 2, 2: 3})
    assert y[found.picks].bincount().tolist() == [1, 2, 3]
    found.write_picks("p.npz")
    found.write_picks("p.npy")
    with np.load("p.npz") as back:
        np.testing.assert_array_equal(back["labels"], y[found.picks])
        np.testing.assert_array_equal(back["samples"], np.load("p.npy"))
    np.testing.assert_array_equal(np.load("p.npy"), x[found.picks])
    claimed = [int(y[0]), (int(y[1]) + 1) % 3]
    assert found.selection.score(x[:2], claimed).mislabelled.tolist() == [1]
    assert curate(TensorDataset(x, y), 3, labels=False).selection.label_scores is None


@pytest.mark.filterwarnings("ignore:the clean data leaves out")
def test_texts_in_memory_are_their_file():
    texts, labels = map(list, sentences(30))
    pd.DataFrame({"text": texts, "label": labels}).to_json("t.jsonl", orient="records", lines=True)
    found = curate(pd.Series(texts), 6, labels=labels, against=texts[:1])
    same(found, curate("t.jsonl", 6, against=texts[:1]))
    assert found.to_frame().leak[0]
    found.write_picks("p.jsonl")
    assert pd.read_json("p.jsonl", lines=True).text.tolist() == [texts[at] for at in found.picks]


@pytest.fixture
def pictures():
    rng, files = np.random.default_rng(0), []
    for at, base in enumerate(rng.integers(40, 200, (2, 12, 12)).repeat(10, 0)):
        files.append(Path("set", "ab"[at // 10], f"{at:02}.png"))
        files[-1].parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((base + rng.integers(0, 40, (12, 12))).astype("u1")).save(files[-1])
    return files


def test_pictures_in_memory_are_their_folder(pictures):
    found, folder = curate(pictures, 4), curate("set", 4)
    same(found, folder)
    found.write_picks("best")
    assert {x.name for x in Path("best").rglob("*.png")} == {pictures[x].name for x in found.picks}
    pairs = [(Image.fromarray(np.array(Image.open(x))), x.parent.name) for x in pictures]
    assert curate(pairs, 4).picks.tolist() == folder.picks.tolist()
    with pytest.raises(ValueError, match="have no files"):
        curate(pairs, 4).write_picks("other")


@pytest.mark.parametrize(
    ("keywords", "flags", "ours", "theirs"),
    [
        ({"labels": "kind"}, "--labels kind", 'labels="kind": ', "--labels kind: "),
        ({"k": 999}, "-k 999", "k=999: ", "-k 999: "),
        ({"ignore": "zz"}, "--ignore zz", 'ignore="zz": ', "--ignore zz: "),
        ({"array": "x"}, "--array x", "array= does not", "--array does not"),
        ({"encoding": "x"}, "--encoding x", 'encoding="x": ', "--encoding x: "),
        ({"decisions": "t.csv"}, "--decisions t.csv", 'decisions="t.csv" ', "--decisions t.csv "),
    ],
)
def test_errors_name_keywords_and_the_commands_name_flags(
    table, capsys, keywords, flags, ours, theirs
):
    table.to_csv("t.csv", index=False)
    assert main(["select", "t.csv", *flags.split()]) == 1
    assert theirs in capsys.readouterr().err
    with pytest.raises(ValueError, match=ours) as raised:
        curate("t.csv", **keywords)
    assert "--" not in str(raised.value)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (DataLoader(torch.eye(4)), {}, "pass its dataset"),
        ([], {}, "with samples in it"),
        (pd.DataFrame({"a": []}), {}, "no rows"),
        ({"a": [1, 2], "b": [1]}, {}, "differ in length"),
        ([np.ones(3), np.ones(4)], {}, "share one shape"),
        (np.eye(4), {"labels": [0, 1]}, "length 2"),
        (pd.DataFrame(np.eye(4)), {"labels": [0, 1]}, "2 labels for 4"),
        (np.eye(4), {"labels": [0] * 4, "no_labels": True}, "contradict"),
        (np.eye(4), {"embed": len}, "a name or a folder"),
        (np.eye(4), {"columns": "a"}, "columns= does not apply"),
        (np.eye(4), {"size": 1}, "size must be"),
        (np.eye(4), {"decisions": [1]}, "a path or a data frame"),
        (np.eye(4), {"against": np.eye(5)}, "against=: its samples have shape"),
    ],
)
def test_bad_arguments_are_refused_by_name(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        curate(data, **keywords)


def test_nothing_is_replaced_unasked_and_the_input_never(table):
    table.to_csv("t.csv", index=False)
    found = curate("t.csv", 3)
    found.save("out")
    found.write_clean("c.csv")
    for write, path in (found.save, "out"), (found.write_clean, "c.csv"):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            write(path)
        write(path, overwrite=True)
    with pytest.raises(FileExistsError, match="that is the input"):
        found.write_picks("t.csv", overwrite=True)
    with pytest.raises(ValueError, match=r"write_picks p.npy: .* a .csv file"):
        found.write_picks("p.npy")


@pytest.mark.parametrize("row", ["99,drop,,", "2,keep,,s00000000"])
@pytest.mark.parametrize("data", ["set", "t.csv"])
def test_a_bad_decision_is_refused_before_anything_is_embedded(pictures, monkeypatch, data, row):
    pd.DataFrame({"text": sentences(5)[0]}).to_csv("t.csv", index=False)
    Path("d.csv").write_text(f"index,decision,label,check\n{row}\n")
    monkeypatch.setattr(Embedded, "__init__", lambda *_: pytest.fail("it began to embed"))
    with pytest.raises(ValueError, match=r"d.csv, row 2"):
        curate(data, embed="fast", decisions="d.csv")


@pytest.mark.filterwarnings("ignore:the clean data leaves out")
def test_decisions_count_only_the_readable_pictures(pictures):
    pictures[0].write_bytes(b"broken")
    decisions = {"index": [0], "decision": ["drop"], "file": ["a/01.png"]}
    frame = curate("set", 4, embed="fast", decisions=decisions).to_frame()
    assert frame.name[frame.left_out == "dropped"].tolist() == ["a/01.png"]


def test_a_notebook_shows_the_report_with_names_as_text(table):
    found = curate(table.assign(id='"><script>' + table.id), 9)
    shown = found._repr_html_()
    assert (shown.count("<"), shown.count(">")) == (2, 2)  # the frame alone
    assert "9 picks from 180 rows" in html.unescape(shown)
    assert "<script>" not in html.unescape(shown)
    assert repr(found) == "Curation(9 picks and 177 clean of 180)"


def test_a_long_cell_is_read_and_the_csv_limit_stays(table):
    limit = csv.field_size_limit()
    table.assign(id="x " * limit + table.id)[:40].to_csv("t.csv", index=False)
    assert len(curate("t.csv", 3, id="id").to_frame().name[0]) > limit
    assert csv.field_size_limit() == limit


def test_it_works_with_the_core_install():
    optional = ["matplotlib", "sklearn", "scipy", "PIL", "av", "pyarrow", "pandas", "jinja2"]
    Path("d.csv").write_text("index;decision\n1;drop\n")
    code = f"""
import sys; sys.modules.update(dict.fromkeys({optional}))
import torch, torch_rcs
for data in torch.rand(30, 9), {{"a": torch.rand(30), "b": torch.rand(30)}}:
    found = torch_rcs.curate(data, 4, decisions="d.csv")
    assert 1 not in found.clean and "Picked 4" in found._repr_html_()
found = torch_rcs.curate(torch.rand(30, 9), 4)
found.save("out"), found.write_picks("p.npy")
found.to_frame()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.stderr.endswith("needs the extra [pandas] of torch-rcs: pip install pandas\n")
    assert np.load("p.npy").shape == (4, 9)
    assert Path("out/review.html").exists()

"""`--decisions`, as people type them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from benchmarks.planted import blobs
from torch_rcs._dataset.decisions import fingerprints_of
from torch_rcs._input.reading import Options, read

pytestmark = pytest.mark.usefixtures("no_report")
NAMES = np.array(["ant", "Bee", "007"])


@pytest.fixture
def table(tmp_path):
    """Rows 0 to 2 have wrong labels, 3 and 4 are outliers, and 90 copies 10."""
    samples, groups = (part.numpy() for part in blobs(3, 30, 20, spread=0.2))
    frame = pd.DataFrame(samples).add_prefix("x").assign(truth=NAMES[groups])
    frame["label"] = NAMES[(groups + (np.arange(90) < 3)) % 3]
    frame.iloc[3:5, :20] = np.random.default_rng(0).normal(0, 3, (2, 20)).astype("f4")
    frame = pd.concat([frame, frame[10:11]], ignore_index=True)
    frame.drop(columns="truth").to_csv(tmp_path / "t.csv", index=False)
    return frame


def decide(*rows, header="index,decision,label"):
    Path("d.csv").write_text("\n".join([header, *rows]), "utf-8")
    return "--decisions", "d.csv"


def flagged(said, kind):
    return {row["index"] for row in said[kind]}


def test_each_word_reaches_the_flags_the_picks_and_the_rows(summary, table):
    before, original = summary("t.csv"), Path("t.csv").read_bytes()
    assert (flagged(before, "doubtful_labels"), flagged(before, "outliers")) == ({0, 1, 2}, {3, 4})
    pick = before["picks"][0]["index"]
    flags = decide(f"0,relabel,{table.truth[0]}", "1,keep,", "3,keep,", "90,keep,", f"{pick},drop,")
    after = summary("t.csv", *flags, "--write-clean", "clean.csv")
    assert (flagged(after, "doubtful_labels"), flagged(after, "outliers")) == ({2}, {4})
    assert (after["duplicates"], after["dropped"]) == (0, 1)
    assert pick not in flagged(after, "picks")
    expected = table.assign(label=[table.truth[0], *table.label[1:]]).drop([2, 4, pick])
    clean = pd.read_csv("clean.csv", dtype={"label": str})
    assert clean.label.tolist() == expected.label.tolist()
    np.testing.assert_allclose(clean.x0, expected.x0, rtol=1e-6)
    assert Path("t.csv").read_bytes() == original


def test_a_dropped_sample_is_never_picked_and_its_copy_stays_out(summary, table):
    said = summary("t.csv", *decide("10,drop", "3,drop"), k="100%")
    assert flagged(said, "picks") == set(range(91)) - {3, 10}
    assert (said["duplicates"], flagged(said, "outliers")) == (1, {4})


def test_a_new_class_counts_in_the_selection(summary, table):
    said = summary("t.csv", *decide("3,relabel,wasp", "4,relabel,wasp"), "--balance", "even")
    assert sorted(row["label"] for row in said["picks"]) == ["007", "Bee", "ant", "wasp"]
    assert "Classes that only the decisions have: wasp." in said["notes"]


@pytest.mark.parametrize(
    "content",
    [
        "\ufeffIndex;Decision;Label\r\n0;Relabel;7\r\n5; DROP ;\r\n;;\r\n6;;\r\n".encode(),
        "label\tdecision\tindex\tnote\n007\trelabel\t0.0\té\n\tdrop\t5\t\n".encode("utf-16"),
        b"sep=;\n0;relabel;007\n5;drop\n5;drop\n",
        b"rank,index,label,suggested_label,decision\n1,0,,007,relabel\n2,5,ant,Bee,drop\n",
        b"Checked, at last\n\nindex;decision;label\n0;relabel;007\n5;drop;\n",
        None,
    ],
)
def test_a_spreadsheets_habits_change_nothing(summary, table, content):
    name = "d.csv" if content else "d.xlsx"
    if content:
        Path(name).write_bytes(content)
    else:
        pd.DataFrame(
            {"index": [0, 5], "decision": ["relabel", "drop"], "label": [7, None]}
        ).to_excel(name, index=False)
    said = summary("t.csv", "--decisions", name, "--write-clean", "clean.csv")
    assert "Decisions: 0 kept, 1 dropped, 1 relabelled." in said["notes"]
    assert Path("clean.csv").read_text().splitlines()[1].endswith(",007")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["1,keep", "", "2,delete"], "d.csv, row 4: 'delete' is no decision"),
        (["91,keep"], "row 2: index 91 is out of range"),
        (["-1,keep"], "row 2: index -1 is out of range"),
        (["one,keep"], "row 2: 'one' is no index"),
        (["1,relabel,"], "row 2: relabel needs the new label"),
        (["1,keep", "1,drop"], "row 3: row 2 decides otherwise"),
        (["1,keep,,s00000000"], "row 2: row 1 is not the one that was decided on"),
    ],
)
def test_a_bad_decision_gets_one_line_that_names_its_row(run, table, rows, message):
    flags = decide(*rows, header="index,decision,label,check")
    status, _, errors = run("select", "t.csv", *flags, "-o", "out")
    assert (status, errors.count("\n"), Path("out").exists()) == (1, 1, False)
    assert message in errors


def test_the_decisions_are_never_overwritten(run, summary, table):
    summary("t.csv")
    words = ["select", "t.csv", "-o", "out", "--overwrite"]
    assert "never replaced" in run(*words, "--decisions", "out/doubtful_labels.csv")[2]
    assert "never replaced" in run(*words, *decide("1,keep"), "--write-clean", "d.csv")[2]


def test_labels_from_another_file_are_written_apart(summary, planted):
    np.save("y.npy", np.arange(60) % 3)
    summary("data.npy", "--labels", "y.npy", *decide("0,relabel,2"))
    assert read(Path("data.npy"), Options(labels="out/reviewed_labels.csv")).labels[:4] == [
        "2",
        "1",
        "2",
        "0",
    ]


def test_a_relabelled_picture_moves_and_overwrites_no_other(run, summary):
    pixels = np.random.default_rng(0).integers(0, 255, (12, 8, 8), np.uint8)
    for at, picture in enumerate(pixels):
        (folder := Path("pics/train", "ab"[at // 6], "day")).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(folder / f"{at % 6}.png")
    summary("pics", *decide("0,relabel,b"), "--write-picks", "all", k=12)
    assert len([*Path("all").rglob("*.png")]) == 12
    assert (np.asarray(Image.open("all/train/b/day/0-2.png")) == pixels[0]).all()
    errors = run("select", "pics", *decide("0,relabel,../up"), "--write-clean", "clean")[2]
    assert ("cannot be the name of a folder" in errors, Path("clean").exists()) == (True, False)
    errors = run("select", "pics", *decide("1,drop,x.png", header="index,decision,file"))[2]
    assert "image 1 is train/a/day/1.png, not the one" in errors


def test_stored_checks_still_match_and_outlast_standardising(run):
    """The fingerprints in a saved decisions.csv, format 1."""
    fixture = Path(__file__).with_name("decisions_format_1.json")
    Path("n.csv").write_text(
        "a,b\n" + "".join(f"{at * 0.25},{1000 * (at % 3)}\n" for at in range(9))
    )
    words = (f'{{"text": "This is the {at}th of nine short sentences."}}\n' for at in range(9))
    Path("w.jsonl").write_text("".join(words))
    Path("p").mkdir()
    Path("p/0.ppm").write_bytes(b"P5 2 2 255 abcd")
    shutil.copy("p/0.ppm", "p/1.ppm")
    found = {
        name: fingerprints_of(read(Path(name), Options(embed="auto")), [0, 1])
        for name in ("n.csv", "w.jsonl", "p")
    }
    assert found == json.loads(fixture.read_text())
    assert (
        fingerprints_of(read(Path("n.csv"), Options(standardise=False)), [0, 1]) == found["n.csv"]
    )


@pytest.mark.parametrize("label", ["a:b", "con", "Nul.txt", "dot.", "what?", "x" * 120])
def test_a_label_that_is_no_folder_on_windows_is_refused(run, label):
    for at, picture in enumerate(np.random.default_rng(0).integers(0, 255, (8, 8, 8), np.uint8)):
        (folder := Path("pics", "ab"[at % 2])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(folder / f"{at}.png")
    status, _, errors = run("select", "pics", *decide(f"0,relabel,{label}"))
    assert (status, "cannot be the name of a folder" in errors) == (1, True)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("t.csv", '1.50,  {at}.0,"x",{label}\r\n'),
        ("t.jsonl", '{{"a":1.50, "b" : {at}.0e0,"c":"\\u00e9", "label":"{label}"}}\n'),
    ],
)
def test_a_new_label_changes_one_cell(summary, name, row):
    lines = [row.format(at=at + 10, label="ab"[at % 2]) for at in range(20)]
    head = "a,b,c,label\r\n" * name.endswith("csv")
    Path(name).write_bytes("".join([head, *lines]).encode())
    flags = decide("0,relabel,b", *(f"{at},keep" for at in range(1, 20)))
    summary(name, *flags, "--columns", "a,b", "--write-clean", f"new-{name}")
    lines[0] = row.format(at=10, label="b")
    assert Path(f"new-{name}").read_bytes() == "".join([head, *lines]).encode()


def test_a_stray_quote_or_another_samples_id_is_refused(run, table):
    flags = decide('0,drop,,"blurry', "1,drop,,", "2,drop,,", header="index,decision,label,note")
    assert "a quote is not closed" in run("select", "t.csv", *flags)[2]
    table.drop(columns="truth").assign(id=[f"P{90 - at}" for at in range(91)]).to_csv("i.csv")
    errors = run("select", "i.csv", *decide("6,P6,drop", header="index,id,decision"))[2]
    assert "row 6 is P84, not the one" in errors

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_diabetes, load_wine

import torch_rcs
from torch_rcs._dataset import output


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture
def photos(tmp_path, planted):
    for at, sample in enumerate(planted[:18]):
        folder = tmp_path / "photos" / ("cat", "=dog", "éland")[at % 3]
        folder.mkdir(parents=True, exist_ok=True)
        pixels = (128 + 25 * sample).clip(0, 255).astype(np.uint8).reshape(5, 8)
        Image.fromarray(pixels).save(folder / f"{at}.png")
    (folder / "broken.jpg").write_text("no picture")


@pytest.mark.filterwarnings("ignore:the clean data leaves out")
def test_label_noise_says_how_much_is_doubted(run, planted):
    labels = np.arange(60) % 3
    labels[:12] = (labels[:12] + 1) % 3
    np.savez("labelled.npz", samples=planted, labels=labels)

    def doubted(*words):
        printed = run("select", "labelled.npz", "-k", 6, "--json", "--overwrite", *words)[1]
        return len(json.loads(printed)["doubtful_labels"])

    assert 0 == doubted("--label-noise", 0) < doubted("--label-noise", "5%") <= 3 < doubted()
    status, _, errors = run("select", "labelled.npz", "--label-noise", 20)
    assert status == 2
    assert "give a share below 1, such as 0.2 or 20%" in errors


def test_picks_are_those_of_the_library_in_every_output(run, rows, planted):
    status, printed, errors = run("select", "data.npy", "-k", "10%", "--json", "--seed", 3)
    assert (status, errors) == (0, "")
    expected = torch_rcs.select(planted, 6, seed=3)
    folder, picks = Path("torch-rcs-data"), expected.indices.tolist()
    table = rows(folder / "selection.csv")
    assert [int(row["index"]) for row in table] == picks
    assert [int(row["weight"]) for row in table] == expected.weights.tolist()
    assert torch_rcs.Selection.load(folder / "selection.npz").indices.tolist() == picks
    assert [pick["index"] for pick in json.loads(printed)["picks"]] == picks
    assert (folder / "summary.json").read_text() == printed
    assert "6 picks from 60 samples" in (folder / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_report")
def test_a_table_gives_the_same_picks_from_a_german_spreadsheet(run, rows, planted):
    names = ",".join(f"c{at}" for at in range(40))
    labels = [f"class {at % 3}" for at in range(60)]
    labels[7] = "class 0"
    lines = [f"{at},{labels[at]}," + ",".join(map(str, row)) for at, row in enumerate(planted)]
    clean = "\n".join([f"nr,kind,{names}", *lines])
    Path("clean.csv").write_text(clean)
    german = "Messung\n\n" + clean.replace(",", ";").replace(".", ",")
    Path("german.csv").write_text(german, "utf-16", newline="\r\n")
    for name in ("clean", "german"):
        status, printed, _ = run("select", f"{name}.csv", "-k", 6, "--labels", "kind", "-o", name)
        assert status == 0
        assert "Columns used (40): c0, c1" in printed
    assert rows("german/selection.csv") == rows("clean/selection.csv")
    worst = rows("clean/doubtful_labels.csv")[0]
    assert (worst["index"], worst["label"], worst["suggested_label"]) == ("7", "class 0", "class 1")


@pytest.mark.usefixtures("no_report")
def test_corrupted_cells_are_listed_in_the_units_of_the_table(run, rows):
    table = load_wine(as_frame=True).data
    right = table.loc[17, "alcohol"]
    table.loc[17, "alcohol"], table.loc[30, "ash"] = 1383, np.nan
    table.to_csv("wine.csv", index=False)
    assert "Found 1 corrupted cell: #17" in run("select", "wine.csv", "-k", 5, "-o", "out")[1]
    (cell,) = rows("out/corrupted.csv")
    assert float(cell.pop("repaired")) == pytest.approx(right, rel=0.05)
    assert cell == {"index": "17", "column": "alcohol", "value": "1383"}
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["compare"], summary["corrupted_cells"]) == ("position", 1)


@pytest.mark.usefixtures("no_report")
def test_a_column_of_measurements_is_not_read_as_classes(run):
    load_diabetes(as_frame=True).frame.to_csv("patients.csv", index=False)
    status, printed, _ = run("select", "patients.csv", "-k", 10, "--labels", "target", "-o", "out")
    assert (status, "classes" in printed, "continuous target" in printed) == (0, False, True)
    assert not Path("out/doubtful_labels.csv").exists()


@pytest.mark.usefixtures("no_report")
def test_later_versions_keep_the_fields_of_format_1(run, rows, planted):
    fixture = json.loads((Path(__file__).parent / "summary_format_1.json").read_text())
    labels = np.arange(60) % 3
    labels[7] = 0
    np.savez("data.npz", samples=planted, labels=labels, ids=np.arange(60))
    summary = json.loads(run("select", "data.npz", "-k", 3, "--json")[1])
    assert summary["format"] == fixture["format"]
    assert {key: type(summary[key]) for key in fixture} == {k: type(v) for k, v in fixture.items()}
    for key, file in (("picks", "selection"), ("doubtful_labels", "doubtful_labels")):
        assert list(summary[key][0]) == list(fixture[key][0])
        assert list(rows(f"torch-rcs-data/{file}.csv")[0]) == list(fixture[key][0])


@pytest.mark.usefixtures("photos", "no_report")
@pytest.mark.filterwarnings("ignore:the clean data leaves out")
@pytest.mark.parametrize("flag", ["--copy-to", "--link-to"])
def test_picked_images_go_to_a_new_folder(run, rows, flag):
    status, printed, _ = run("select", "photos", "-k", 6, "-o", "out", flag, "out/best")
    assert status == 0
    assert "Skipped éland/broken.jpg" in printed
    table = rows("out/selection.csv")
    assert {row["label"] for row in table} == {"cat", "'=dog", "éland"}
    names = {row["file"].removeprefix("'") for row in table}
    copies = list(Path("out/best").glob("*/*"))
    assert {copy.relative_to("out/best").as_posix() for copy in copies} == names
    for copy in copies:
        assert copy.is_symlink() == (flag == "--link-to")
        assert copy.read_bytes() == Path("photos", *copy.parts[2:]).read_bytes()
    assert "is not empty" in run("select", "photos", "-k", 6, flag, "out/best", "--overwrite")[2]


def test_a_video_is_summarised_by_a_frame_of_each_shot(run, rows, clip):
    assert run("select", "clip.mkv", "-k", 3, "--copy-to", "frames")[0] == 0
    table = rows("torch-rcs-clip/selection.csv")
    assert sorted(row["time"][:8] for row in table) == ["00:00:00", "00:00:01", "00:00:02"]
    for row in table:
        (path,) = Path("frames").glob(f"frame-{int(row['index']):06}_*.png")
        with Image.open(path) as image:
            np.testing.assert_array_equal(image, clip[int(row["index"])])


@pytest.mark.usefixtures("planted", "no_report")
def test_nothing_is_replaced_without_the_flag(run, rows):
    for _ in range(2):
        assert run("select", "data.npy", "-k", 3)[0] == 0
    assert Path("torch-rcs-data-2/selection.csv").exists()
    Path("torch-rcs-data/mine.txt").write_text("notes")
    before = contents(".")
    assert "--overwrite" in run("select", "data.npy", "-k", 5, "-o", "torch-rcs-data")[2]
    own_input = ("torch-rcs-data/selection.csv", "-o", "torch-rcs-data", "--overwrite")
    assert "is the input" in run("select", *own_input)[2]
    assert contents(".") == before
    Path("torch-rcs-data/columns.csv").write_text("named like a result, but not written by one")
    before = contents(".")
    assert run("select", "data.npy", "-k", 5, "--overwrite")[0] == 0
    assert len(rows("torch-rcs-data/selection.csv")) == 5
    assert contents(".").keys() == before.keys()


@pytest.mark.usefixtures("no_report")
def test_overwriting_leaves_no_result_of_the_earlier_run(run, planted):
    np.savez("data.npz", samples=planted, labels=np.arange(60) % 3)
    run("select", "data.npz", "-k", 3, "-o", "out")
    assert Path("out/doubtful_labels.csv").exists()
    run("select", "data.npz", "-k", 3, "-o", "out", "--no-labels", "--overwrite")
    assert not Path("out/doubtful_labels.csv").exists()


def test_pixel_columns_are_shown_as_pictures(run, planted):
    header = ",".join(f"pixel{at}" for at in range(36))
    np.savetxt("pixels.csv", planted[:, :36], delimiter=",", header=header)
    assert "pictures of 6 x 6" in run("select", "pixels.csv", "-k", 3, "-o", "out")[1]
    assert '<figure id="pick-3">' in Path("out/report.html").read_text("utf-8")


def full_disk(*_, **__):
    raise OSError(28, "No space left on device")


@pytest.mark.usefixtures("planted", "no_report")
@pytest.mark.parametrize(
    ("failure", "expected", "message"),
    [
        (full_disk, 1, "No space left on device"),
        (lambda *_, **__: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
    ],
)
def test_a_failed_run_leaves_everything_as_it_was(run, monkeypatch, failure, expected, message):
    run("select", "data.npy", "-k", 3, "-o", "old")
    before = contents(".")
    monkeypatch.setattr(output, "write_summary", failure)
    for folder in ("old", "new/below"):
        status, printed, errors = run("select", "data.npy", "-k", 5, "-o", folder, "--overwrite")
        assert (status, printed, errors.count("\n")) == (expected, "", 1)
        assert message in errors
        assert contents(".") == before


@pytest.mark.parametrize("moves_made", range(4))
def test_an_interrupt_between_two_moves_is_rolled_back(tmp_path, monkeypatch, moves_made):
    for name in "ab":
        (tmp_path / name).write_text("old")
    before, rename, count = contents(tmp_path), Path.rename, iter(range(99))

    def interrupted(source, target):
        rename(source, target)
        if next(count) == moves_made:
            raise KeyboardInterrupt

    def replace():
        with output.staging(overwrite=True) as stage:
            draft = stage(tmp_path, ["a", "b"])
            for name in "ab":
                (draft / name).write_text("new")

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        replace()
    assert contents(tmp_path) == before


def test_names_stay_text_in_a_spreadsheet(tmp_path, rows):
    cells = ["=1+1", "+a", "-b", "@c", " =d", "-1", "a,b\n", "é"]
    output.write_csv(tmp_path / "a.csv", ["name"], [[cell] for cell in cells])
    expected = [f"'{cell}" for cell in cells[:5]] + cells[5:]
    assert [row["name"] for row in rows(tmp_path / "a.csv")] == expected
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@pytest.mark.usefixtures("planted")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "COMMAND"),
        ("select absent.csv", "absent.csv does not exist"),
        ("select data.npy -k 61", "has only 60 samples"),
        ("select data.npy -k 0", "give a count"),
        ("select data.npy -k 2.5", "give a count"),
        ("select data.npy --device nowhere", "no usable device"),
        ("select data.npy --labels kind", "no such array"),
        ("select data.npy --columns a", "does not apply"),
        ("select data.npy --copy-to best", "needs a folder of images"),
        ("select data.npy -o data.npy/out", "is not a folder"),
        ("decompose data.npy --rank 0", "whole number"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, arguments, message):
    status, printed, errors = run(*arguments.split())
    assert status in (1, 2)
    assert (printed, errors.count("\n")) == ("", 1)
    assert message in errors
    assert os.listdir() == ["data.npy"]


@pytest.mark.usefixtures("planted", "clip")
@pytest.mark.filterwarnings("default:report.html needs")
def test_a_missing_library_is_named(run, monkeypatch):
    monkeypatch.setattr(
        "torch_rcs._messages.words.find_spec",
        lambda name: None if name in ("av", "jinja2") else name,
    )
    assert "[video] of torch-rcs: pip install av" in run("select", "clip.mkv")[2]
    status, _, errors = run("select", "data.npy", "-k", 3)
    assert (status, "pip install jinja2" in errors) == (0, True)
    assert Path("torch-rcs-data/selection.csv").exists()


def test_the_module_runs_and_starts_without_optional_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "torch_rcs", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"torch-rcs {torch_rcs.__version__}\n"
    command[3:] = ["-c", "import torch_rcs._cli.select; from torch_rcs import *"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported
    assert not imported & {"matplotlib", "PIL", "av", "pyarrow", "jinja2", "sklearn"}


@pytest.mark.usefixtures("planted", "no_report")
def test_the_next_run_removes_what_a_killed_one_left_and_spares_a_living_one(run):
    code = (
        "import os, pathlib; from torch_rcs._dataset.output import staging\n"
        "with staging(False) as at: (at(pathlib.Path('out'), ()) / 'half.csv').touch(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 9
    (killed,) = Path().glob(".torch-rcs-*")
    with output.staging(False) as stage:
        living = stage(Path("other"), ())
        assert run("select", "data.npy", "-k", 3, "-o", "out")[0] == 0
        assert living.exists()
    assert not killed.exists()


@pytest.mark.usefixtures("photos")
@pytest.mark.filterwarnings("ignore:the clean data leaves out")
def test_a_disk_without_links_is_named_and_nothing_is_left(run, monkeypatch):
    def refuse(*_):
        raise OSError(22, "A required privilege is not held by the client")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    status, _, errors = run("select", "photos", "--no-labels", "--link-to", "best")
    assert (status, "required privilege" in errors) == (1, True)
    assert {path.name for path in Path().iterdir()} == {"data.npy", "photos"}

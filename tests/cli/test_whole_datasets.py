"""What belongs to a picture follows it, and a test split is neither picked from nor thinned."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from benchmarks.planted import blobs
from torch_rcs import curate
from torch_rcs._dataset import output

pytestmark = pytest.mark.usefixtures("no_report")
PIXELS = np.random.default_rng(0).integers(0, 255, (24, 12, 12, 3), np.uint8)
PIXELS[[5, 23]] = PIXELS[[4, 22]]  # a copy in each split
SPLITS = ["train"] * 18 + ["val"] * 6


def put(name, content):
    (path := Path("in", name)).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        Image.fromarray(content).save(path)


def files(folder):
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in Path(folder).rglob("*.*")}


@pytest.fixture
def written(summary):
    def written(*words):
        return summary("in", "--embed", "none", "--write-clean", "clean", *words), files("clean")

    return written


@pytest.mark.parametrize(
    ("picture", "beside"),
    [
        ("images/{split}/p{at}.png", "labels/{split}/p{at}.txt"),
        ("{split}/images/p{at}.png", "{split}/masks/p{at}_mask.png"),
        ("JPEGImages/{split}/p{at}.bmp", "Annotations/{split}/p{at}.xml"),
        ("{split}/p{at}.png", "{split}/p{at}.png.json"),
    ],
)
def test_a_sample_is_all_its_files(written, picture, beside):
    for at, split in enumerate(SPLITS):
        put(picture.format(at=at, split=split), PIXELS[at])
        put(beside.format(at=at, split=split), 0 * PIXELS[at] if "mask" in beside else f"{at}")
    put("data.yaml", "train: images/train\n")
    said, clean = written("--write-picks", "picks")
    gone = {x.format(at=5, split="train") for x in (picture, beside)}
    assert clean == {name: data for name, data in files("in").items() if name not in gone}
    assert (said["samples"], "label" in said["picks"][0]) == (24, False)
    assert all("train" in pick["file"] for pick in said["picks"])
    assert len(files("picks")) == 2 * (4 + 6) + 1


def test_coco_keeps_the_annotations_of_what_is_written(written):
    for at in range(18):
        put(f"train2017/p{at}.png", PIXELS[at])
    images = [{"id": 100 + at, "file_name": f"p{at}.png"} for at in range(18)]
    boxes = [{"id": at, "image_id": 100 + at // 2, "bbox": [at, 1.5, 2, 2]} for at in range(36)]
    coco = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": "crate"}]}
    put("annotations/instances_train2017.json", json.dumps(coco))
    back = json.loads(written()[1]["annotations/instances_train2017.json"])
    del images[5], boxes[10:12]
    assert back == coco


def test_an_imagefolder_loads_with_every_caption_and_its_declared_labels(written, tmp_path):
    from datasets import load_dataset

    rows = [
        {"file_name": f"part{at % 2}/p{at}.png", "text": f"{at} {turn}", "label": "ab"[at < 9]}
        for at in range(18)
        for turn in range(3)
    ]
    for at in range(18):
        put(f"part{at % 2}/p{at}.png", PIXELS[at])
    put("metadata.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
    Path("d.csv").write_text("index,decision\n0,drop\n")
    said, _ = written("--decisions", "d.csv", "--label-noise", "0")
    assert {pick["label"] for pick in said["picks"]} == {"a", "b"}
    back = load_dataset("imagefolder", data_dir="clean", cache_dir=tmp_path / "hf")["train"]
    assert list(back["text"]) == [row["text"] for row in rows[3:]]
    assert (np.asarray(back[0]["image"]) == PIXELS[1]).all()


@pytest.fixture
def frame():
    samples = blobs(3, 30, 10)[0].numpy()
    samples[[1, 89]] = samples[[70, 88]]  # a leak, and a copy within the test split
    return pd.DataFrame(samples).add_prefix("x").assign(id=[f"r{at}" for at in range(90)])


def test_test_shards_are_left_out_of_a_file_that_cannot_tell_them_apart(summary, frame):
    Path("in").mkdir()
    frame[:60].to_csv("in/train.csv", index=False)
    frame[60:].to_csv("in/test.csv", index=False)
    said = summary("in", "--write-clean", "clean.csv", "--write-picks", "picks.csv", k="50%")
    assert len(said["picks"]) == 30
    assert set(pd.read_csv("picks.csv").id) <= set(frame.id[:60])
    assert set(pd.read_csv("clean.csv").id) == set(frame.id[:60]) - {"r1"}
    assert (said["left_out"]["held_out"], said["errors"]) == (30, "")
    assert any("left out of the rows that are written" in note for note in said["notes"])


def test_a_column_of_splits_keeps_the_test_rows_whole(summary, frame):
    frame.assign(split=["train"] * 60 + ["validation"] * 30).to_parquet("t.parquet")
    said = summary("t.parquet", "--write-clean", "clean.parquet")
    assert max(pick["index"] for pick in said["picks"]) < 60
    assert list(pd.read_parquet("clean.parquet").id) == list(frame.id.drop(1))


def test_no_spelling_or_link_replaces_a_file(run, frame):
    frame.to_csv("t.csv", index=False)
    Path("mine.csv").write_text("mine")
    os.link("t.csv", "hard.csv")
    Path("soft.csv").symlink_to("t.csv")
    before = files(".")
    for target in ("hard.csv", "soft.csv", "new/../t.csv"):
        assert "never replaced" in run("select", "t.csv", "--write-clean", target, "--overwrite")[2]
    assert "exists" in run("select", "t.csv", "--write-clean", "new/../mine.csv")[2]
    assert files(".") == before


def test_an_input_that_has_changed_is_not_written_from(tmp_path, frame):
    frame.to_json(path := tmp_path / "t.jsonl", orient="records", lines=True)
    found = curate(path, 3)
    frame[:0:-1].to_json(path, orient="records", lines=True)
    with pytest.raises(ValueError, match="has changed since it was read"):
        found.write_clean(tmp_path / "clean.jsonl")
    assert os.listdir(tmp_path) == ["t.jsonl"]


@pytest.mark.parametrize("moves", [1, 5, 12])
def test_results_and_rows_move_together_under_sigterm(run, summary, frame, monkeypatch, moves):
    frame.to_csv("t.csv", index=False)
    summary("t.csv", "--write-picks", "picks.csv")
    before, move_all = files("."), output._move_all

    def interrupted(pairs):
        for at, pair in enumerate(pairs):
            if at == moves:
                signal.raise_signal(signal.SIGTERM)
            yield pair

    monkeypatch.setattr(output, "_move_all", lambda pairs: move_all(interrupted(pairs)))
    words = "t.csv", "-k", 9, "-o", "out", "--overwrite", "--write-picks", "picks.csv"
    assert run("select", *words)[0] != 0
    assert files(".") == before

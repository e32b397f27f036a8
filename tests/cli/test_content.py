"""The command on photographs and prose."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.datasets import load_digits

from benchmarks.planted import scenes, sentences
from torch_rcs import Selection

TEXTS, TOPICS = sentences(20)
PHOTOS, SCENES = scenes(12)


@pytest.fixture
def photos(tmp_path):
    for at, photo in enumerate([*PHOTOS, PHOTOS[3]]):
        folder = tmp_path / "photos" / ("temple", "flower")[at % 2 or at in (0, 24)]
        folder.mkdir(parents=True, exist_ok=True)
        photo.save(folder / f"{at}.jpg", quality=90)
    (tmp_path / "photos/temple/broken.jpg").write_text("no picture")


@pytest.mark.usefixtures("photos")
def test_photographs_are_judged_by_content_and_shown(summary, rows):
    said = summary("photos")
    assert said["embed"] == "efficientnet-lite0"
    assert [row["file"] for row in said["doubtful_labels"]] == ["flower/0.jpg"]
    assert [row["file"] for row in said["skipped"]] == ["temple/broken.jpg"]
    pairs = [{row["file"], row["original_file"]} for row in rows("out/duplicates.csv")]
    assert {"flower/24.jpg", "flower/3.jpg"} in pairs
    assert 'alt="flower/24.jpg"' in Path("out/report.html").read_text("utf-8").split('id="dup')[1]
    scores = Selection.load("out/selection.npz").score(scenes(1, seed=1)[0], ["flower"] * 2)
    assert scores.mislabelled.tolist() == [0]


@pytest.mark.usefixtures("photos", "no_report")
@pytest.mark.filterwarnings("always::UserWarning")
def test_pixels_are_kept_when_asked_for_or_when_no_encoder_is_installed(summary, monkeypatch):
    assert summary("photos", "--embed", "none")["embed"] is None
    assert summary("photos", "--size", 16)["embed"] is None
    for library in ("transformers", "efficientnet_lite_pytorch"):
        monkeypatch.setitem(sys.modules, library, None)
    said = summary("photos")
    assert said["embed"] is None
    assert "[photos]" in said["errors"]


@pytest.mark.usefixtures("no_report", "clip")
def test_aligned_pictures_and_video_keep_their_pixels_unless_a_model_is_named(summary):
    Path("digits").mkdir()
    for at, digit in enumerate(load_digits().images[:60]):
        Image.fromarray((15 * digit).astype("u1")).resize((48, 48)).save(f"digits/{at}.png")
    for name in ("digits", "clip.mkv"):
        assert summary(name)["embed"] is None
        assert summary(name, "--embed", "efficientnet-lite0")["shape"] == [1280]
    np.save("photos.npy", np.stack([photo.resize((48, 48)) for photo in PHOTOS]))
    assert summary("photos.npy")["shape"] == [1280]


def test_prose_is_the_data_and_stays_text_in_the_report(summary):
    texts = [f"<script>{text}" for text in TEXTS]
    frame = pd.DataFrame({"stars": np.arange(60) % 5, "body": texts, "label": [1, *TOPICS[1:]]})
    frame.to_csv("t.csv", index=False)
    said = summary("t.csv")
    assert [row["index"] for row in said["doubtful_labels"]] == [0]
    page = Path("out/report.html").read_text("utf-8")
    assert f"&lt;script&gt;{TEXTS[0]}" in page
    assert "<script>" not in page
    assert summary("t.csv", "--embed", "none")["columns"] == ["stars"]

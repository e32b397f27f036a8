"""What the clean data leaves out is counted, and what was not looked at is not judged."""

import wave
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from benchmarks.planted import blobs, sentences
from torch_rcs import select
from torch_rcs._input.content.decode import as_rgb

NAMES = np.array(["ant", "bee", "cow"])


def table(wrong=0):
    samples, groups = (part.numpy() for part in blobs(3, 50, 6, spread=0.1))
    labels = NAMES[(groups + (np.arange(150) < wrong)) % 3]
    return pd.DataFrame(samples).add_prefix("x").assign(label=labels)


def test_losses_are_counted_once_by_reason_and_class(run, summary, rows):
    frame = table(wrong=3)
    frame.loc[10, [f"x{at}" for at in range(6)]] = [4, -4, 4, -4, 4, -4]
    pd.concat([frame, frame[20:21], frame[20:21].assign(label="ant")]).to_csv("t.csv", index=False)
    said = summary("t.csv", "--write-clean", "clean.csv")
    lost = said["left_out"]
    assert (lost["duplicates"], lost["outliers"], lost["doubtful_labels"]) == (2, 1, 3)
    kept = pd.read_csv("clean.csv").label.value_counts()
    for each in lost["classes"]:
        gone = each["duplicates"] + each["outliers"] + each["doubtful_labels"]
        assert each["samples"] - gone == kept[each["label"]]
    assert said["label_conflicts"] == 1
    assert said["label_noise"] == pytest.approx(4 / 152, abs=0.015)
    pairs = [(x["label"], x["original_label"]) for x in rows("out/duplicates.csv")]
    assert pairs == [("cow", "cow"), ("ant", "cow")]
    assert "What the clean data leaves out" in Path("out/report.html").read_text("utf-8")
    assert "6 of 152 left out (3.9%)" in run("select", "t.csv", "-k", 4)[1]


@pytest.mark.usefixtures("no_report")
class TestWithoutTheReport:
    @pytest.mark.filterwarnings("default:the clean data")
    def test_a_class_that_loses_a_third_is_named_with_the_cause(self, summary):
        frame = table()
        pd.concat([frame, *[frame[:1]] * 30]).to_csv("t.csv", index=False)
        errors = " ".join(summary("t.csv")["errors"].split())
        assert "ant (30 of 80). The main cause is duplicates" in errors
        assert "of all samples" not in errors

    def test_weak_features_are_given_as_the_reason(self, run):
        frame = table()
        frame.assign(label=frame.label.sample(frac=1, random_state=0).values).to_csv("t.csv")
        assert "features say too little about the labels" in run("select", "t.csv", "-k", 4)[1]

    def test_the_run_says_which_flag_would_find_more_copies(self, summary):
        frame = table().iloc[np.r_[:150, :5]].assign(seen=pd.date_range("2024", periods=155))
        frame.to_csv("t.csv", index=False)
        said = summary("t.csv")
        assert said["duplicates"] == 0
        assert any("agree in seen" in note and "--ignore" in note for note in said["notes"])
        assert summary("t.csv", "--ignore", "seen")["duplicates"] == 5
        assert summary("t.csv", "--columns", ",".join(frame.columns[:6]))["duplicates"] == 5

    @pytest.mark.filterwarnings("ignore:the clean data")
    def test_every_variant_of_a_test_text_leaks_unless_its_label_differs(self, summary):
        texts, topics = sentences(40)
        words = " ".join(texts[:12:3]).split()
        variants = [" ".join([*words[:at], "zebra", *words[at + 1 :]]) for at in range(25)]
        train = {"text": variants + texts[12:], "label": [1] + [0] * 24 + [*topics[12:]]}
        pd.DataFrame(train).to_csv("train.csv", index=False)
        test = {"text": [" ".join(words), *texts[1:3]], "label": [0, 1, 2]}
        pd.DataFrame(test).to_csv("test.csv", index=False)
        assert summary("train.csv", "--against", "test.csv", "--embed", "fast")["leaks"] == 24

    def test_leaks_agree_in_the_unused_columns_that_both_sets_have(self, summary, rows):
        codes = [f"k-{at}" for at in range(150)]
        frame = table().assign(code=codes, only_here=codes[::-1])
        frame.to_csv("train.csv", index=False)
        test = frame[:4].drop(columns="only_here").assign(code=["k-0", "k-1", "new", "newer"])
        test.astype({"x0": "float32"}).to_parquet("test.parquet")
        summary("train.csv", "--against", "test.parquet")
        assert [row["index"] for row in rows("out/leaks.csv")] == ["0", "1"]

    @pytest.mark.parametrize("names", [("a.csv", "b.npy"), ("a.npy", "b.csv")])
    def test_a_table_and_an_array_leak_into_each_other(self, summary, rows, names):
        values = table().drop(columns="label").astype(float) * [1, 10, 100, 1, 1, 1]
        for name, part in ("a", values[:100]), ("b", values[98:]):
            part.to_csv(f"{name}.csv", index=False), np.save(f"{name}.npy", part)
        summary(names[0], "--against", names[1])
        assert [row["index"] for row in rows("out/leaks.csv")] == ["98", "99"]

    def test_recordings_are_refused_and_their_names_tell_rows_apart(self, run, summary):
        Path("set").mkdir()
        names = [f"take {at} of the day.wav" for at in range(30)]
        for name in names:
            with wave.open(f"set/{name}", "w") as file:
                file.setparams((1, 2, 8000, 0, "NONE", ""))
        assert "pass the embeddings" in run("select", "set")[2]
        frame = pd.DataFrame({"path": names, "seconds": np.arange(30) % 3 / 2})
        frame.to_csv("set/metadata.csv", index=False)
        assert "pass the embeddings" in run("select", "set")[2]
        assert summary("set/metadata.csv")["duplicates"] == 0
        with pytest.raises(ValueError, match="pass the embeddings"):
            select([f"https://example.org/{at}.mp4?key=1" for at in range(9)], 2)

    @pytest.mark.filterwarnings("ignore:the clean data")
    def test_a_thin_bright_object_on_black_is_no_bad_picture(self, summary):
        Path("pics").mkdir()
        for at in range(12):
            picture = np.zeros((120, 120), np.uint8)
            picture[20:100, 40 : 41 if at < 3 else 60 + at] = 200 + at
            Image.fromarray(picture).save(f"pics/{at}.png")
        assert summary("pics", "--embed", "none")["bad_pictures"] == []


@pytest.mark.parametrize("form", [np.asarray, Image.fromarray])
def test_deep_pictures_look_the_same_with_an_offset_and_a_hot_pixel(form):
    scan = np.random.default_rng(0).integers(0, 900, (8, 8)).repeat(8, 0).repeat(8, 1).astype("u2")
    spoiled = scan + 30_000
    spoiled[0, 0] = 65_535
    plain, other = (np.asarray(as_rgb(form(x), 64), int) for x in (scan, spoiled))
    assert np.abs(plain - other)[1:].max() <= 1
    assert np.ptp(other) == 255

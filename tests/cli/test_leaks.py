"""`--against`, splits within a folder, and bad pictures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageEnhance, ImageFilter

from benchmarks.planted import mixture, scenes, sentences

pytestmark = pytest.mark.usefixtures("no_report")
few_and_varied = pytest.mark.filterwarnings("ignore:the clean data leaves out")


@pytest.fixture
def leaks(rows):
    return lambda: [(int(row["index"]), int(row["other"])) for row in rows("out/leaks.csv")]


def test_all_leaks_are_found_beyond_the_pool_and_none_is_written(summary, leaks):
    train, test = (part.numpy() for part in mixture(33_000, 48)[0].tensor_split([30_000]))
    random = np.random.default_rng(0)
    planted = random.permutation(30_000)[:200]
    train[planted] = test[:200] + random.normal(size=(200, 48)) * np.linspace(0, 0.1, 200)[:, None]
    np.save("train.npy", train), np.save("test.npy", test)
    said = summary("train.npy", "--against", "test.npy", "--write-clean", "clean.npy", k=500)
    assert set(leaks()) == set(zip(planted.tolist(), range(200), strict=True))
    assert leaks()[0][1] == 0
    assert not {row["index"] for row in said["picks"]} & {*planted}
    assert not np.isin(train[planted].sum(1), np.load("clean.npy").sum(1)).any()


def test_tables_are_matched_by_their_columns_in_the_inputs_scale(summary, leaks):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(300, 3)) * [1, 1e3, 1e-2], columns=["a", "b", "c"])
    frame = frame.round(5).assign(town=random.choice(["x", "y", "z"], 300), label=frame.a > 0)
    frame[:200].to_csv("train.csv", index=False)
    test = pd.concat([frame[200:].query("town != 'x'"), frame[:200].query("town == 'z'")[:3]])
    test[["town", "c", "b", "a"]].assign(extra=1.5).to_parquet("test.parquet", index=False)
    summary("train.csv", "--against", "test.parquet")
    assert sorted(leaks()) == [(at, len(test) - 3 + n) for n, at in enumerate(test.index[-3:])]


def test_a_kept_leak_is_clean(summary, leaks):
    texts, topics = sentences(20)
    pd.DataFrame({"text": texts[:30], "label": topics[:30]}).to_csv("train.csv", index=False)
    pd.DataFrame({"text": texts[28:]}).to_json("test.jsonl", orient="records", lines=True)
    Path("d.csv").write_text("28,keep")
    summary(
        "train.csv", "--against", "test.jsonl", "--decisions", "d.csv", "--write-clean", "c.csv"
    )
    assert leaks() == [(29, 1)]
    assert [text in Path("c.csv").read_text() for text in texts[28:30]] == [True, False]


@few_and_varied
@pytest.mark.parametrize("embed", ["auto", "none"])
def test_a_folders_test_split_stays_and_its_repeats_go(summary, leaks, rows, embed):
    photos = scenes(10)[0]
    for at, photo in enumerate([*photos, photos[17]]):
        (folder := Path("set", "val" if 14 <= at < 20 else "train")).mkdir(
            parents=True, exist_ok=True
        )
        photo.save(folder / f"{at:02}.jpg", quality=90 - at)
    summary("set", "--embed", embed, "--write-clean", "clean")
    assert ("train/20.jpg", "val/17.jpg") in [
        (x["file"], x["other_file"]) for x in rows("out/leaks.csv")
    ]
    assert [Path("clean", name).exists() for name in ("train/20.jpg", "val/17.jpg")] == [
        False,
        True,
    ]
    summary("set/train", "--embed", embed, "--against", "set/val")
    assert leaks()[0] == (14, 3)


@pytest.mark.parametrize("name", ["{}.csv", "data/{}-00000-of-00001.parquet", "{}/part-0.npy"])
def test_splits_are_known_by_the_names_of_shards(summary, leaks, planted, name):
    for split, part in ("train", planted[:41]), ("test", planted[40:]):
        (path := Path("set", name.format(split))).parent.mkdir(parents=True, exist_ok=True)
        frame = pd.DataFrame(part).add_prefix("x")
        writers = {".csv": frame.to_csv, ".parquet": frame.to_parquet}
        writers.get(path.suffix, lambda path, part=part, **_: np.save(path, part))(
            path, index=False
        )
    summary("set")
    assert leaks() == [(60, 0)]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("narrow.npy", "its samples have shape (3,)"),
        ("absent.npy", "absent.npy"),
        ("pics", "picture files"),
    ],
)
def test_a_set_that_cannot_be_compared_is_named(run, planted, other, message):
    np.save("narrow.npy", planted[:, :3])
    Path("pics").mkdir()
    Image.new("L", (5, 8)).save("pics/a.png")
    status, _, errors = run("select", "data.npy", "--against", other, "-o", "out")
    assert (status, message in errors, Path("out").exists()) == (1, True, False)


def test_bad_pictures_are_listed_and_picked_last(summary, rows):
    photos = scenes(13)[0]
    bad = {
        "blank": Image.new("RGB", (90, 90), "teal"),
        "nearly black": ImageEnhance.Brightness(photos[21]).enhance(0.15),
        "nearly white": Image.blend(photos[22], Image.new("RGB", photos[22].size, "white"), 0.93),
        "tiny": photos[23].resize((14, 14)),
        "blurry": photos[24].filter(ImageFilter.GaussianBlur(3)),
    }
    Path("pics").mkdir()
    for name, photo in [*enumerate(photos[:20]), *bad.items()]:
        photo.save(f"pics/{name}.png")
    said = summary("pics", "--write-clean", "clean", k=15)
    assert [(x["file"], x["problem"]) for x in rows("out/bad_pictures.csv")] == [
        (f"{x}.png", x) for x in bad
    ]
    assert all(row["file"][0].isdigit() for row in said["picks"])
    others = {row["file"] for name in ("outliers", "duplicates") for row in rows(f"out/{name}.csv")}
    assert (stay := {f"{name}.png" for name in bad} - others)
    assert stay <= {path.name for path in Path("clean").iterdir()}


@few_and_varied
def test_pictures_held_as_pixels_are_judged_as_their_files_are(summary):
    Path("small").mkdir()
    photos = [photo.resize((32, 32)) for photo in scenes(4)[0]]
    photos[:2] = photos[0].resize((6, 6)), ImageEnhance.Brightness(photos[1]).enhance(0.1)
    for at, photo in enumerate(photos):
        photo.save(f"small/{at}.png")
    for embed in ("none", "fast"):
        bad = summary("small", "--embed", embed)["bad_pictures"]
        assert [(x["index"], x["problem"]) for x in bad] == [(1, "nearly black"), (0, "tiny")]


def test_a_fault_of_most_pictures_is_none(summary):
    Path("night").mkdir()
    for at, photo in enumerate(scenes(4)[0]):
        ImageEnhance.Brightness(photo).enhance(0.2).save(f"night/{at}.png")
    assert summary("night")["bad_pictures"] == []

"""Quality, probabilities and tags, as files and tables have them."""

import json

import datasets
import numpy as np
import pandas as pd
import pytest

from benchmarks.planted import blobs, landscapes
from torch_rcs import curate
from torch_rcs._cli import main

X, TRUTH = (values.numpy() for values in blobs(3, 60, 12, spread=3.0))
NAMES = np.array(["pear", "apple", "fig"])
WRONG = [0, 1, 2, 3, 4, 5]
LABELS = NAMES[(TRUTH + (np.arange(180) < 6)) % 3]
ODDS = 0.02 + 0.94 * np.eye(3)[TRUTH]
QUALITY = np.random.default_rng(0).random(180).round(3)
TABLE = pd.DataFrame(X).add_prefix("x").assign(id=[f"r{at}" for at in range(180)], label=LABELS)


def doubted(found):
    return sorted(found.selection.mislabelled.tolist())


def save(frame, path):
    if path.suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True, double_precision=15)
    else:
        getattr(frame, f"to_{path.suffix[1:]}")(path, index=False)
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
def test_a_column_of_quality_steers_and_is_no_feature(tmp_path, name):
    found = curate(save(TABLE.assign(score=QUALITY), tmp_path / name), 12, quality="score")
    assert found.picks.tolist() == curate(TABLE, 12, quality=QUALITY).picks.tolist()
    assert QUALITY[found.picks].mean() > 0.75
    assert "Columns used (12)" in str(found)


def test_copies_that_differ_in_their_score_are_copies():
    rows = pd.concat([TABLE.assign(score=QUALITY), TABLE[7:8].assign(score=2, id="again")])
    assert curate(rows, 6, quality="score").selection.duplicates[[7, 180]].tolist() == [180, -1]


def test_quality_from_an_archive_a_file_or_shards(tmp_path, take_route):
    take_route("shards in pieces")
    np.savez(tmp_path / "all.npz", samples=X, score=QUALITY)
    np.save(tmp_path / "score.npy", QUALITY)
    shuffled = save(TABLE[["id"]].assign(score=QUALITY)[::-1], tmp_path / "score.csv")
    (tmp_path / "shards").mkdir()
    for at, rows in enumerate((slice(0, 100), slice(100, 180))):
        save(TABLE.assign(score=QUALITY)[rows], tmp_path / "shards" / f"{at}.parquet")
    for data, quality in [
        (tmp_path / "all.npz", "score"),
        (X, tmp_path / "score.npy"),
        (TABLE, str(shuffled)),
        (tmp_path / "shards", "score"),
    ]:
        assert QUALITY[curate(data, 12, quality=quality).picks].mean() > 0.75


@pytest.mark.parametrize("name", ["p.npy", "p.csv", "p.parquet"])
def test_the_command_takes_a_file_of_probabilities(tmp_path, name):
    if name == "p.npy":
        np.save(tmp_path / name, ODDS[:, NAMES.argsort()])
    else:
        save(pd.DataFrame(ODDS, columns=NAMES).assign(id=TABLE.id)[::-1], tmp_path / name)
    words = save(TABLE, tmp_path / "t.csv"), "-k", 6, "--probabilities", tmp_path / name
    assert main(["select", *map(str, words), "-o", str(tmp_path / "out")]) == 0
    assert sorted(pd.read_csv(tmp_path / "out" / "doubtful_labels.csv")["index"]) == WRONG


def test_a_datasets_probabilities_are_in_the_order_of_its_classes():
    data = datasets.Dataset.from_dict({"embedding": X, "label": LABELS, "p": ODDS})
    data = data.cast_column("label", datasets.ClassLabel(names=NAMES.tolist()))
    assert doubted(curate(data, 6, probabilities="p")) == WRONG
    assert doubted(curate(data.remove_columns("p"), 6)) != WRONG


def test_a_decision_may_add_a_class_that_the_probabilities_lack():
    decisions = pd.DataFrame({"index": [0], "decision": ["relabel"], "label": ["quince"]})
    odds = pd.DataFrame(ODDS, columns=NAMES)
    assert doubted(curate(TABLE, 8, probabilities=odds, decisions=decisions)) == WRONG[1:]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quality": "reward"}, "no such column"),
        ({"quality": "id"}, "number"),
        ({"quality": QUALITY[1:]}, "179 rows for 180 samples"),
        ({"probabilities": ODDS, "no_labels": True}, "needs labels"),
        ({"probabilities": ODDS[:, :2]}, "apple, fig, pear"),
    ],
)
def test_bad_signals_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        curate(TABLE, 6, **options)


TAGS = [[["cat"], ["dog"], ["cat", "dog"]][at % 3] + ["owl"] * (at == 17) for at in range(180)]


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
def test_a_column_of_lists_is_covered_and_written_back(tmp_path, name):
    path, clean = save(TABLE.assign(label=TAGS), tmp_path / name), tmp_path / f"clean-{name}"
    found = curate(path, 3)
    found.write_clean(clean)
    assert 17 in found.picks
    assert "several labels" in str(found)
    assert (
        curate(clean, 3).to_frame().label.tolist()
        == found.to_frame().label[found.clean.numpy()].tolist()
    )


@pytest.mark.parametrize("name", ["t.jsonl", "t.parquet"])
def test_one_choice_in_a_list_is_a_label_and_a_new_one_is_written_so(tmp_path, name):
    path = save(TABLE.assign(label=[[x] for x in LABELS]), tmp_path / name)
    decisions = pd.DataFrame({"index": [0], "decision": ["relabel"], "label": ["pear"]})
    curate(path, 3, decisions=decisions).write_clean(clean := tmp_path / f"clean-{name}")
    back = pd.read_json(clean, lines=True) if "json" in name else pd.read_parquet(clean)
    assert list(back.label[0]) == ["pear"]


def yolo(folder, boxes):
    (folder / "labels").mkdir()
    for at, each in enumerate(boxes):
        (folder / "labels" / f"{at}.txt").write_text("".join(f"{x} .5 .5 .2 .1\n" for x in each))


def voc(folder, boxes):
    (folder / "Annotations").mkdir()
    for at, each in enumerate(boxes):
        objects = "".join(f"<object>\n<name>c{x}</name></object>" for x in each)
        (folder / "Annotations" / f"{at}.xml").write_text(f"<annotation>{objects}</annotation>")


def coco(folder, boxes):
    images = [{"id": 90 - at, "file_name": f"{at}.png"} for at in range(len(boxes))]
    marks = [{"image_id": 90 - at, "category_id": x} for at, each in enumerate(boxes) for x in each]
    (folder / "instances.json").write_text(json.dumps({"images": images, "annotations": marks}))


def imagefolder(folder, boxes):
    rows = [
        {"file_name": f"images/{at}.png", "objects": {"category": x}} for at, x in enumerate(boxes)
    ]
    (folder / "metadata.jsonl").write_text("\n".join(map(json.dumps, rows)))


@pytest.mark.parametrize("annotate", [yolo, voc, coco, imagefolder])
def test_the_picks_cover_the_classes_of_boxes(tmp_path, annotate):
    (tmp_path / "images").mkdir()
    for at, image in enumerate(landscapes(30)):
        image.save(tmp_path / "images" / f"{at}.png")
    annotate(tmp_path, [{11: [0, 2], 23: [3, 3], 5: []}.get(at, [0, 1]) for at in range(30)])
    found = curate(tmp_path, 3, embed="none")
    assert {"images/11.png", "images/23.png"} <= {*found.to_frame().name[found.picks.numpy()]}
    assert len(found.clean) == len(curate(tmp_path, 3, embed="none", no_labels=True).clean)

"""The README's command on photographs and on text, each with one wrong label and one copy."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import torch_rcs

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from planted import scenes, sentences


def select(name, encoder, suffix=""):
    words = [name, "-k", "6", "--write-picks", f"best{suffix}", "--write-clean", f"clean{suffix}"]
    command = [Path(sys.executable).with_name("torch-rcs"), "select", *words]
    subprocess.run([*command, "-o", "out", "--overwrite"], check=True)
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["embed"] == encoder, summary["embed"]
    assert len(summary["picks"]) == 6
    assert "data:image" in Path("out/report.html").read_text()
    assert "addEventListener" in Path("out/review.html").read_text("utf-8")
    return summary


photos, places = scenes(20)
for at, (photo, place) in enumerate(zip([*photos, photos[3]], [1, *places[1:], 1], strict=True)):
    folder = Path("photos", ("temple", "flower")[place])
    folder.mkdir(parents=True, exist_ok=True)
    photo.resize((1200, 900)).save(folder / f"{at}.jpg")
found = select("photos", "facebook/dinov2-small")
assert [row["file"] for row in found["doubtful_labels"]] == ["flower/0.jpg"]
assert len([*Path("best").rglob("*.jpg")]) == 6
assert {"0", "3", "40"} & {path.stem for path in Path("clean").rglob("*.jpg")} == {"3"}

texts, topics = sentences(30)
rows = [*zip(texts, [1, *topics[1:]], strict=True), (texts[3], topics[3])]
with open("texts.csv", "w", newline="") as file:
    csv.writer(file).writerows([("text", "label"), *rows])
found = select("texts.csv", "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2", ".csv")
assert [row["index"] for row in found["doubtful_labels"]] == [0]
assert [Path("clean.csv").read_text().count(texts[at]) for at in (0, 3)] == [0, 1]

frame = torch_rcs.curate("texts.csv", 6).to_frame()
assert frame.left_out.dropna().to_dict() == {0: "doubtful label", len(texts): "duplicate"}

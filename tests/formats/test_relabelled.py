"""New labels reach the written rows in every format, which keeps its types."""

import io
import json
import tarfile
from functools import partial

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import torch
from PIL import Image

from torch_rcs._input.formats.input import Relabelled
from torch_rcs._input.reading import Options, read

X = np.random.default_rng(0).normal(size=(12, 3)).round(3)
CODES = np.arange(12) % 3
WORDS = np.array(["a", "b", "c"])[CODES]
ROWS = [7, 0, 4, 11]


def frame(labels):
    return pd.DataFrame({"x": X[:, 0], "label": labels, "y": X[:, 1]})


def shards(path, labels):
    path.mkdir()
    for at in (0, 6):
        frame(labels)[at : at + 6].to_parquet(path / f"{at}.parquet", index=False)


def tar(path, labels, kind):
    with tarfile.open(path, "w") as out:
        for at, label in enumerate(labels.tolist()):
            own = {"cls": label} if kind == "cls" and at else {}  # the first has none
            about = {"x": X[at, 0]} | ({} if kind == "cls" else {"label": label})
            for name, value in (own | {"json": json.dumps(about)}).items():
                member, data = tarfile.TarInfo(f"{at}.{name}"), str(value).encode()
                member.size = len(data)
                out.addfile(member, io.BytesIO(data))


def nested(labels):
    return [
        {"x": x, "meta": {"label": y, "by": "me"}}
        for x, y in zip(X[:, 0], labels.tolist(), strict=True)
    ]


WRITERS = {
    "t.csv": lambda path, y: frame(y).to_csv(path, sep=";", index=False),
    "t.jsonl": lambda path, y: frame(y).to_json(path, orient="records", lines=True),
    "nested.json": lambda path, y: path.write_text(json.dumps(nested(y))),
    "nested.parquet": lambda path, y: pq.write_table(pa.Table.from_pylist(nested(y)), path),
    "t.parquet": lambda path, y: frame(y).to_parquet(path),
    "t.feather": lambda path, y: frame(pd.Categorical(y, ordered=True)).to_feather(path),
    "shards.parquet": shards,
    "t.xlsx": lambda path, y: frame(y).to_excel(path, index=False, startcol=1),
    "t.npz": lambda path, y: np.savez(path, samples=X, labels=y),
    "t.pt": lambda path, y: torch.save({"x": torch.tensor(X), "labels": y.tolist()}, path),
    "cls.tar": partial(tar, kind="cls"),
    "json.tar": partial(tar, kind="json"),
}


def relabelled(path, labels, options=None):
    """The labels of `ROWS` as they are read back, with all else checked to be as it was."""
    options = options or Options(standardise=False if path.suffix else None)
    source = read(path, options)
    target = path.with_name(f"new{path.suffix}")
    source.origin.writer.write(ROWS, target, Relabelled(*source.origin.label_column, labels))
    back = read(target, options)
    order = np.argsort(ROWS) if not path.suffix else slice(None)
    assert (np.asarray(back.samples[:]) == np.asarray(source.samples[:])[ROWS][order]).all()
    return back.labels


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(("old", "new"), [(CODES, ["2", "17"]), (WORDS, ["c", 'new; "é"'])])
def test_old_and_new_classes_are_written(tmp_path, take_route, name, old, new):
    take_route("shards on disk")
    WRITERS[name](tmp_path / name, old)
    named = {"t.npz": "labels", "t.pt": "labels", "cls.tar": "cls", "json.tar": "json.label"}
    label = "meta.label" if "nested" in name else named.get(name, "label")
    options = Options(labels=label, standardise=False)
    found = relabelled(tmp_path / name, {0: new[0], 4: new[1], 5: new[0]}, options)
    assert found == [str(old[7]), *new, str(old[11])]
    if name.endswith(".parquet") and name != "shards.parquet":
        assert pq.read_schema(tmp_path / "new.parquet").field(1) == pq.read_schema(
            tmp_path / name
        ).field(1)
    if name == "t.jsonl":
        assert pd.read_json(tmp_path / "new.jsonl", lines=True, dtype=False).label[1] == type(
            old.tolist()[0]
        )(new[0])


@pytest.mark.parametrize("name", ["t.safetensors", "pair.pt"])
def test_a_tensor_of_labels_takes_only_what_it_can_hold(tmp_path, name):
    arrays = {"samples": torch.tensor(X), "labels": torch.tensor(CODES, dtype=torch.uint8)}
    save = (
        safetensors.torch.save_file
        if name[0] == "t"
        else lambda x, path: torch.save([*x.values()], path)
    )
    save(arrays, tmp_path / name)
    assert relabelled(tmp_path / name, {0: "2"}, Options(labels="labels")) == ["1", "2", "1", "2"]
    for label in ("cat", "300"):
        with pytest.raises(ValueError, match="cannot be written to labels"):
            relabelled(tmp_path / name, {0: label})


def test_hugging_faces_classes_are_written_as_their_numbers(tmp_path):
    data = datasets.Dataset.from_pandas(frame(CODES))
    data.cast_column("label", datasets.ClassLabel(names=["a", "b", "c"])).to_parquet(
        tmp_path / "t.parquet"
    )
    assert relabelled(tmp_path / "t.parquet", {0: "c"}) == ["b", "c", "b", "c"]
    with pytest.raises(ValueError, match="declared classes"):
        relabelled(tmp_path / "t.parquet", {0: "d"})


def test_a_folders_metadata_gets_them(tmp_path):
    (folder := tmp_path / "pics").mkdir()
    names = [f"{at:02}.png" for at in range(12)]
    for at, name in enumerate(names):
        Image.new("L", (4, 4), 20 * at).save(folder / name)
    pd.DataFrame({"file_name": names, "label": WORDS}).to_csv(folder / "metadata.csv", index=False)
    assert relabelled(folder, {0: "c"}) == ["c", "b", "b", "c"]

"""Frames, sparse matrices, pictures and labels, in the forms that their libraries give them."""

import pickle

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from PIL import Image
from scipy import sparse
from torch.utils.data import DataLoader

from benchmarks.planted import blobs
from torch_rcs import Selection, select

X, Y = (part.numpy() for part in blobs(3, 20, 40))
FRAMES = {
    "pandas": lambda table: table.to_pandas(),
    "polars": pl.from_arrow,
    "arrow": lambda table: table,
    "datasets": datasets.Dataset,
}
every_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


def same(one, other):
    return torch.equal(one.indices, other.indices)


@every_frame
def test_embeddings_are_found_beside_metadata_and_labels_by_name(frame):
    table = pa.table({"stars": Y[::-1], "e": [None, *X[1:]], "text": ["a b c d"] * 60, "y": Y})
    expected = select(np.vstack([X[:1] * np.nan, X[1:]]), 6, Y)
    assert same(select(frame(table), 6, "y"), expected)


def test_a_lone_column_of_lists_is_its_rows():
    fixed = pa.FixedSizeListArray.from_arrays(X.ravel(), 40)
    for column in (pd.Series(list(X)), pl.Series(X), fixed, pa.chunked_array([fixed])):
        assert same(select(column, 6), select(X, 6))


@every_frame
def test_categories_and_booleans_count_and_dates_codes_and_ids_do_not(frame, tmp_path):
    colours = np.array(["blue", "green", "red"])[Y]
    features = {"size": X[:, 0], "colour": pa.array(colours).dictionary_encode(), "ok": X[:, 1] > 0}
    others = {
        "user_id": np.arange(60) * 7,
        "day": np.arange(60).astype("datetime64[D]"),
        "month": ["2024-01", "2024-02"] * 30,
        "ticket": [f"QX {at}" for at in range(60)],
    }
    table, matrix = (
        pa.table(others | features),
        np.column_stack([X[:, 0], np.eye(3)[Y], X[:, 1] > 0]),
    )
    chosen = select(frame(table), 6)
    assert same(chosen, select(matrix, 6))

    chosen.save(tmp_path / "picks")
    later = frame(table.select(["ok", "colour", "size"]).slice(0, 2))
    scores = Selection.load(tmp_path / "picks").score(later)
    torch.testing.assert_close(scores.outlier_scores, chosen.outlier_scores[:2])
    with pytest.raises(ValueError, match="needs one column named 'size'"):
        chosen.score(frame(table.drop_columns("size")))


@every_frame
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": list(X), "b": list(X)}, "several columns of embeddings"),
        ({"a": [[1.0], *X[1:].tolist()]}, "lists of different shapes"),
        ({"code": [f"c{at}" for at in range(60)]}, "no column of numbers"),
    ],
)
def test_a_frame_is_not_picked_on_its_metadata(frame, columns, message):
    with pytest.raises(ValueError, match=message):
        select(frame(pa.table(columns)), 6)


def test_pictures_of_any_mode_are_compared_by_their_colours():
    pixels = np.where(X > 0, 255, 0).astype(np.uint8).reshape(60, 5, 8, 1).repeat(3, 3)
    modes = ["P", "L", "RGBA", "CMYK", "1"]
    pictures = [Image.fromarray(x).convert(modes[at % 5]) for at, x in enumerate(pixels)]
    assert same(select(pictures, 6), select(pixels, 6))
    plain = [picture.convert("RGB") for picture in pictures]
    dataset = datasets.Dataset.from_dict({"image": plain, "width": [8] * 60, "label": Y})
    assert same(select(dataset, 6, "label"), select(pixels, 6, Y))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_matrix,
        sparse.csc_array,
        lambda x: torch.tensor(x).to_sparse(),
        lambda x: torch.tensor(x).to_sparse_csr(),
    ],
)
def test_sparse_matrices_are_never_made_dense_whole(form, monkeypatch):
    dense = np.where(X > 0.5, X, 0) * (np.arange(60) != 7)[:, None]
    matrix = form(dense)
    monkeypatch.setattr(type(matrix), "to_dense" if torch.is_tensor(matrix) else "toarray", None)
    chosen = select(matrix, 6)
    assert same(chosen, select(dense, 6))
    assert torch.equal(chosen.repair(matrix), chosen.repair(dense))


@pytest.mark.parametrize(
    "labels",
    [np.eye(3)[Y], torch.eye(3)[Y], list(torch.eye(3)[Y]), list(torch.tensor(Y)[:, None])],
)
def test_one_hot_labels_and_tensors_of_one_element_are_classes(labels):
    assert same(select(X, {0: 1, 2: 3}, labels), select(X, {0: 1, 2: 3}, Y))


def test_labels_in_the_place_of_k_are_named():
    with pytest.raises(ValueError, match="pass labels as labels="):
        select(X, Y)


@every_frame
def test_a_subset_of_a_frame_is_a_frame_with_every_column(frame):
    table = pa.table({"e": list(X), "name": [f"row {at}" for at in range(60)]})
    chosen, whole = select(X, 6), frame(table)
    part = chosen.subset(whole)
    assert type(part) is type(whole)
    assert [str(name) for name in part["name"]] == [f"row {at}" for at in chosen.indices.tolist()]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_subset_of_a_frame_of_numbers_still_feeds_a_data_loader(kind):
    chosen, whole = select(X, 6), kind({f"m{at}": column for at, column in enumerate(X.T)})
    part = pickle.loads(pickle.dumps(chosen.subset(whole)))
    assert isinstance(part, kind)
    assert part["m3"].to_list() == X[chosen.indices, 3].tolist()
    assert part[0].tolist() == X[chosen.indices[0]].tolist()
    assert torch.equal(next(iter(DataLoader(part, 6))), torch.tensor(X[chosen.indices]))

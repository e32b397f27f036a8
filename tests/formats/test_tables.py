import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn import datasets

from torch_rcs._input.reading import Input, Options, read
from torch_rcs._input.reading.scaling import standardise

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(2, 30))
EMBEDDING = (RANDOM.normal(size=(30, 4)) * [1, 10, 100, 1000]).astype(np.float32)


def parsed(tmp_path, columns, /, **options):
    pq.write_table(pa.table(columns), tmp_path / "table.parquet", row_group_size=7)
    return read(tmp_path / "table.parquet", Options(**options))


def test_ids_row_numbers_and_text_are_not_features(tmp_path):
    columns = {
        "first": np.arange(30) ** 2,
        "running": [*range(5, 20), None, *range(21, 35)],
        "shuffled": RANDOM.permutation(30),
        "customer_id": 7 * RANDOM.permutation(30),
        "town": [f"t{at}" for at in range(30)],
        "x": X,
        "humid": RANDOM.integers(0, 9, 30),
        "Label": [0.0, 1.0, None] * 10,
    }
    source = parsed(tmp_path, columns)
    assert source.schema.columns == ["x", "humid"]
    assert source.names == [str(each) for each in columns["customer_id"]]
    assert source.labels == ["0", "1", "(none)"] * 10
    assert "running (row number)" in " ".join(source.notes)
    assert parsed(tmp_path, columns, no_labels=True).schema.columns == ["x", "humid"]
    assert parsed(tmp_path, columns, no_labels=True).labels is None
    assert parsed(tmp_path, columns, columns=["running", "x"]).schema.columns == ["running", "x"]


def test_a_measured_target_is_not_taken_for_classes(tmp_path):
    source = parsed(tmp_path, {"x": X, "target": Y, "label": np.arange(30) % 20})
    assert (source.labels, source.schema.columns) == (None, ["x", "target"])


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.large_list(pa.float64())])
def test_an_embedding_column_is_used_alone_and_unscaled(tmp_path, kind):
    column = pa.array([None, *EMBEDDING[1:].tolist()], kind)
    source = parsed(
        tmp_path, {"vector": column, "year": Y, "text": [f"the story of {x}" for x in X]}
    )
    np.testing.assert_array_equal(source.samples[1:], EMBEDDING[1:])
    assert np.isnan(source.samples[0]).all()
    assert source.names[0] == source.texts[0] == f"the story of {X[0]}"


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": EMBEDDING.tolist(), "b": EMBEDDING.tolist()}, {}, "several embedding columns"),
        ({"a": [[1.0, 2.0], [3.0]], "b": [0.5, 1.5]}, {}, "row 1, column a: 1 numbers"),
        ({"x": X, "b": [b"0"] * 30}, {"id": "b"}, "holds lists or bytes"),
        ({"x": X}, {"labels": "kind"}, "no such column, only x"),
        ({"x": X, "t": [f"t{x}" for x in X]}, {"columns": ["t"]}, "does not hold numbers"),
        ({"x": X}, {"decimal": ","}, "decimal= does not apply"),
        ({"x": X[:0]}, {}, "no rows"),
    ],
)
def test_trouble_is_named(tmp_path, columns, options, message):
    with pytest.raises(ValueError, match=message):
        parsed(tmp_path, columns, **options)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (datasets.load_wine().data, True),
        (datasets.load_breast_cancer().data, True),
        (RANDOM.normal(size=(99, 60)) * 10.0 ** RANDOM.integers(-2, 3, 60), True),
        (datasets.load_digits().data, False),
        (RANDOM.normal(size=(99, 128)) * np.r_[20, np.ones(127)], False),
    ],
    ids=["wine", "tumours", "wide, mixed units", "pixels", "embedding with a strong dimension"],
)
def test_only_columns_in_different_units_are_standardised(values, expected):
    source = standardise(Input(values.copy()), None)
    assert (source.schema.scale is not None) == expected
    assert ("standardised" in source.notes[0]) == expected
    np.testing.assert_allclose(source.schema.in_units(source.samples), values, atol=1e-9)


def test_a_wild_cell_does_not_set_a_columns_scale():
    source = Input(np.c_[np.r_[1e9, X[1:]], np.zeros(30), np.arange(30) == 4])
    source = standardise(source, True)
    assert 0.5 < source.samples[1:, 0].std() < 2
    assert np.abs(source.samples[:, 1:]).max() == 1

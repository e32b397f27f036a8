"""Streams of batches: replayed, or read once."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from tqdm import tqdm

from benchmarks.planted import blobs, sentences
from torch_rcs import Selection, plot, select
from torch_rcs._curation.scale import reservoir

X, Y = blobs(4, 75, 20)
FIELDS = ("indices", "weights", "assignments", "outlier_scores", "mislabelled", "duplicates")


class Items(IterableDataset):
    def __init__(self, make):
        self.make, self.passes = make, 0

    def __iter__(self):
        self.passes += 1
        return iter(self.make())


def batches(*columns, size=64):
    parts = zip(*(column.split(size) for column in columns), strict=True)
    return (part if len(part) > 1 else part[0] for part in parts)


def assert_same(one, other):
    for name in FIELDS:
        assert torch.equal(getattr(one, name), getattr(other, name)), name


@pytest.fixture
def _small_limits(take_route):
    take_route("long stream")


def spent():
    generator = batches(X, Y)
    return Items(lambda: generator)


def refilled():
    sample, label = torch.empty(20), torch.tensor(0)
    return ((sample.copy_(x), label.copy_(y)) for x, y in zip(X, Y, strict=True))


LABELLED = {
    "loader": lambda: DataLoader(TensorDataset(X, Y), 32),
    "loader of one": lambda: DataLoader(TensorDataset(X, Y), 1),
    "loader of lists of pairs": lambda: DataLoader(TensorDataset(X, Y), 149, collate_fn=list),
    "loader without batches": lambda: DataLoader(TensorDataset(X, Y), None),
    "loader of dicts": lambda: DataLoader(
        [{"x": x, "label": y} for x, y in batches(X, Y, size=1)], None
    ),
    "loader of a stream": lambda: DataLoader(Items(lambda: zip(X, Y, strict=True)), 50),
    "samples": lambda: Items(lambda: zip(X.numpy(), Y.tolist(), strict=True)),
    "records": lambda: (
        {"id": "a", "v": x.numpy(), "label": int(y)} for x, y in zip(X, Y, strict=True)
    ),
    "generator": lambda: batches(X, Y),
    "with an empty batch": lambda: iter([(X[:9], Y[:9]), (X[:0], Y[:0]), (X[9:], Y[9:])]),
    "around a generator": spent,
    "one buffer": refilled,
    "progress bar": lambda: tqdm(DataLoader(TensorDataset(X, Y), 32), disable=True),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_any_kind_of_stream_gives_the_result_of_its_tensor(kind):
    assert_same(select(LABELLED[kind](), 0.04), select(X, 12, Y))


def test_labels_may_be_absent_ignored_given_or_named():
    plain, labelled = select(X, 8), select(X, 8, Y % 2)
    assert_same(select(DataLoader(TensorDataset(X), 32), 8), plain)
    assert_same(select(iter(DataLoader(TensorDataset(X), 30)), 8), plain)
    assert_same(select((batch for batch in DataLoader(TensorDataset(X), 30)), 8), plain)
    assert_same(select(iter(X), 8), plain)
    assert_same(select(iter([list(X[:200]), list(X[200:])]), 8), plain)
    assert_same(select(batches(X, Y), 8, labels=False), plain)
    assert_same(select(batches(X, Y), 8, labels=Y % 2), labelled)
    assert_same(select(batches(X), 8, labels=(int(y) % 2 for y in Y)), labelled)
    with pytest.raises(ValueError, match="labels='kind' names a column, and it has none"):
        select(batches(X, Y), 8, labels="kind")
    frame = pd.DataFrame(X.numpy()).assign(kind=Y.numpy() % 2)
    chunks = (frame[start : start + 70] for start in range(0, 300, 70))
    assert_same(select(chunks, 8, "kind"), select(frame, 8, "kind"))


def test_rows_that_are_lists_are_not_transposed_by_a_loader():
    rows = X.tolist()
    assert_same(select(DataLoader(rows, 20), 8), select(X.double(), 8))
    for items in (
        list(zip(rows, Y.tolist(), strict=True)),
        [{"id": at, "vector": row, "label": int(Y[at])} for at, row in enumerate(rows)],
    ):
        assert_same(select(DataLoader(items, 20), 8), select(X.double(), 8, Y))


def test_dicts_are_read_as_a_frame_is():
    frame = pd.DataFrame({"a": X[:, 0].double(), "b": X[:, 1].double(), "label": Y})
    records = frame.assign(id=[f"r{at}" for at in range(300)]).to_dict("records")
    for samples in (iter(records), DataLoader(records, 50)):
        assert_same(select(samples, 8), select(frame, 8, "label"))


def test_a_category_that_comes_late_is_warned_of():
    frame = pd.DataFrame({"size": X[:, 0], "kind": ["u", "v"] * 100 + ["w"] * 100})
    with pytest.warns(UserWarning, match="column kind has values"):
        select(iter([frame[:200], frame[200:]]), 4)


def test_pictures_keep_their_shape_alone_and_in_batches():
    pictures = blobs(3, 20, 108)[0].view(-1, 3, 6, 6)
    for samples in (iter(pictures), batches(pictures, size=7)):
        assert_same(select(samples, 5), select(pictures, 5))
    frames = (128 + 30 * pictures).clamp(0, 255).byte().permute(0, 2, 3, 1).numpy()
    assert_same(select(iter(frames), 5), select(frames, 5))


def test_texts_are_embedded_once_and_the_selection_scores_more():
    texts, topics = sentences(10)
    source = Items(lambda: zip(texts, topics, strict=True))
    chosen = select(DataLoader(source, 8), 3)
    assert source.passes == 1
    assert torch.equal(chosen.indices, select(texts, 3, topics).indices)
    named = list(zip(texts, map(str, topics), strict=True))
    records = [{"id": "a", "text": text, "tags": ["x", "y"], "label": y} for text, y in named]
    for samples in (iter(DataLoader(named, 8)), iter(records), DataLoader(records, 12)):
        assert torch.equal(select(samples, 3).indices, chosen.indices)
    pairs = DataLoader(list(zip(texts, topics, strict=True)), 2, collate_fn=list)
    assert torch.equal(select(pairs, 3).indices, chosen.indices)
    assert chosen.score(iter(texts[:2])).duplicates.tolist() == [0, 1]


@pytest.mark.parametrize("is_named", [True, False])
def test_a_saved_selection_scores_a_stream_of_its_encoders_features(tmp_path, is_named):
    samples, embed = (sentences(10)[0], "auto") if is_named else (X, torch.tanh)
    chosen = select(samples, 3, embed=embed)
    chosen.save(tmp_path / "chosen.npz")
    loaded, features = Selection.load(tmp_path / "chosen.npz"), chosen.repair(samples)
    streamed = loaded.score(iter(torch.as_tensor(features).split(7)))
    assert torch.equal(streamed.outlier_scores, loaded.score(features).outlier_scores)


def test_score_and_repair_take_a_stream():
    chosen = select(X, 8, Y)
    assert torch.equal(chosen.score(batches(X, Y)).label_scores, chosen.score(X, Y).label_scores)
    assert torch.equal(chosen.repair(batches(X, Y)), chosen.repair(X))
    assert select(X, 8).score(batches(X, Y)).label_scores is None


@pytest.mark.usefixtures("_small_limits")
@pytest.mark.parametrize("k", [12, 0.5])
@pytest.mark.parametrize("is_loader", [False, True])
def test_a_stream_too_long_to_hold_is_replayed_a_few_times(is_loader, k):
    x, y = blobs(4, 1000, 20)
    source = Items(lambda: batches(x, y))
    chosen = select(DataLoader(TensorDataset(x, y), 100) if is_loader else source, k)
    assert_same(chosen, select(x, k, y))
    assert source.passes <= 8


def drifting(change):
    source = Items(lambda: batches(X if source.passes == 1 else change(X)))
    return source


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DataLoader(X, 8, shuffle=True), "the DataLoader shuffles"),
        (lambda: drifting(lambda x: x.flip(0)), "replay of the stream differs in batch 0"),
        (lambda: drifting(lambda x: x.index_fill(0, torch.tensor(299), 0)), "differs in batch 4"),
        (lambda: drifting(lambda x: x[:128]), "ends before batch 2"),
        (lambda: iter([X, X[:, 1:]]), r"batch 1 .* shape \(19,\), and the earlier ones \(20,\)"),
        (lambda: iter([(X, Y), X]), "items must be alike"),
        (lambda: iter([(X, Y[1:])]), "batch 0 .* labels has length 299"),
        (lambda: iter([{"a": X, "b": X}]), "several columns of embeddings"),
        (lambda: iter([X, X / 0]), "batch 1 .* infinity"),
        (lambda: iter([]), "no samples"),
        (lambda: list(batches(X)), r"pass iter\(samples\)"),
    ],
)
def test_a_bad_stream_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        select(make(), 4)


@pytest.mark.parametrize("wrong", [{"k": 0}, {"k": 1.5}, {"balance": "fair"}, {"extend": [0.5]}])
def test_a_wrong_argument_costs_no_batch(wrong):
    source = batches(X)
    with pytest.raises(ValueError, match=next(iter(wrong))):
        select(source, **{"k": 4} | wrong)
    assert len(list(source)) == 5


def sorted_with_a_rare_end():
    x, y = blobs(6, 2000)
    order = y.argsort(stable=True)
    return torch.cat([x[order], blobs(1, 12, seed=1)[0]]), torch.cat(
        [y[order], torch.full((12,), 6)]
    )


@pytest.mark.usefixtures("_small_limits")
class TestReadOnce:
    @pytest.mark.parametrize("seed", range(3))
    def test_order_does_not_matter_and_little_is_held(self, seed, monkeypatch):
        (x, y), held, add = sorted_with_a_rare_end(), [], reservoir.Reservoir.add
        monkeypatch.setattr(
            reservoir.Reservoir,
            "add",
            lambda self, batch: (add(self, batch), held.append(self.count)),
        )
        chosen = select(batches(x), 30, seed=seed)
        assert max(held) < 1300
        assert y[chosen.indices].bincount(minlength=7).min() >= 1
        shares = torch.zeros(7).index_add_(0, y[chosen.indices], chosen.weights.float())
        np.testing.assert_allclose(shares[:6], 2000, rtol=0.35)

    def test_flags_and_picks_count_through_the_stream(self, tmp_path):
        x, y = sorted_with_a_rare_end()
        wrong, junk = torch.arange(5, 12_000, 20), torch.arange(10) * 1000 + 3
        y[wrong], x[junk] = (y[wrong] + 1) % 6, torch.randn(10, 60, generator=torch.Generator())
        chosen = select(batches(x, y), {0: 3, 6: 2}, extend=[1500], exclude=range(100, 1400))
        assert chosen.indices[0] == 1500
        assert sorted(y[chosen.indices].tolist()) == [0, 0, 0, 6, 6]
        assert not ((chosen.indices >= 100) & (chosen.indices < 1400)).any()
        assert set(junk.tolist()) - {1003} <= set(chosen.outliers.tolist())
        assert len(chosen.mislabelled) > 10
        assert torch.isin(chosen.mislabelled, wrong).all()

        chosen.save(tmp_path / "once.npz")
        loaded = Selection.load(tmp_path / "once.npz")
        assert "5 of 12012 samples" in repr(loaded)
        assert len(loaded.assignments) == len(loaded.outlier_scores) == 0
        assert loaded.score(x[1500:1501]).duplicates.tolist() == [1500]
        with pytest.raises(ValueError, match="read once"):
            _ = loaded.clean
        with pytest.raises(ValueError, match="read once"):
            plot(loaded, x)
        with pytest.raises(ValueError, match="pass the Dataset"):
            loaded.subset(DataLoader(x))

    @pytest.mark.parametrize(("k", "count"), [(0.01, 120), (0.4, 4805), (1000, 1000)])
    def test_any_budget_is_met(self, k, count):
        x, y = sorted_with_a_rare_end()
        chosen = select(batches(x), k, labels=y)
        assert len(chosen.indices.unique()) == count
        assert len(y[chosen.indices].unique()) == 7

"""`select` on texts and photographs."""

import io
import logging

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch import nn

import torch_rcs
from benchmarks.planted import blobs, scenes, sentences
from torch_rcs import Selection, select
from torch_rcs._input.content.encoders import packaged

TEXTS, TOPICS = sentences()
PHOTOS, SCENES = scenes(12)


def same(one, other):
    return torch.equal(one.indices, other.indices)


def as_png(image):
    image.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


@pytest.fixture
def files(tmp_path):
    for at, photo in enumerate(PHOTOS):
        photo.save(tmp_path / f"photo {at}.png")
    return [tmp_path / f"photo {at}.png" for at in range(len(PHOTOS))]


@pytest.fixture
def encoded(monkeypatch):
    """The sizes of the batches that reach a default encoder."""
    sizes = []
    for kind in (packaged.WordLlama, packaged.EfficientNet):

        def counting(self, items, call=kind.features):
            sizes.append(len(items))
            return call(self, items)

        monkeypatch.setattr(kind, "features", counting)
    return sizes


def test_texts_are_embedded_unasked_and_judged_by_their_topic():
    labels = [1, *TOPICS[1:]]
    state, level = torch.get_rng_state(), logging.root.level
    chosen = select(TEXTS, 3, labels)
    assert chosen.mislabelled.tolist() == [0]
    assert sorted(TOPICS[at] for at in select(TEXTS, 3).indices) == [0, 1, 2]
    assert torch.equal(state, torch.get_rng_state())
    assert level == logging.root.level


@pytest.mark.parametrize(
    "container",
    [
        np.array,
        pd.Series,
        pd.array,
        pl.Series,
        pa.array,
        lambda x: list(zip(x, TOPICS, strict=True)),
        lambda x: pd.DataFrame({"stars": range(len(x)), "review": x}),
        lambda x: datasets.Dataset.from_dict({"id": range(len(x)), "text": x}),
        lambda x: datasets.Dataset.from_dict({"text": x})["text"],
    ],
)
def test_texts_are_found_in_any_container(container):
    assert same(select(container(TEXTS), 6), select(TEXTS, 6))


def test_a_remark_beside_many_numbers_is_not_the_data():
    frame = pd.DataFrame(blobs(3, 40, 20)[0].numpy()).add_prefix("m")
    assert same(select(frame.assign(remark=TEXTS), 6), select(frame, 6))


def test_blank_and_broken_texts_are_passed_over():
    chosen = select([None, "", float("nan"), "\ud83d half an emoji", 7, *TEXTS], 6)
    assert chosen.indices.min() >= 5


def test_photographs_give_the_same_picks_however_they_are_held(files):
    expected = select(PHOTOS, 4, embed="auto")
    assert {SCENES[at] for at in expected.indices[:2]} == {0, 1}
    cells = [{"bytes": as_png(photo), "path": None} for photo in PHOTOS]
    tensors = [torch.tensor(np.array(photo)).permute(2, 0, 1) / 255 for photo in PHOTOS]
    hub = datasets.Dataset.from_dict({"image": PHOTOS, "stars": SCENES})
    for samples in (tensors, hub, pd.DataFrame({"image": cells, "stars": SCENES})):
        assert same(select(samples, 4, embed="auto"), expected)
    for samples in (files, [*map(str, files)], pd.DataFrame({"file": files, "stars": SCENES})):
        assert same(select(samples, 4), expected)
    with pytest.raises(ValueError, match='embed="auto"'):
        select(PHOTOS, 4)
    figure = torch_rcs.plot(expected, files)
    assert len(figure.axes[0].images) == 4


def test_auto_leaves_numbers_alone():
    samples = blobs()[0]
    assert same(select(samples, 6, embed="auto"), select(samples, 6))


def test_only_new_and_changed_samples_are_embedded_again(files, encoded):
    first = select(files[:-1], 4)
    assert sum(encoded) == len(files) - 1
    assert same(select(files[:-1], 4), first)
    PHOTOS[1].save(files[0])
    assert select(files, 5).duplicates[1] == 0
    assert sum(encoded) == len(files) + 1


def test_a_saved_selection_scores_raw_samples_or_their_features(tmp_path):
    select(TEXTS, 6, TOPICS).save(tmp_path / "picks.npz")
    loaded = Selection.load(tmp_path / "picks.npz")
    new = [*sentences(1, seed=1)[0], TEXTS[7].replace(TEXTS[7].split()[3], "it", 1)]
    scores = loaded.score(new, [0, 1, 0, 1])
    assert scores.mislabelled.tolist() == [2]
    assert scores.duplicates.tolist() == [-1, -1, -1, 7]
    assert scores.clean.tolist() == [0, 1]
    assert torch.equal(loaded.score(loaded.repair(new)).assignments, loaded.score(new).assignments)


def test_a_module_embeds_in_batches_and_is_left_as_it_was(tmp_path):
    samples = blobs(features=20)[0].double().numpy()
    model = nn.Sequential(nn.Linear(20, 40), nn.BatchNorm1d(40), nn.Dropout())
    chosen = select(samples, 6, embed=model)
    assert model[2].training
    assert not model[1].running_mean.any()
    features = model.eval()(torch.tensor(samples).float()).detach()
    assert same(chosen, select(features, 6))
    assert torch.equal(chosen.score(samples).outliers, chosen.outliers)
    chosen.save(tmp_path / "picks.npz")
    loaded = Selection.load(tmp_path / "picks.npz")
    assert torch.equal(loaded.score(features).assignments, chosen.score(samples).assignments)
    with pytest.raises(ValueError, match="pass its features"):
        loaded.score(samples)


@pytest.mark.parametrize("compare", ["direction", "position"])
def test_features_are_never_taken_for_corrupted(compare):
    features = blobs()[0]
    features[5, 3], features[6, 2] = 500, torch.nan
    assert select(features, 6, compare=compare).corruption[5] > 0
    chosen = select(features, 6, compare=compare, embed=torch.clone)
    assert chosen.corruption.nonzero().tolist() == [[6]]
    assert (chosen.repair(features) != features).nonzero().tolist() == [[6, 2]]


def test_a_callable_gets_lists_of_texts():
    def counts(batch):
        return [[text.count(letter) for letter in "abcdefgklmnoprstu"] for text in batch]

    assert same(select(TEXTS, 6, embed=counts), select(counts(TEXTS), 6))


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (TEXTS, {"embed": 3}, "embed must be"),
        (TEXTS, {"embed": "efficientnet-lite0"}, "takes pictures"),
        (torch.ones(9, 4), {"embed": "wordllama"}, "neither"),
        (TEXTS, {"embed": lambda batch: torch.ones(200, 4)}, "one row for each"),
        (TEXTS, {"embed": lambda batch: torch.ones(len(batch), len(batch))}, "of one shape"),
        (["README.txt", "a.jpg", "b.jpg"], {}, r"sample 0 \(README.txt\) cannot be read"),
        (TEXTS, {"embed": "none"}, "leave it out"),
        ([*TEXTS, PHOTOS[0]], {}, "sample 120 is Image"),
        ([as_png(PHOTOS[0]), "gone.jpg"], {}, r"sample 1 \(gone.jpg\) cannot be read"),
    ],
)
def test_what_cannot_be_embedded_is_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        select(samples, 1, **options)


def test_a_wrong_budget_is_refused_before_the_long_wait(encoded):
    with pytest.raises(ValueError, match="k"):
        select(TEXTS, 1000)
    assert sum(encoded) == 1

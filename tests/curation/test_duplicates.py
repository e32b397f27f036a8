import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from benchmarks.planted import blobs, landscapes
from torch_rcs import Selection, select


@given(st.lists(st.integers(0, 30), min_size=1, max_size=200), st.sampled_from([1, 3, 50]))
def test_every_exact_copy_names_its_first_occurrence(rows, features):
    distinct = torch.randn(31, features, generator=torch.Generator().manual_seed(0))
    distinct[:, 0] = torch.linspace(1, 2, 31)
    expected = [rows.index(row) if rows.index(row) < at else -1 for at, row in enumerate(rows)]
    assert select(distinct[rows], 1).duplicates.tolist() == expected


@pytest.mark.parametrize("features", [2, 8, 100])
def test_close_neighbours_and_tight_groups_are_no_copies(features):
    samples = torch.cat([blobs(6, 500, features)[0], blobs(1, 4, features, seed=5)[0]])
    found = select(samples, 10).duplicates
    assert (found >= 0).sum() <= 6
    assert (found[-4:] == -1).all()


def test_thousands_of_copies_make_one_group():
    samples = blobs()[0]
    found = select(torch.cat([samples, samples[3].expand(5000, -1)]), 6).duplicates
    assert found.tolist() == [-1] * len(samples) + [3] * 5000


@pytest.mark.parametrize("features", [3, 8, 60])
def test_copies_are_picked_after_all_others_of_any_class(features):
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(3, (3000,), generator=generator)
    samples = torch.randn(3000, features, generator=generator) + 3 * torch.eye(features)[labels]
    samples[-300:], labels[-300:] = samples[:300], labels[:300]
    copies = select(samples, 1, labels).duplicates >= 0
    assert copies.sum() >= 300
    assert not copies[select(samples, int((~copies).sum()), labels).indices].any()


def test_the_copy_with_the_right_label_stays_and_clean_is_the_rest(tmp_path):
    samples, labels = blobs(4, 40)
    samples, labels = torch.cat([samples, samples[:2]]), torch.cat([labels, labels[:2]])
    labels[0], labels[9] = (labels[0] + 1) % 4, (labels[9] + 1) % 4
    samples[5] = torch.randn(60, generator=torch.Generator().manual_seed(3))
    select(samples, 100, labels).save(tmp_path / "picks.npz")
    chosen = Selection.load(tmp_path / "picks.npz")
    assert chosen.duplicates[[0, 1, 160, 161]].tolist() == [160, -1, -1, 1]
    assert set(range(162)) - set(chosen.clean.tolist()) == {0, 5, 9, 161}
    assert torch.isin(chosen.indices, chosen.clean).all()


@pytest.mark.parametrize("features", [4, 60])
def test_scoring_shows_what_leaked_from_the_training_set(features):
    samples = blobs(4, 100, features)[0]
    train, test = samples[::2], samples[1::2]
    found = select(train, 8).score(torch.cat([test, train[:50]])).duplicates
    assert (found[:200] == -1).all()
    assert found[200:].tolist() == list(range(50))


def test_a_text_with_a_word_changed_is_a_copy():
    words = sorted(ENGLISH_STOP_WORDS)
    draws = torch.randint(len(words), (120, 20), generator=torch.Generator().manual_seed(0))
    texts = [" ".join(words[at] for at in row) for row in draws]
    changed = [text.replace(text.split()[5], "zebra", 1) for text in texts[:20]]
    assert select(texts + changed, 6).duplicates.tolist() == [-1] * 120 + list(range(20))


def test_a_photograph_saved_smaller_or_cropped_is_a_copy():
    photos = landscapes()
    photos[0].save(buffer := io.BytesIO(), "jpeg", quality=60)
    copies = [
        Image.open(buffer),
        photos[1].resize((70, 56)),
        photos[2].crop((1, 2, 94, 79)),
    ]
    found = select(photos + copies, 6, embed="auto").duplicates
    assert found[60:].tolist() == [0, 1, 2]
    assert (found[:60] >= 0).sum() <= 2

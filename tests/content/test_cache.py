"""Features kept on disk, and the word before a long wait."""

import os
from contextlib import closing
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from benchmarks.planted import scenes, sentences
from torch_rcs import select
from torch_rcs._input.content import embed, encoders
from torch_rcs._input.content.cache import Cache

TEXTS = sentences()[0]


def test_the_cache_can_be_off_or_damaged(cache_folder, monkeypatch, take_route):
    expected = select(TEXTS, 4).indices
    (database,) = cache_folder.iterdir()
    database.write_bytes(b"no database" * 100)
    with pytest.warns(UserWarning, match="not cached"):
        assert torch.equal(select(TEXTS, 4).indices, expected)
    database.unlink()
    monkeypatch.setenv("TORCH_RCS_CACHE", "off")
    take_route("arrays on disk")
    assert torch.equal(select(TEXTS, 4).indices, expected)
    assert not os.listdir(cache_folder)


def test_a_second_run_loads_no_model(texts_model, monkeypatch):
    expected = select(TEXTS, 4, embed=texts_model).indices
    monkeypatch.delattr(encoders, "_load")
    assert torch.equal(select(TEXTS, 4, embed=texts_model).indices, expected)


def test_beyond_the_limit_other_encoders_go_first_and_then_the_oldest_rows(
    cache_folder, monkeypatch, caplog
):
    def fill(encoder, keys):
        with closing(Cache(encoder)) as cache:
            for start in range(0, len(keys), 50):
                cache.put(dict.fromkeys(keys[start : start + 50], np.ones(256)))

    def known(encoder):
        with closing(Cache(encoder)) as cache:
            return sorted(map(int, cache.get(keys)))

    monkeypatch.setenv("TORCH_RCS_CACHE_LIMIT", "1 MB")
    keys = [str(at).encode() for at in range(1500)]
    (cache_folder / "notes.sqlite").write_text("the user's own")
    fill("other", keys[:400])
    fill("this", keys[:600])
    assert (known("other"), known("this")) == ([], [*range(600)])
    assert not caplog.text
    fill("this", keys)
    assert known("this")[-500:] == [*range(1000, 1500)]
    assert sum(path.stat().st_size for path in cache_folder.iterdir()) < 1.05e6
    assert (cache_folder / "notes.sqlite").exists()
    assert caplog.text.count("TORCH_RCS_CACHE_LIMIT") == 1


def test_a_limit_without_a_unit_is_refused(monkeypatch):
    monkeypatch.setenv("TORCH_RCS_CACHE_LIMIT", "4")
    with pytest.raises(ValueError, match="like 500MB"):
        select(TEXTS, 4)


def test_a_long_wait_is_announced_once_and_a_short_one_is_not(stored, monkeypatch, caplog):
    select(scenes(24)[0], 4, embed=stored / "pictures")
    assert not caplog.messages
    monkeypatch.setitem(embed._PICTURES, True, 16)
    monkeypatch.setattr(embed, "time", SimpleNamespace(monotonic=count(step=60).__next__))
    select(scenes(24, seed=1)[0], 4, embed=stored / "pictures")
    (message,) = caplog.messages
    assert "takes about 2 minutes" in message  # the second 16 pictures took two, and 16 are left
    assert 'embed="fast"' in message


@pytest.mark.parametrize("damage", ["a flipped bit", "zeros", "another key's"])
def test_a_damaged_vector_is_not_served(cache_folder, damage):
    vectors = {b"a": np.full(64, 3, np.float32), b"b": np.full(64, 5, np.float32)}
    with closing(Cache("encoder")) as cache:
        cache.put(vectors)
    (database,) = cache_folder.iterdir()
    own = vectors[b"a"].tobytes()
    new = {"a flipped bit": b"\1" + own[1:], "zeros": bytes(len(own))}
    new = new.get(damage, vectors[b"b"].tobytes())
    database.write_bytes(database.read_bytes().replace(own, new))
    with closing(Cache("encoder")) as cache:
        assert [*cache.get([*vectors])] == [b"b"]


def test_a_file_that_cannot_be_deleted_does_not_end_the_caching(monkeypatch):
    monkeypatch.setenv("TORCH_RCS_CACHE_LIMIT", "1MB")
    with closing(Cache("other")) as cache:
        cache.put({b"%d" % at: np.ones(256) for at in range(200)})
    monkeypatch.setattr(Path, "unlink", mock.Mock(side_effect=PermissionError))
    with closing(Cache("own")) as cache:
        cache.put({b"%d" % at: np.ones(256) for at in range(700)})
        assert Path.unlink.called
        assert cache.get([b"699"])

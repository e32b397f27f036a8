import enum
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.planted import blobs, sentences
from torch_rcs import Selection, select

FIXTURES = Path(__file__).parent / "fixtures"
FIELDS = "indices weights explained assignments outlier_scores outliers mislabelled corruption"


class Colour(enum.Enum):
    RED = 1


def dirty(features=24):
    samples, groups = blobs(4, 15, features, spread=0.2)
    labels = [("a", 1, (2, None), b"\xff")[group] for group in groups]
    samples[5] = -samples[:4].sum(0)
    samples[6, 1], samples[7, 0] = 50, torch.nan
    labels[8] = 1
    return samples, labels


@pytest.mark.parametrize("features", [3, 24, 300])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_saved_selection_comes_back_whole(tmp_path, labelled, features):
    samples, labels = dirty(features)
    labels = labels if labelled else None
    chosen = select(samples, 8, labels)
    chosen.save(tmp_path / "picks")
    loaded = Selection.load(str(tmp_path / "picks"))
    for name in [*FIELDS.split(), "label_scores"]:
        torch.testing.assert_close(getattr(loaded, name), getattr(chosen, name), rtol=0, atol=0)
    assert loaded.suggested_labels == chosen.suggested_labels
    assert torch.equal(loaded.repair(samples), chosen.repair(samples))
    torch.testing.assert_close(loaded.score(samples, labels).label_scores, chosen.label_scores)
    torch.testing.assert_close(loaded.score(samples, labels).outlier_scores, chosen.outlier_scores)


def test_a_file_of_format_1_opens_and_still_works():
    loaded = Selection.load(FIXTURES / "selection-v1.npz")
    with np.load(FIXTURES / "selection-v1-samples.npz") as file:
        samples, clean, picks = (torch.tensor(file[name]) for name in ("samples", "clean", "picks"))
    assert torch.equal(loaded.indices, picks)
    for scores in (loaded, loaded.score(samples, dirty()[1])):
        assert scores.outliers.tolist() == [5]
        assert scores.mislabelled.tolist() == [8]
        assert scores.suggested_labels == ["a"]
    assert (loaded.repair(samples) - clean)[6:].abs().max() < 1


@pytest.mark.parametrize("name", ["v1-narrow", "v1-planes", "v2-narrow", "v2-wide"])
def test_released_files_score_and_repair_as_they_did_and_can_be_saved_again(tmp_path, name):
    prefix = f"selection-{name}."
    with np.load(FIXTURES / "selections-expected.npz") as file:
        then = {key.removeprefix(prefix): torch.tensor(file[key]) for key in file if prefix in key}
    Selection.load(FIXTURES / f"{prefix}npz").save(tmp_path / "again")
    for loaded in map(Selection.load, (FIXTURES / f"{prefix}npz", tmp_path / "again")):
        assert torch.equal(loaded.indices, then["indices"])
        assert (loaded.duplicates, 5 in loaded.clean, 6 in loaded.clean) == (None, False, True)
        assert torch.equal(loaded.outlier_scores, then["outlier_scores"])
        labels = None if loaded.label_scores is None else then["labels"]
        scores = loaded.score(then["samples"], labels)
        assert scores.outliers.tolist() == [5]
        assert scores.mislabelled.tolist() == ([] if labels is None else [8])
        assert (scores.assignments == then["assignments"]).float().mean() > 0.95
        repaired = loaded.repair(then["samples"])
        torch.testing.assert_close(repaired[6:], then["repaired"][6:], rtol=0, atol=0.1)


def test_a_stored_selection_of_texts_still_embeds_and_finds_copies():
    loaded, texts = Selection.load(FIXTURES / "selection-v2-texts.npz"), sentences(8)[0]
    assert loaded.duplicates.tolist() == [-1] * 24 + [0]
    assert loaded.score(texts[:3], [0, 1, 0]).mislabelled.tolist() == [2]
    assert loaded.score(texts).duplicates.tolist() == list(range(24))


def test_a_label_that_json_cannot_hold_is_still_recognised(tmp_path):
    samples, groups = blobs(2)
    labels = [Colour.RED if group else "other" for group in groups]
    select(samples, 4, labels).save(tmp_path / "picks")
    scores = Selection.load(tmp_path / "picks").score(samples[:2], labels[1::-1])
    assert sorted(scores.suggested_labels) == ["Colour.RED", "other"]


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    chosen = select(dirty()[0], 4)
    chosen.save(tmp_path / "picks")
    before = (tmp_path / "picks").read_bytes()

    def disk_full(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space"):
        chosen.save(tmp_path / "picks")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    path, whole = tmp_path / "picks.npz", (FIXTURES / "selection-v1.npz").read_bytes()
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved Selection"):
            Selection.load(path)
    np.savez(path, header=np.array({"pickled": 1}))
    with pytest.raises(ValueError, match="not a saved Selection"):
        Selection.load(path)
    np.savez(path, header=json.dumps({"format": "torch_rcs.Selection", "version": 99}))
    with pytest.raises(ValueError, match="upgrade"):
        Selection.load(path)


def test_new_samples_are_scored_against_the_old():
    samples, labels = blobs(size=60)
    chosen = select(samples[:300], 6, labels[:300])
    new, claimed = samples[300:].clone(), labels[300:].clone()
    new[0], claimed[1], claimed[2] = -new[0], 4, 99
    scores = chosen.score(new, claimed)
    assert scores.outliers.tolist() == [0]
    assert sorted(scores.mislabelled.tolist()) == [1, 2]
    assert torch.equal(labels[scores.assignments[1:]], labels[301:])
    with pytest.raises(ValueError, match="none of these labels, such as '0'"):
        chosen.score(new, claimed.numpy().astype(str))
    assert chosen.score(new).label_scores is None
    assert len(chosen.score(new[:0], []).assignments) == 0


def test_samples_of_another_shape_are_refused():
    chosen = select(blobs()[0], 6)
    with pytest.raises(ValueError, match=r"shape \(n, 60\)"):
        chosen.repair(torch.zeros(3, 59))
    with pytest.raises(ValueError, match="without labels"):
        chosen.score(torch.zeros(1, 60), [0])
    with pytest.raises(ValueError, match="is a pick"):
        chosen.subset(range(3))


def test_one_line_makes_a_data_loader():
    dataset = TensorDataset(*blobs())
    chosen = select(dataset, 6)
    (samples, _), *rest = DataLoader(chosen.subset(dataset), batch_size=6)
    assert not rest
    assert torch.equal(samples, dataset.tensors[0][chosen.indices])

from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from scipy import sparse

from torch_rcs._input.reading import Options, read

VALUES = torch.randn(6, 5, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(6) % 2
WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **{k: v.numpy() for k, v in arrays.items()}),
    "pt": lambda path, arrays: torch.save(arrays, path),
    "safetensors": lambda path, arrays: save_file(arrays, path),
}


class Touch:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_npy_stays_on_disk(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.numpy())
    samples = read(tmp_path / "a.npy", Options()).samples
    assert isinstance(samples, np.memmap)
    np.testing.assert_array_equal(samples, VALUES)


@pytest.mark.parametrize("suffix", WRITERS)
def test_samples_and_labels_are_found_or_asked_for(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    WRITERS[suffix](path, {"vectors": VALUES, "labels": LABELS, "other": 1 - LABELS})
    source = read(path, Options())
    assert (source.samples.tolist(), source.labels) == (VALUES.tolist(), list("010101"))
    assert read(path, Options(labels="other")).labels == list("101010")
    assert read(path, Options(no_labels=True)).labels is None

    path = tmp_path / f"b.{suffix}"
    WRITERS[suffix](path, {"train": VALUES, "test": -VALUES})
    with pytest.raises(ValueError, match=r"several arrays .* array="):
        read(path, Options())
    assert read(path, Options(array="test")).samples.tolist() == (-VALUES).tolist()


@pytest.mark.parametrize("held", [VALUES, list(VALUES), (VALUES, LABELS), VALUES.to_sparse()])
def test_the_usual_contents_of_a_pt_file(tmp_path, held):
    torch.save(held, tmp_path / "a.pt")
    assert torch.equal(read(tmp_path / "a.pt", Options()).samples, VALUES)


def test_labels_from_a_second_file(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.numpy())
    np.save(tmp_path / "l.npy", LABELS.float().numpy())
    (tmp_path / "l.txt").write_bytes("\r\n".join("010101").encode("utf-16"))
    for name in ("l.npy", "l.txt"):
        assert read(tmp_path / "a.npy", Options(str(tmp_path / name))).labels == list("010101")
    (tmp_path / "l.txt").write_text("a\nb\n")
    with pytest.raises(ValueError, match="2 labels for 6 samples"):
        read(tmp_path / "a.npy", Options(str(tmp_path / "l.txt")))


@pytest.mark.parametrize("suffix", ["npy", "npz", "pt"])
def test_pickled_objects_are_refused_and_never_run(tmp_path, suffix):
    held = np.array([[Touch(tmp_path / "ran")]])
    save = {"npy": np.save, "npz": np.savez, "pt": lambda path, value: torch.save(value, path)}
    save[suffix](tmp_path / f"a.{suffix}", held)
    with pytest.raises(ValueError, match="pickled Python objects"):
        read(tmp_path / f"a.{suffix}", Options())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [*WRITERS, "npy", "parquet", "mp4"])
@pytest.mark.parametrize("damage", ["cut short", "another format"])
def test_a_damaged_file_is_named(tmp_path, suffix, damage):
    path = tmp_path / f"a.{suffix}"
    np.save(tmp_path / "whole.npy", VALUES.numpy())
    path.write_bytes((tmp_path / "whole.npy").read_bytes())
    if suffix in WRITERS:
        WRITERS[suffix](path, {"x": VALUES})
    path.write_bytes(path.read_bytes()[:-40] if damage == "cut short" else b"just some words")
    with pytest.raises(ValueError, match=path.name):
        read(path, Options())


@pytest.mark.parametrize("array", [np.ones(4), np.ones((0, 3)), np.ones((2, 2), complex), [["a"]]])
def test_an_array_that_is_no_set_of_samples_is_described(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=r"must hold real numbers .* got .* of shape"):
        read(tmp_path / "a.npy", Options())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"indices": np.array([0, 1, 10**6])}, ValueError, "is damaged"),
        ({"shape": np.array([3, 10**12])}, MemoryError, "3 x 1,000,000,000,000"),
    ],
)
def test_a_sparse_file_is_not_trusted(tmp_path, change, error, message):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(np.eye(3)))
    assert read(tmp_path / "a.npz", Options()).samples[:].tolist() == np.eye(3).tolist()
    with np.load(tmp_path / "a.npz") as file:
        np.savez(tmp_path / "b.npz", **{**file, **change})
    with pytest.raises(error, match=message):
        read(tmp_path / "b.npz", Options())

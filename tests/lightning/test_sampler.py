"""The sampler in a plain PyTorch loop."""

import io
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, Dataset, IterableDataset

import torch_rcs
from tests.lightning.rig import K, N, drifted, make_data, make_loader, picks, quiet
from torch_rcs.lightning import ExemplarSampler

pytestmark = quiet


def epoch_of(loader):
    return torch.cat([batch[2] for batch in loader]).tolist()


class Noisy(Dataset):
    """Counts its reads and, like an augmentation, draws random numbers."""

    def __init__(self):
        self.samples, self.reads = make_data().tensors[0], 0

    def __len__(self):
        return N

    def __getitem__(self, index):
        self.reads += 1
        return self.samples[index] + 0.01 * torch.randn(16)


def test_a_plain_loop_gets_the_exemplars_in_a_new_order_each_epoch():
    data = make_data()
    loader = make_loader(ExemplarSampler(data, K))
    first, second = epoch_of(loader), epoch_of(loader)
    assert first != second
    assert sorted(first) == sorted(second) == picks(data.tensors[0])


def test_without_shuffling_the_best_come_first():
    data = make_data()
    labels = ["a"] * 40 + ["b"] * 20
    sampler = ExemplarSampler(data, K, labels, shuffle=False, seed=3, balance="even")
    expected = torch_rcs.select(data, K, labels, seed=3, balance="even").indices.tolist()
    assert list(sampler) == sampler.indices.tolist() == expected


def test_a_new_selection_reaches_persistent_workers():
    sampler = ExemplarSampler(make_data(), K)
    loader = make_loader(sampler, num_workers=1, persistent_workers=True)
    for step in range(2):
        assert sampler.select(drifted(step).requires_grad_()) is sampler.selection
        assert sorted(epoch_of(loader)) == picks(drifted(step))


@pytest.mark.parametrize("k", [K, 0.2, 0.33, {0: 2, 1: 5, 2: 0}])
def test_knows_its_length_before_reading_any_sample(k):
    data = Noisy()
    sampler = ExemplarSampler(data, k, make_data().tensors[1])
    length = len(sampler)
    assert data.reads == 0
    assert length == len(list(sampler))


def test_leaves_the_global_random_state_alone():
    sampler = ExemplarSampler(Noisy(), K)
    before = torch.get_rng_state()
    list(sampler)
    assert torch.equal(torch.get_rng_state(), before)


def restored(indices, epoch=0, **options):
    sampler = ExemplarSampler(make_data(), len(indices), **options)
    sampler.load_state_dict(
        sampler.state_dict() | {"indices": torch.tensor(indices), "epoch": epoch}
    )
    return sampler


@given(
    st.lists(st.integers(0, N - 1), min_size=1, unique=True),
    st.integers(0, 2**63 - 1),
    st.integers(0, 10**6),
)
def test_an_epoch_is_a_permutation_that_seed_and_epoch_fix(indices, seed, epoch):
    pinned, counting = restored(indices, seed=seed), restored(indices, epoch, seed=seed)
    pinned.set_epoch(epoch)
    order = list(pinned)
    assert sorted(order) == sorted(indices)
    assert list(pinned) == list(counting) == order


def test_state_continues_the_same_subset_and_orders():
    sampler, file = ExemplarSampler(make_data(), K), io.BytesIO()
    sampler.select(drifted(1))
    list(sampler)
    torch.save(sampler.state_dict(), file)
    file.seek(0)
    other = ExemplarSampler(make_data(), K)
    other.load_state_dict(torch.load(file, weights_only=True))
    assert [list(other), list(other)] == [list(sampler), list(sampler)]


def test_a_state_with_another_budget_warns():
    sampler = ExemplarSampler(make_data(), K)
    with pytest.warns(UserWarning, match="holds 3 exemplars, but k asks for 12"):
        sampler.load_state_dict(restored([4, 5, 6]).state_dict())
    assert sorted(sampler) == [4, 5, 6]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dataset_length": 61}, "dataset of 61 samples"),
        ({"indices": torch.tensor([0, N])}, "index 60"),
        ({"version": None}, "not a state of ExemplarSampler"),
    ],
)
def test_a_bad_state_changes_nothing(change, message):
    sampler = restored([4, 5, 6])
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(sampler.state_dict() | change)
    assert sampler.indices.tolist() == [4, 5, 6]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(make_data())

    def __len__(self):
        return N


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dataset": Stream()}, "map-style Dataset"),
        ({"dataset": DataLoader(make_data())}, "map-style Dataset"),
        ({"dataset": []}, "empty"),
        ({"k": 0}, "k "),
        ({"k": N + 1}, "k "),
        ({"k": {0: 3}}, "labels"),
        ({"labels": [0, 1]}, "labels"),
        ({"seed": 0.5}, "seed"),
        ({"balance": "fair"}, "balance"),
    ],
)
def test_refuses_bad_arguments_before_training(arguments, message):
    with pytest.raises(ValueError, match=message):
        ExemplarSampler(**{"dataset": make_data(), "k": K, **arguments})


def test_refuses_features_of_another_length():
    with pytest.raises(ValueError, match="one row for each of the 60 samples, got 59"):
        ExemplarSampler(make_data(), K).select(drifted(0)[1:])


def test_without_lightning_the_import_error_names_the_extra():
    code = "import sys; sys.modules.update(lightning=None, pytorch_lightning=None)"
    code += "; import torch_rcs.lightning"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stderr.strip().endswith("torch-rcs[lightning]: pip install lightning")

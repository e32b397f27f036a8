"""What a redrawing sampler yields, in a plain loop."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from torch_rcs.lightning import ExemplarSampler


def tokens(n):
    """Samples that the sampler cannot screen."""
    return torch.zeros(n, 4, dtype=torch.int64)


def turns(sampler, epochs, loss_of=None):
    """How often each sample is drawn in so many epochs."""
    counts = torch.zeros(len(sampler.dataset))
    for _ in range(epochs):
        drawn = torch.tensor(list(sampler))
        counts[drawn] += 1
        if loss_of is not None:
            sampler.observe(loss_of(drawn))
    return counts


def dirty(n=600):
    """Three clusters. The first 90 labels are wrong, the next 6 are outliers, and 24 copies."""
    generator = torch.Generator().manual_seed(0)
    truth = torch.arange(n) % 3
    samples = torch.randn(3, 64, generator=generator)[truth]
    samples += 0.4 * torch.randn(n, 64, generator=generator)
    samples[90:96] = 3 * torch.randn(6, 64, generator=generator)
    samples[96:120], labels = samples[300], truth.clone()
    labels[:90], labels[96:120] = (
        (truth[:90] + torch.randint(1, 3, (90,), generator=generator)) % 3,
        0,
    )
    return samples, labels


@given(st.integers(1, 200), st.floats(0.01, 1), st.integers(0, 2**63 - 1))
def test_without_evidence_it_covers_the_data_evenly(n, share, seed):
    k = max(1, round(share * n))
    sampler, counts = ExemplarSampler(tokens(n), k, redraw=True, seed=seed), torch.zeros(n)
    for _ in range(8):
        drawn = list(sampler)
        assert len(set(drawn)) == len(drawn) == len(sampler) == k
        counts[drawn] += 1
        assert counts.max() - counts.min() <= 1


@given(st.integers(1, 40), st.lists(st.floats(width=32), min_size=40, max_size=40))
def test_any_losses_leave_k_distinct_samples_and_sound_weights(k, values):
    sampler, values = ExemplarSampler(tokens(40), k, redraw=True), torch.tensor(values)
    for _ in range(6):
        drawn = list(sampler)
        assert len(set(drawn)) == k
        losses = values[drawn].requires_grad_()
        sampler.observe(losses).backward()
        assert (losses.grad > 0).all()
        assert losses.grad.sum().item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("offset", [0, -5])
def test_favours_high_losses_and_weights_that_away(offset):
    sampler = ExemplarSampler(tokens(400), 100, redraw=True)
    values = torch.tensor([0.0, 1.0]).repeat_interleave(200) + offset
    turns(sampler, 4, lambda drawn: values[drawn])
    counts, weights = torch.zeros(400), torch.zeros(24, 400)
    for epoch in range(24):
        losses = values[drawn := list(sampler)].requires_grad_()
        sampler.observe(losses).backward()
        counts[drawn] += 1
        weights[epoch, drawn] = losses.grad
    assert counts.min() >= 1
    assert counts[200:].sum() / counts[:200].sum() == pytest.approx(5, rel=0.2)
    low, high = weights[(weights > 0).view(24, 2, 200).any(2).all(1)].view(-1, 2, 200).amax(2).T
    assert (low / high).median() == pytest.approx(5, rel=0.05)


def test_passes_over_wrong_labels_outliers_and_copies():
    samples, labels = dirty()
    sampler = ExemplarSampler(samples, 0.3, labels, redraw=True)
    counts = turns(sampler, 10)
    assert counts[:90].mean() < 0.3
    assert counts[90:96].sum() <= 1
    assert counts[96:120].sum() + counts[300] <= 6
    assert counts[120:].mean() > 3.5
    assert set(range(96)) <= set(sampler.distrusted.tolist()) <= set(range(96)) | {300}


def test_a_rare_group_is_flagged_and_still_trained_on():
    generator = torch.Generator().manual_seed(0)
    table = torch.randn(1000, 6, generator=generator)
    table[:40] = 12 + 0.5 * table[:40]
    sampler = ExemplarSampler(table, 0.5, redraw=True)
    assert turns(sampler, 4)[:40].mean() > 1.8
    assert set(range(40)) <= set(sampler.selection.outliers.tolist())


def test_features_that_say_nothing_raise_no_doubt():
    sampler = ExemplarSampler(tokens(600), 0.3, dirty()[1], redraw=True)
    scores = sampler.select(torch.randn(600, 64, generator=torch.Generator().manual_seed(1)))
    assert scores is sampler.selection
    assert len(sampler.distrusted) < 12
    sampler.select(dirty()[0])
    assert len(sampler.distrusted) > 90


def test_with_every_sample_drawn_the_weights_leave_out_the_junk():
    samples, labels = dirty()
    sampler = ExemplarSampler(samples, 1.0, labels, redraw=True, shuffle=False)
    assert list(sampler) == list(range(600))
    sampler.observe(losses := torch.ones(600, requires_grad=True)).backward()
    assert losses.grad[:96].mean() < 0.05 * losses.grad[120:].mean()


def test_a_loss_that_never_falls_counts_against_its_sample():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        inputs, slopes, model = torch.randn(500, 8), torch.randn(8), nn.Linear(8, 1)
        targets = inputs @ slopes + 0.1 * torch.randn(500)
        targets[:75] += 5 + 5 * torch.rand(75)
    sampler, optimiser = (
        ExemplarSampler(tokens(500), 0.4, redraw=True),
        torch.optim.SGD(model.parameters(), 0.02),
    )
    for _ in range(30):
        for batch in torch.tensor(list(sampler)).split(20):
            optimiser.zero_grad()
            losses = F.mse_loss(model(inputs[batch]), targets[batch, None], reduction="none")
            sampler.observe(losses).backward()
            optimiser.step()
    assert sampler.distrusted[:70].max() < 75 <= len(sampler.distrusted) + 5
    assert abs(model.bias.item()) < 0.15  # least squares has 1.1


def test_a_loss_counts_against_its_sample_for_not_falling_and_not_for_its_height():
    sampler, start = ExemplarSampler(tokens(200), 100, redraw=True), torch.ones(200)
    start[10:20] = 50
    for epoch in range(16):
        turns(sampler, 1, lambda x, epoch=epoch: start[x] * torch.where(x < 10, 1, 0.7**epoch))
        assert set(sampler.distrusted.tolist()) <= set(range(10))
    assert len(sampler.distrusted) == 10


def test_hard_samples_stay_trusted_while_the_rest_are_learned_by_heart():
    sampler = ExemplarSampler(tokens(200), 100, redraw=True)
    for epoch in range(60):
        turns(sampler, 1, lambda drawn, epoch=epoch: (1 + drawn / 200) * (drawn / 220) ** epoch)
    assert not len(sampler.distrusted)


def test_a_distrusted_sample_can_clear_itself():
    sampler, usual = ExemplarSampler(tokens(50), 25, redraw=True), torch.linspace(0, 1, 50)
    turns(sampler, 6, lambda drawn: usual[drawn] + 20 * (drawn == 7))
    assert sampler.distrusted.tolist() == [7]
    turns(sampler, 400, lambda drawn: usual[drawn])
    assert not len(sampler.distrusted)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"k": {"a": 2, "b": 7}}, [2, 7, 0]), ({"k": 20, "balance": "even"}, [8, 8, 4])],
)
def test_keeps_the_quotas_of_the_classes(options, expected):
    labels = ["a"] * 40 + ["b"] * 16 + ["c"] * 4
    sampler = ExemplarSampler(tokens(60), labels=labels, redraw=True, **options)
    for _ in range(3):
        drawn = list(sampler)
        assert [sum(labels[i] == name for i in drawn) for name in "abc"] == expected
        sampler.observe(torch.tensor(drawn).float())


def test_set_epoch_holds_a_draw_and_the_seed_fixes_it():
    first, again, other = (ExemplarSampler(tokens(60), 12, redraw=True, seed=s) for s in (0, 0, 1))
    first.set_epoch(0)
    assert first.indices.tolist() == list(first) == list(first) == list(again) != list(other)
    first.set_epoch(1)
    assert list(first) == list(again)


@pytest.mark.parametrize("observed", [False, True])
def test_pixels_are_screened_only_if_nothing_better_comes(observed):
    samples, labels = dirty()
    sampler = ExemplarSampler(samples.view(-1, 1, 8, 8), 0.5, labels, redraw=True)
    turns(sampler, 2, torch.Tensor.float if observed else None)
    assert sampler.selection is None
    list(sampler)
    assert (sampler.selection is None) == observed


def test_records_need_no_screening_and_ragged_vectors_only_warn():
    assert len(list(ExemplarSampler([{"input_ids": [1, 2]}] * 9, 3, redraw=True))) == 3
    sampler = ExemplarSampler([torch.ones(2 + i) for i in range(9)], 3, redraw=True)
    with pytest.warns(UserWarning, match="cannot be screened.*one shape"):
        assert len({*sampler, *sampler, *sampler}) == 9


def test_a_subclass_redraws_too():
    class Mine(ExemplarSampler):
        def __init__(self):
            super().__init__(tokens(20), 10, redraw=True)

    sampler = Mine()
    assert isinstance(sampler, Mine)
    assert len({*sampler, *sampler}) == 20


def test_pickles_while_it_is_being_read():
    sampler = ExemplarSampler(tokens(20), 10, redraw=True)
    next(batches := iter(torch.utils.data.DataLoader(sampler.dataset, 2, sampler=sampler)))
    twins = pickle.loads(pickle.dumps(sampler)), copy.deepcopy(sampler)
    assert list(twins[0]) == list(twins[1]) == list(sampler)
    del batches


def test_leaves_the_global_random_state_alone():
    before = torch.get_rng_state()
    turns(ExemplarSampler(*dirty()[:1], 0.3, redraw=True), 2, torch.Tensor.float)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("options", "message"), [({"k": None}, "needs k"), ({"k": 5, "solver": print}, "fixed picks")]
)
def test_refuses_what_only_a_fixed_subset_has(options, message):
    with pytest.raises(ValueError, match=message):
        ExemplarSampler(tokens(20), redraw=True, **options)


def test_a_fixed_subset_takes_the_same_training_step():
    samples, labels = dirty()
    sampler = ExemplarSampler(samples, 30, labels)
    assert not len(sampler.distrusted)
    assert sampler.observe(torch.tensor(list(sampler)).float()) == sampler.indices.float().mean()
    assert set(range(96)) <= set(sampler.distrusted.tolist())

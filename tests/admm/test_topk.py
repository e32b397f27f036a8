import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from examples import learn_through_selection
from torch_rcs import topk_mask


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(st.integers(0, 999), st.integers(1, 9), st.integers(-20, 20))
def test_the_mask_marks_exactly_the_largest_at_any_scale(seed, k, exponent):
    scores = (random(3, 9, seed=seed).float() * 10.0**exponent).requires_grad_()
    mask = topk_mask(scores, k)
    assert torch.equal(mask, (scores >= scores.topk(k).values[:, -1:]).float())
    (mask * torch.arange(9)).sum().backward()
    assert scores.grad.isfinite().all()


@pytest.mark.parametrize("temperature", [0.1, 0.5, 3.0])
def test_the_gradient_is_that_of_the_soft_mask(temperature):
    def soft(scores):
        logits = (scores - scores.mean()) / scores.std(correction=0) / temperature
        cut = brentq(lambda t: float(torch.sigmoid(logits - t).sum()) - 3, -99, 99, xtol=1e-14)
        return torch.sigmoid(logits - cut)

    scores = random(7)
    differences = [
        (soft(scores + h) - soft(scores - h)) / 2e-6 for h in 1e-6 * torch.eye(7).double()
    ]
    jacobian = torch.autograd.functional.jacobian(lambda s: topk_mask(s, 3, temperature), scores)
    torch.testing.assert_close(jacobian, torch.stack(differences, 1), atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("values", [[0.0] * 5, [2.0] * 5, [1.0, 0, 0, 0, 0]])
@pytest.mark.parametrize("temperature", [1e-4, 0.5])
def test_ties_go_to_the_lower_index_with_finite_gradients(values, temperature):
    scores = torch.tensor(values, requires_grad=True)
    mask = topk_mask(scores, 2, temperature)
    assert mask.tolist() == [1, 1, 0, 0, 0]
    mask[-1].backward()
    assert scores.grad.isfinite().all()


def test_it_reads_no_values():
    assert topk_mask(torch.empty(2, 6, device="meta"), 2).shape == (2, 6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0,), "k must be"), ((1.5,), "k must be"), ((5,), "k=5 is more"), ((1, 0), "temperature")],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        topk_mask(torch.ones(4), *arguments)


def test_training_through_the_selection_improves_the_picks():
    with torch.random.fork_rng(devices=[]):
        scores = learn_through_selection.run(0, steps=100, rates=[0.01], pools=100)
    accuracy = {name: values[0] for name, values in scores.items()}
    assert accuracy["untrained encoder"] > accuracy["random picks"] + 0.08
    assert accuracy["trained encoder"] > accuracy["untrained encoder"] + 0.03


@pytest.mark.parametrize("length", [0, 2, 7])
def test_padding_is_passed_over(length):
    scores, weights = torch.randn(2, 9, generator=torch.Generator().manual_seed(0))
    padded = scores.requires_grad_().masked_fill(torch.arange(9) >= length, -torch.inf)
    mask = topk_mask(padded, 3)
    (gradient,) = torch.autograd.grad(mask @ weights, scores)
    assert (mask.sum(), mask[length:].any(), gradient[length:].any()) == (min(length, 3), 0, 0)
    if length > 3:
        plain = topk_mask(scores[:length], 3)
        assert torch.equal(mask[:length], plain)
        torch.testing.assert_close(
            gradient, torch.autograd.grad(plain @ weights[:length], scores)[0]
        )

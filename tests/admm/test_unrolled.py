"""What the layers compute, on which input and under which of torch's modes."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import functional_call

from benchmarks.planted import subspaces
from benchmarks.references import cvxpy_program, objective, paper_admm
from torch_rcs import UnrolledADMM, solve


def data(rows=8, columns=12, seed=0):
    return subspaces(rows, [2, 1], columns // 2, 0.05, seed=seed)[0].double()


def nudged(*arguments, **options):
    """A module whose weights, if it has any, have left their starting values."""
    net, generator = UnrolledADMM(*arguments, **options), torch.Generator().manual_seed(0)
    for weight in net.parameters():
        weight.data += 0.05 * torch.randn(weight.shape, generator=generator)
    return net


every_kind = pytest.mark.parametrize(
    "options",
    [{}, {"lam": 1.7}, {"learnable": True}, {"learnable": True, "lam": 1.7, "checkpoint": True}],
    ids=["fixed", "outliers", "learned", "learned-outliers-checkpoint"],
)


@pytest.mark.parametrize("shape", [(8, 12), (20, 6)])
@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("mu", [0.7, 5.0])
def test_with_one_mu_the_layers_are_the_papers_four_steps(shape, learnable, mu):
    D = data(*shape)
    out = UnrolledADMM(15, gamma=2.0, mu=mu, learnable=learnable)(D, history=True)
    assert len(out.history) == 15
    assert out.coefficients.any()
    for layer, B in zip(out.history, paper_admm(D, 2.0, mu), strict=False):
        torch.testing.assert_close(layer.coefficients, B, atol=1e-10, rtol=0)
        assert layer.objective.item() == pytest.approx(objective(D, B, 2.0))
    used = [setting.flatten()[0].item() for setting in out.settings[:3]]
    assert used == pytest.approx([2.0, mu, mu])


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("options", "atoms"),
    [
        ({}, None),
        ({}, [7, 0, 3, 10]),
        ({"lam": 1.7}, None),
        ({"lam": 1.7, "zero_diagonal": False}, None),
        ({"zero_diagonal": True}, [7, 0, 3, 10]),
    ],
)
def test_many_layers_reach_the_optimum_with_the_gamma_of_solve(options, atoms, missing):
    D = data()
    if missing:
        D[1, 3] = D[5, 8] = torch.nan
    net = UnrolledADMM(500, **options)
    out = net(D, atoms)
    gamma = solve(D, atoms=atoms, **options).gamma
    assert out.gamma.item() == pytest.approx(gamma)
    optimum = cvxpy_program(D, gamma, net.lam, net.zero_diagonal, atoms).solve("CLARABEL")
    assert out.objective.item() == pytest.approx(optimum, rel=2e-4)


def test_the_papers_example_spans_its_four_clusters():
    D, _, groups = subspaces(100, [5, 1, 5, 1], 100)
    selected = UnrolledADMM(30)(D).row_norms > 0
    assert groups[selected].unique().tolist() == [0, 1, 2, 3]
    assert selected.sum() < 100


@every_kind
def test_a_batch_equals_its_matrices_one_by_one(options):
    D = torch.stack([data(seed=seed) * 10**seed for seed in range(4)])
    atoms = torch.tensor([[0, 7, 2], [5, 6, 11], [1, 2, 3], [9, 4, 0]])
    net = nudged(6, **options)
    out = net(D.view(2, 2, 8, 12), atoms.view(2, 2, 3))
    assert out.coefficients.shape == (2, 2, 3, 12)
    for i in range(4):
        alone = net(D[i], atoms[i].tolist())
        torch.testing.assert_close(out.coefficients[i // 2, i % 2], alone.coefficients)
        torch.testing.assert_close(out.objective[i // 2, i % 2], alone.objective)


@given(st.integers(0, 999), st.booleans())
def test_the_order_of_rows_and_columns_does_not_matter(seed, learnable):
    random, D, net = np.random.default_rng(seed), data(seed=seed), nudged(4, learnable=learnable)
    rows, columns = random.permutation(8), random.permutation(12)
    torch.testing.assert_close(net(D[rows][:, columns]).scores, net(D).scores[columns])


def test_scores_are_the_row_norms_and_rank_the_other_atoms_too():
    out = UnrolledADMM(30)(data())
    torch.testing.assert_close(out.row_norms, out.coefficients.norm(dim=-1))
    assert torch.equal(out.scores.clamp(min=0), out.row_norms)
    assert len(out.scores.unique()) == 12 > len(out.row_norms.unique())


@every_kind
@pytest.mark.parametrize("scale", [1e-25, 1e-3, 1e3, 1e25])
def test_the_scale_of_float32_data_does_not_matter(options, scale):
    net, D = nudged(5, **options), data().float().requires_grad_()
    scaled = (D.detach() * scale).requires_grad_()
    out, expected = net(scaled), net(D)
    torch.testing.assert_close(out.coefficients, expected.coefficients, atol=1e-4, rtol=0)
    assert out.objective.item() / scale == pytest.approx(expected.objective.item(), rel=1e-4)
    (out.objective + expected.objective).backward()
    torch.testing.assert_close(scaled.grad, D.grad, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("options", [{"mu": 1.0}, {"gamma": 1.0, "learnable": True}])
@pytest.mark.parametrize("scale", [1e-12, 1e4, 1e12])
def test_absolute_settings_far_from_the_datas_scale_stay_finite(options, scale):
    D = (subspaces(20, [2], 30, 0)[0] * scale).requires_grad_()
    out = nudged(**options)(D)
    out.objective.backward()
    assert out.objective.isfinite()
    assert D.grad.isfinite().all()


@every_kind
def test_gradients_to_data_and_weights_match_finite_differences(options):
    net = nudged(5, **options).double()
    names = [name for name, _ in net.named_parameters()]

    def outputs(D, *weights):
        out = functional_call(net, dict(zip(names, weights, strict=True)), (D,))
        return out.coefficients, out.row_norms, out.scores, out.objective

    inputs = [x.detach().clone().requires_grad_() for x in (data(5, 6), *net.parameters())]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert all(x.any() for x in torch.autograd.grad(outputs(*inputs)[-1], inputs))


def test_second_derivatives_match_finite_differences():
    net, D = UnrolledADMM(4, lam=1.7), data(5, 6).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda D: net(D).objective, D, fast_mode=True)


DEGENERATE = {
    "zero rows": data() * (torch.arange(8) > 2)[:, None],
    "zero columns": data() * (torch.arange(12) > 2),
    "all zero": torch.zeros(4, 6),
    "all missing": torch.full((4, 6), torch.nan),
    "rank one, tall": torch.ones(9, 4),
    "repeated columns": data()[:, [0, 0, 0, 7, 7, 7, 7, 7, 7]],
    "one column": data()[:, :1],
    "one row": data()[:1],
    "one huge column": data() * torch.tensor([1e20] + [1] * 11),
}


@every_kind
@pytest.mark.parametrize("case", DEGENERATE)
def test_gradients_are_finite_on_degenerate_data(options, case):
    net, D = nudged(6, **options), DEGENERATE[case].float().clone().requires_grad_()
    out = net(D)
    total = out.objective + out.row_norms.sum() + out.scores.sum()
    gradients = torch.autograd.grad(total, [D, *net.parameters()])
    assert all(x.isfinite().all() for x in (total, *gradients))


@every_kind
def test_autocast_changes_nothing(options):
    net, D = nudged(5, **options), data().bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        out = net(D)
    expected = net(D.float())
    assert torch.equal(out.coefficients, expected.coefficients)
    assert torch.equal(*(torch.autograd.grad(x.objective, D)[0] for x in (out, expected)))


@pytest.mark.parametrize(
    ("options", "backend"), [({}, "aot_eager"), ({"learnable": True, "lam": 1.7}, "eager")]
)
def test_it_compiles_to_one_graph(options, backend):
    net, D, atoms = nudged(2, **options), data().requires_grad_(), torch.arange(0, 12, 2)
    compiled = torch.compile(net, backend=backend, fullgraph=torch.__version__ >= "2.13")
    results = [module(D, atoms).objective for module in (compiled, net)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(result, D) for result in results))


@every_kind
def test_no_value_is_read_on_the_host(options):
    # A meta tensor has no values, so any read raises.
    net = UnrolledADMM(5, **options).to("meta")
    D = torch.empty(2, 8, 12, device="meta", requires_grad=True)
    for atoms in (None, [1, 2], torch.arange(3, device="meta")):
        out = net(D, atoms, state=net(D, atoms).state, history=True)
        assert all(x.is_meta for x in (*out.state, out.row_norms, out.gamma))
        assert torch.autograd.grad(out.objective.sum(), D)[0].shape == D.shape


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@every_kind
def test_cuda_agrees_with_the_cpu(options):
    net, D = nudged(5, **options), data()
    expected = net(D).coefficients
    torch.testing.assert_close(net.cuda()(D.cuda()).coefficients.cpu(), expected)


def test_a_state_continues_the_iteration():
    D, half = 100 * data(), UnrolledADMM(6)
    whole = UnrolledADMM(12)(D, history=True)
    torch.testing.assert_close(whole.history[5].state, half(D).state)
    torch.testing.assert_close(half(D, state=half(D).state).state, whole.state)
    assert half(D).history == ()


def test_rows_follow_the_atoms_however_they_are_given():
    net, D = UnrolledADMM(), data()
    expected = net(D, torch.tensor([7, 2, 7])).coefficients
    for atoms in ([7, 2, 7], np.array([7, 2, 7], np.uint8), torch.tensor([7, 2, 7]).int()):
        assert torch.equal(net(D.numpy(), atoms).coefficients, expected)
    assert torch.equal(net(D, torch.arange(12) < 3).scores, net(D, range(3)).scores)


def test_an_infinity_spoils_only_its_own_matrix():
    D = torch.stack([data(), data()])
    D[0, 0, 0] = torch.inf
    assert UnrolledADMM()(D).objective.isnan().tolist() == [True, False]


def test_a_request_beyond_memory_is_refused_and_the_way_out_works():
    D = torch.ones(2, 2_000_000)
    with pytest.raises(MemoryError, match=r"2,000,000 atoms.* about [\d,.]+ GiB.*atoms=.*solve"):
        UnrolledADMM()(D)
    assert UnrolledADMM(1)(D, atoms=[0]).coefficients.shape == (1, 2_000_000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layers": 0}, "layers must be"),
        ({"gamma": -1}, "gamma must be"),
        ({"gamma_ratio": 0}, "gamma_ratio must be"),
        ({"mu": float("nan")}, "mu must be"),
        ({"lam": float("inf")}, "lam must be"),
        ({"learnable": ["rho"]}, "learnable must be"),
        ({"learnable": 3}, "learnable must be"),
        ({"learnable": "lam"}, "pass lam="),
        ({"learnable": "adaptive"}, "nothing for it to adapt"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledADMM(**options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"D": torch.ones(5)}, "non-empty matrix"),
        ({"D": torch.ones(5, 0)}, "non-empty matrix"),
        ({"D": torch.ones(2, 2, dtype=torch.cfloat)}, "must be real"),
        ({"atoms": []}, "atoms is empty"),
        ({"atoms": [12]}, r"outside 0\.\.11"),
        ({"atoms": torch.tensor([-1])}, r"outside 0\.\.11"),
        ({"atoms": torch.tensor([0.5])}, "whole-number"),
        ({"atoms": torch.zeros(2, 3, dtype=torch.int64)}, "atoms must have shape"),
        ({"state": torch.ones(4)}, "four tensors"),
        ({"state": [torch.ones(12, 12)] * 4}, r"Q must have shape \(8, 12\)"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledADMM()(**{"D": data(), **arguments})

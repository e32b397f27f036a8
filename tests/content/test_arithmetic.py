"""Short numbers give nearly the same features, whatever the batch."""

import pytest
import torch

from benchmarks.planted import scenes, sentences
from torch_rcs._input.content import encoders
from torch_rcs._input.content.encoders import network

SAMPLES = {"texts": sentences(8)[0], "pictures": scenes(8)[0]}


@pytest.mark.parametrize("kind", SAMPLES)
def test_on_a_cpu(stored, features, monkeypatch, kind):
    exact = features(SAMPLES[kind], stored / kind)
    monkeypatch.setattr(encoders, "precision_for", lambda *_: "bfloat16")
    short = features(SAMPLES[kind], stored / kind)
    assert 0 < (short - exact).norm() < 0.03 * exact.norm()
    monkeypatch.setenv("TORCH_RCS_CACHE", "off")
    torch.testing.assert_close(
        features(SAMPLES[kind][3:5], stored / kind), short[3:5], rtol=0.01, atol=0.01
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("kind", SAMPLES)
def test_on_a_gpu(stored, features, kind):
    exact, short = (features(SAMPLES[kind], stored / kind, device) for device in ("cpu", "cuda"))
    assert (short - exact).norm() < 0.03 * exact.norm()


def test_a_batch_that_overflows_in_half_precision_is_run_again():
    large = torch.full((2, 2), 300.0)
    net = network.Network()
    net.model, net.precision, net.features = torch.nn.Linear(1, 1), "half", lambda _: large @ large
    assert net([]).tolist() == [[180_000] * 2] * 2

"""Objects that an earlier release pickled open and work. The fixture is never made again."""

import gzip
import pickle
from pathlib import Path

import pytest
import torch

from torch_rcs import Selection

HERE = Path(__file__).parent


@pytest.fixture
def old():
    return pickle.loads(gzip.decompress((HERE / "fixtures/public-classes.pickle.gz").read_bytes()))


def test_a_selection_scores_as_it_did(old):
    scores = old["selection"].score(old["samples"][:5], old["labels"][:5])
    torch.testing.assert_close(scores.label_scores, old["scores"].label_scores, atol=1e-3, rtol=0)
    assert len(old["selection"].clean) > 50
    assert old["embedded"].score(old["texts"][:3]).duplicates.tolist() == [0, 1, 2]


def test_the_solvers_and_their_results_work(old):
    D, fit = old["D"], old["fit"]
    torch.testing.assert_close(D[:, fit.columns] @ fit.coefficients + fit.sparse, D)
    torch.testing.assert_close(old["net"](D).gap, old["unrolled"].gap, rtol=1e-3, atol=0)
    for low_rank in (old["decomposition"].transform(D).low_rank, old["rpca"](D).low_rank):
        torch.testing.assert_close(low_rank, old["parts"].low_rank, atol=1e-2, rtol=0)
    assert torch.linalg.matrix_rank(D[:, old["sketch"].columns]) == 2


@pytest.mark.parametrize("kind", ["fixed", "redrawing"])
def test_a_sampler_goes_on_with_its_next_epoch(old, kind):
    assert list(old[kind]) == old["next"][kind]
    assert old["callback"].sampler is old["fixed"]


def test_format_6_remembers_what_was_dropped_and_leaked(old):
    chosen = Selection.load(HERE / "curation/fixtures/selection-v6-withheld.npz")
    assert set(range(60)) - set(chosen.clean.tolist()) == {7, 9}
    assert chosen.score(old["samples"][:2]).duplicates.tolist() == [0, 1]

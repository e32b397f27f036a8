"""`select`: represent, screen, spend the budget, assign."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torch_rcs._curation import scale
from torch_rcs._curation.budget import spend
from torch_rcs._curation.inputs.request import Request, read_request
from torch_rcs._curation.result.indices import portable
from torch_rcs._curation.result.model import Model
from torch_rcs._curation.result.selection import Selection, summarise
from torch_rcs._curation.rng import Rng
from torch_rcs._peers import Peers
from torch_rcs._precision import full_precision
from torch_rcs._progress import progress_bar

_SURVEYED = 0.8  # of the progress bar


def select(
    samples: Any,
    k: int | float | Mapping[Any, int] | None = None,
    labels: Any = None,
    seed: int = 0,
    *,
    compare: str = "auto",
    embed: str | os.PathLike[str] | Callable[[Any], Any] | None = None,
    solver: Callable[..., Any] | None = None,
    balance: str = "proportional",
    extend: Any = None,
    exclude: Any = None,
    device: torch.device | str | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Selection:
    """Pick the `k` samples that best explain the rest, passing over junk.

    Args:
        samples: a tensor, array, memmap, sparse matrix, data frame or Dataset of shape (n, ...).
            NaN means missing. Of a Dataset's tuples, the first item is the sample. Texts and the
            paths of images are embedded.
        k: a count, a fraction of n, `{label: count}`, or None to let the convex program decide.
        labels: one hashable value per sample, a continuous target, or the name of a frame's
            column. None, NaN, blank text, and -1 beside classes numbered from 0, mean unlabelled.
        seed: the same seed gives the same picks.
        compare: "direction" for images, embeddings and subspaces, "position" for tables, or "auto".
        embed: compare by content: "auto" for the default encoder of texts or pictures, the name or
            folder of a Hugging Face model, or a callable from a batch to its features.
        solver: an `UnrolledADMM`, or any `solver(D, k=k)` that returns k distinct column indices or
            has them as `.columns`. It makes the picks, among repaired and trusted samples.
        balance: how a count is split over classes, "proportional" or "even".
        extend: a `Selection` or indices that stay the first picks. They count towards `k`.
        exclude: a `Selection`, indices or a boolean mask of samples that may not be picked.
        device: where to compute; by default, where the samples are.
        group: a process group whose ranks each pass their own samples and labels. Indices then
            count through the ranks in order, and per-sample results cover this rank's samples.

    >>> generator = torch.Generator().manual_seed(0)
    >>> centres = torch.randn(3, 40, generator=generator)
    >>> samples = centres.repeat(30, 1) + 0.2 * torch.randn(90, 40, generator=generator)
    >>> samples[7] = torch.randn(40, generator=generator)
    >>> chosen = select(samples, k=3)
    >>> sorted((chosen.indices % 3).tolist()), chosen.outliers.tolist()
    ([0, 1, 2], [7])
    """
    extend, exclude = (s.indices if isinstance(s, Selection) else s for s in (extend, exclude))
    k = k.to_dict() if k is not None and hasattr(k, "to_dict") else k  # a pandas Series
    peers = Peers(group, device or (samples.device if torch.is_tensor(samples) else None))
    options = (seed, balance, compare, embed, solver, extend, exclude, device, peers)
    request = read_request(samples, k, labels, *options)
    with (
        torch.no_grad(),
        full_precision(request.source.device),
        progress_bar("select", request.peers.rank == 0) as advance,
    ):
        return _select(request, advance)


def _select(request: Request, advance: Callable[[float], object]) -> Selection:
    rng = Rng(request.seed, request.source.device)
    found = scale.survey(request, rng, lambda share: advance(_SURVEYED * share))
    pool, encoder = found.pool, found.stream.encoder
    with request.peers.together():
        spent = spend(pool, found.pool_verdict, found.original, request.budget, encoder, rng)
    order, explained = map(request.peers.from_first, spent)
    picks = pool.indices[order]
    model = Model(
        request.source.shape or (),
        request.source.layout,
        request.labels,
        request.seed,
        encoder,
        found.screen.references,
        pool.encoded.features[order],
        request.classes(pool.strata[order]),
        request.source.embed,
        found.originals,
    )
    ranks, weights = scale.assign(
        request,
        found,
        picks,
        model.assign,
        lambda share: advance(1 - (1 - _SURVEYED) * (1 - share)),
    )
    scores = summarise(
        found.verdict,
        found.corruption,
        found.duplicates,
        ranks,
        picks,
        request.labels,
        request.offset,
    )
    return Selection(
        **scores, indices=portable(picks), weights=weights, explained=explained, _model=model
    )

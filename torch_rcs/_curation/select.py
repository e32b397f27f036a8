"""`select`: represent, screen, find copies, spend the budget, assign."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_rcs._curation import scale
from torch_rcs._curation.budget import spend
from torch_rcs._curation.copies.search import Copies, find_copies
from torch_rcs._curation.neighbours import tally
from torch_rcs._curation.pool import Rng
from torch_rcs._curation.request import Arguments, Balance, Compare, Request, read_request
from torch_rcs._curation.result.model import Model
from torch_rcs._curation.result.selection import Scores, Selection, summarise
from torch_rcs._curation.result.subset import portable
from torch_rcs._curation.review import Review, confirm
from torch_rcs._curation.scale.reservoir import Reservoir
from torch_rcs._devices.peers import Peers
from torch_rcs._devices.portable import full_precision
from torch_rcs._input.containers.batches import is_stream
from torch_rcs._input.containers.streams import Opened, Spool, open_stream
from torch_rcs._messages.words import progress_bar
from torch_rcs._storage.scratch import gathered

_SURVEYED = 0.8  # of the progress bar


def select(
    samples: Any,
    k: int | float | Mapping[Any, int] | None = None,
    labels: Any = None,
    seed: int = 0,
    *,
    compare: Compare = "auto",
    embed: str | os.PathLike[str] | Callable[[Any], Any] | None = None,
    solver: Callable[..., Any] | None = None,
    balance: Balance = "proportional",
    label_noise: float | None = None,
    quality: Any = None,
    probabilities: Any = None,
    extend: Any = None,
    exclude: Any = None,
    device: torch.device | str | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Selection:
    """Pick the `k` samples that best explain the rest, passing over junk.

    Args:
        samples: a tensor, array, memmap, sparse matrix, data frame or Dataset of shape (n, ...).
            NaN means missing. Of a Dataset's tuples, the first item is the sample. Texts and the
            paths of images are embedded. Or a stream of batches, such as a DataLoader.
        k: a count, a fraction of n, `{label: count}`, or None to let the convex program decide.
        labels: one hashable value per sample, a continuous target, or the name of a frame's
            column. None, NaN, blank text, and -1 beside classes with numbers, mean unlabelled.
            True takes a frame's or a Dataset's own. A stream's are used unless this is False.
            Lists, multi-hot rows and texts like "a|b" are tags, all of which the picks cover.
        seed: the same seed gives the same picks.
        compare: "direction" for images, embeddings and subspaces, "position" for tables, or "auto".
        embed: compare by content: "auto" for the default encoder of texts or pictures, "fast" for
            the light one, the name or folder of a Hugging Face or timm model, a loaded
            `SentenceTransformer`, transformers model or pipeline, or a callable from a batch to
            its features.
        solver: an `UnrolledADMM`, or any `solver(D, k=k)` that returns k distinct column indices or
            has them as `.columns`. It makes the picks, among repaired and trusted samples. If it
            takes `prices` and `weights`, it is given the samples' trust and weights as those.
        balance: how a count is split over classes, "proportional" or "even".
        label_noise: the share of the labels that you believe wrong, and so the most that is
            doubted. None estimates it. At 0 none is doubted, and they still shape the quotas.
        quality: (n,) higher is better, and only the order counts. It steers the picks, and the
            best of a group of copies stays.
        probabilities: (n, classes) a model's, out of sample, in the order of the sorted labels or
            as a frame with those as its columns. They help to find wrong labels.
        extend: a `Selection` or indices that stay the first picks. They count towards `k`.
        exclude: a `Selection`, indices or a boolean mask of samples that may not be picked.
        device: where to compute; by default, where the samples are.
        group: a process group whose ranks each pass their own samples and labels. Indices then
            count through the ranks in order, and per-sample results cover this rank's samples.

    Returns:
        A `Selection`: the picks, best first, and every sample's scores and flags.

    Raises:
        ValueError: if an argument does not suit the samples, or those hold an infinity.
        ImportError: if an encoder needs an extra that is not installed.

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
    labels = list(labels) if isinstance(labels, Iterator) else labels
    peers = Peers(group, device or (samples.device if torch.is_tensor(samples) else None))
    given = Opened(samples, device, labels, None, embed)
    arguments = Arguments(k, seed, balance, compare, label_noise, exclude, extend, solver)
    arguments = arguments._replace(quality=quality, probabilities=probabilities)
    with peers.together():
        arguments.check()
        kept = None
        if is_stream(samples) and peers.size > 1:
            given, _ = open_stream(given, Spool())
        elif is_stream(samples):
            given, is_whole = open_stream(given, reservoir := Reservoir(arguments, labels, device))
            kept = None if is_whole else reservoir
    if kept is not None:
        arguments, labels = kept.arguments(given.labels)
        given = given._replace(labels=labels)
    request = read_request(given, arguments, peers)
    if kept is not None:
        request = replace(request, spare=torch.from_numpy(kept.spare).to(request.source.device))
    chosen = _select(request)[0]
    return chosen if kept is None else _of_the_stream(chosen, kept)


def select_reviewed(
    given: Opened, review: Review, arguments: Arguments, peers: Peers
) -> tuple[Selection, Copies]:
    """`select` for `curate`, which also knows of decisions and leaks."""
    peers = Peers(peers.group, given.device)
    request = read_request(given, arguments, peers)
    masks = review.masks(int(request.budget.sizes.sum()), request.source.device)
    return _select(request, masks)


@torch.no_grad()
def screen(
    samples: Any, labels: Any, seed: int, device: Any, peers: Peers
) -> tuple[Scores, Tensor]:
    """The scores that `select` gives, with each sample as its own pick; and `isolated`."""
    request = read_request(Opened(samples, device, labels), Arguments(1, seed), peers)
    device = request.source.device
    with full_precision(device), progress_bar("screen", peers.rank == 0) as advance:
        found, copies = _judge(request, None, Rng(request.seed, device), advance)
    rows = torch.arange(request.source.n, device=device)
    ranks, picks = rows.masked_fill(found.verdict.outlier > 1, -1), rows + request.offset
    return Scores(**_scores(request, found, copies, ranks, picks)), found.verdict.isolated()


def _judge(
    request: Request, review: Review | None, rng: Rng, advance: scale.Advance
) -> tuple[scale.Survey, Copies]:
    """Screen every sample, and find the copies. A review, or a vote of copies, lifts a doubt."""
    found, vectors = scale.survey(request, rng, advance)
    if review is not None:
        confirm(found.verdict, review.confirmed[request.own])
    copies = find_copies(request, review, found, vectors)
    found.verdict.label.masked_fill_(copies.outvoting[request.own] & found.verdict.doubted(), 0)
    return found, copies


def _scores(
    request: Request, found: scale.Survey, copies: Copies, ranks: Tensor, picks: Tensor
) -> dict[str, Any]:
    measured = found.verdict, found.corruption, copies.duplicates[request.own]
    return summarise(*measured, ranks, picks, request.labels, request.offset)


def _of_the_stream(chosen: Selection, kept: Reservoir) -> Selection:
    """A selection from what was `kept`, as one from the whole stream."""
    device, originals = chosen.weights.device, chosen._model.originals
    assert originals is not None
    positions = torch.from_numpy(kept.positions).to(device)
    picks, assignments = (x.cpu().numpy() for x in (chosen.indices, chosen.assignments))
    weights = np.bincount(assignments + 1, kept.stands_for, len(assignments) + 1)[picks + 1]
    originals = replace(originals, indices=positions[originals.indices])
    nothing = chosen.corruption.new_empty(0)
    return replace(
        chosen,
        indices=portable(positions[chosen.indices]),
        weights=torch.from_numpy(weights.round().astype(np.int64)).to(device),
        outliers=portable(positions[chosen.outliers]),
        mislabelled=portable(positions[chosen.mislabelled]),
        assignments=nothing.long(),
        outlier_scores=nothing,
        label_scores=None if chosen.label_scores is None else nothing,
        corruption=nothing,
        duplicates=None,
        _streamed=kept.seen,
        _model=replace(chosen._model, originals=originals),
    )


@torch.no_grad()
def _select(request: Request, review: Review | None = None) -> tuple[Selection, Copies]:
    device, peers = request.source.device, request.peers
    with full_precision(device), progress_bar("select", peers.rank == 0) as advance:
        rng = Rng(request.seed, device)
        found, copies = _judge(request, review, rng, lambda share: advance(_SURVEYED * share))
        pool, verdict, redundancy = scale.candidates(request, found, copies.last_in_line(review))
        encoder = found.stream.encoder
        with peers.together():
            spent = spend(pool, verdict, redundancy, request, encoder, rng)
        order, explained = map(peers.from_first, spent)
        picks = pool.indices[order]
        model = Model(
            shape=request.source.shape or (),
            layout=request.source.layout or None,
            labels=request.labels,
            seed=request.seed,
            encoder=encoder,
            references=found.screen.references,
            picks=gathered(pool.encoded.features, order),
            pick_classes=request.classes(pool.strata[order]),
            embed=request.source.embed,
            originals=copies.originals,
            label_noise=request.label_noise,
            estimate=found.screen.estimate,
        )
        ranks = scale.assign(
            request, found, picks, model.assign, lambda x: advance(1 - (1 - _SURVEYED) * (1 - x))
        )
    if review is not None:
        ranks.masked_fill_(request.excluded, -1)
    weights = peers.sum_(tally(ranks + 1, len(picks) + 1)[1:])
    scores = _scores(request, found, copies, ranks, picks)
    chosen = Selection(
        **scores, indices=portable(picks), weights=weights, explained=explained, _model=model
    )
    return chosen, copies

"""`select`: repair, screen, search, spend the budget, assign."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._admm.solve import solve_quietly
from torch_rcs._curation.budget import Candidates, spend
from torch_rcs._curation.chance import Chance
from torch_rcs._curation.encoder import Encoded, fit_encoder
from torch_rcs._curation.model import Model
from torch_rcs._curation.neighbours import build_index, members_of
from torch_rcs._curation.pool import Pool, draw_pool, gather_pool, read_sketch
from torch_rcs._curation.quotas import share_out
from torch_rcs._curation.request import Request, read_request
from torch_rcs._curation.screen import Screen, Verdict, fit_screen
from torch_rcs._curation.search import find_rare_groups, with_references
from torch_rcs._curation.selection import Selection, summarise
from torch_rcs._curation.stream import Stream
from torch_rcs._curation.trust import weigh
from torch_rcs._peers import Peers
from torch_rcs._precision import without_autocast
from torch_rcs._progress import progress_bar

_PROGRAM_COLUMNS = 768  # samples per class that the program sees when it sets k
_PROGRAM_RATIO = 0.2  # its gamma_ratio: lower gives a larger k
_IN_USE = 0.3  # a direction that it explains fully has singular value 1


def select(
    samples: Any,
    k: int | float | Mapping[Any, int] | None = None,
    labels: Any = None,
    seed: int = 0,
    *,
    balance: str = "proportional",
    extend: Any = None,
    exclude: Any = None,
    device: torch.device | str | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Selection:
    """Pick the `k` samples that best explain the rest, passing over junk.

    Args:
        samples: a tensor, array, memmap or Dataset of shape (n, ...). NaN means missing. Of a
            Dataset's tuples, the first item is the sample.
        k: a count, a fraction of n, `{label: count}`, or None to let the convex program decide.
        labels: one hashable value per sample.
        seed: the same seed gives the same picks.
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
    request = read_request(samples, k, labels, seed, balance, extend, exclude, device, Peers(group))
    with (
        torch.no_grad(),
        without_autocast(request.source.device),
        progress_bar("select", request.peers.rank == 0) as advance,
    ):
        return _select(request, advance)


class _Survey(NamedTuple):
    """What is known once every sample has been screened."""

    stream: Stream
    screen: Screen
    pool: Pool
    candidates: Candidates
    verdict: Verdict  # of this rank's samples
    corruption: Tensor  # likewise


def _survey(request: Request, chance: Chance, advance: Callable[[float], object]) -> _Survey:
    """Fit on a pool, screen everything against it, and grow it by the rare groups it missed."""
    peers = request.peers
    pooled = draw_pool(request)
    encoder = fit_encoder(read_sketch(request, pooled, chance), chance)
    stream = Stream(request.source, encoder)
    with peers.together():
        stream.prefetch(lambda share: advance(0.3 * share))
        encoded = stream.take(pooled)
    pool = gather_pool(request, pooled, encoded)
    directional = encoder.centre is None
    screen, original = fit_screen(pool.encoded, request.known(pool.classes), directional, chance)

    verdict, corruption = stream.blank_scores()
    with peers.together():
        for rows in stream.blocks(lambda share: advance(0.3 + 0.4 * share)):
            encoded = stream.take(rows)
            verdict.put(rows, screen.judge(encoded, request.known(request.classes[rows])))
            corruption[rows] = encoded.corruption

    rare = find_rare_groups(request, stream, screen, verdict.outlier, pooled, chance)
    if rare is not None:
        screen, pool = with_references(screen, rare, chance, keep=True), pool.join(rare)
        original = F.pad(original, (0, len(rare.indices)), value=True)
        with peers.together():  # those doubted before may belong to a group found since
            for again in (verdict.outlier > 0.5).nonzero()[:, 0].split(stream.height):
                classes = request.known(request.classes[again])
                verdict.put(again, screen.judge(stream.take(again), classes))
    # Each member of the pool has its scores on one rank, and zeros on the others.
    places, own = request.locate(pool.indices)
    shared = (field.new_zeros(len(original)).index_put_((places,), field[own]) for field in verdict)
    per_class = (
        0
        if request.budget is None
        else int(torch.as_tensor(request.budget, device="cpu").sum()) / len(request.sizes)
    )
    candidates = weigh(pool, Verdict(*map(peers.sum_, shared)), original, screen.index, per_class)
    return _Survey(stream, screen, pool, candidates, verdict, corruption)


def _select(request: Request, advance: Callable[[float], object]) -> Selection:
    source, peers = request.source, request.peers
    chance = Chance(request.seed, source.device)
    stream, screen, pool, candidates, verdict, corruption = _survey(request, chance, advance)

    signless = screen.index.signless
    quotas = _quotas(request, candidates, pool.encoded, chance)
    order, explained = map(peers.from_first, spend(candidates, quotas, signless, chance))
    picks = pool.indices[order]
    index = build_index(pool.encoded.features[order], signless, chance)
    model = Model(
        source.shape or (), request.labels, stream.encoder, screen, index, pool.classes[order]
    )

    ranks = torch.empty_like(request.classes)
    with peers.together():
        for rows in stream.blocks(lambda share: advance(0.8 + 0.2 * share)):
            features = stream.features(rows, corruption[rows])
            classes = request.known(request.classes[rows])
            ranks[rows] = model.assign(features, classes, verdict.take(rows))
    places, own = request.locate(picks)
    ranks[own] = places.masked_fill(verdict.outlier[own] > 1, -1)
    weights = peers.sum_(ranks[ranks >= 0].bincount(minlength=len(picks)))
    scores = summarise(verdict, corruption, ranks, picks, request.labels, request.offset)
    return Selection(**scores, indices=picks, weights=weights, explained=explained, _model=model)


def _quotas(request: Request, pool: Candidates, encoded: Encoded, chance: Chance) -> Tensor:
    """The number of picks for each class, now that it is known what can be trusted."""
    budget, count = request.budget, len(request.sizes)
    if isinstance(budget, Tensor):
        return budget
    trusted = pool.classes[pool.trust > 0].bincount(minlength=count)
    present = pool.classes[~pool.fallback.isinf()].bincount(minlength=count)
    if budget is None:
        sizes = [
            _program_size(encoded.take(members[pool.weights[members] > 0]), chance)
            for members in members_of(pool.classes, count)
        ]
        return present.new_tensor(sizes).maximum(request.kept).minimum(present)
    # A class gets no junk while another has trusted samples to spare.
    least, most = request.kept, trusted.clamp(min=1).maximum(request.kept).minimum(present)
    if int(most.sum()) < budget:
        least, most = most, present
    shares = request.sizes * (trusted + 1) / (present + 1)
    return share_out(budget, torch.ones_like(shares) if request.even else shares, least, most)


def _program_size(encoded: Encoded, chance: Chance) -> int:
    """How many directions the convex program uses, at least 1.

    This is the rank of its coefficients. Its columns are many more on noisy data, where it
    averages several that say the same.
    """
    if len(encoded.features) < 2:
        return 1
    features, log_size, *_ = encoded.take(chance.subset(len(encoded.features), _PROGRAM_COLUMNS))
    # Sizes break the ties between parallel samples; squashed, so that no sample drowns the rest.
    D = features.T * (log_size - log_size.median()).atan().exp()
    fit = solve_quietly(
        D, gamma_ratio=_PROGRAM_RATIO, zero_diagonal=True, tol=0.02, max_iterations=100
    )
    return max(1, int((torch.linalg.svdvals(fit.coefficients) > _IN_USE).sum()))

"""`select`: repair, screen, search, spend the budget, assign."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_rcs._admm.solve import solve_quietly
from torch_rcs._curation.budget import Candidates, spend
from torch_rcs._curation.chance import Chance
from torch_rcs._curation.encoder import Encoded, fit_encoder
from torch_rcs._curation.model import Model
from torch_rcs._curation.neighbours import build_index, members_of
from torch_rcs._curation.pool import draw_pool, gather_pool, read_sketch
from torch_rcs._curation.quotas import share_out
from torch_rcs._curation.request import Request, read_request
from torch_rcs._curation.screen import Verdict, fit_screen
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
        exclude: indices, or a boolean mask, of samples that may not be picked.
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
    extend = extend.indices if isinstance(extend, Selection) else extend
    request = read_request(samples, k, labels, seed, balance, extend, exclude, device, Peers(group))
    with (
        torch.no_grad(),
        without_autocast(request.source.device),
        progress_bar("select", request.peers.rank == 0) as advance,
    ):
        return _select(request, advance)


def _select(request: Request, advance: Callable[[float], object]) -> Selection:
    source, peers, labelled = request.source, request.peers, request.labels is not None
    chance = Chance(request.seed, source.device)

    def stage(start: float, end: float) -> Callable[[float], object]:
        return lambda share: advance(start + (end - start) * share)

    def known(classes: Tensor) -> Tensor | None:
        return classes if labelled else None

    pooled = draw_pool(request)
    encoder = fit_encoder(read_sketch(request, pooled, chance), chance)
    stream = Stream(source, encoder)
    with peers.together():
        stream.prefetch(stage(0.05, 0.3))
        encoded = stream.take(pooled)
    pool = gather_pool(request, pooled, encoded)
    screen, original = fit_screen(pool.encoded, known(pool.classes), encoder.centre is None, chance)

    verdict, corruption = stream.blank_scores()
    with peers.together():
        for rows, encoded in stream.blocks(stage(0.3, 0.65)):
            verdict.put(rows, screen.judge(encoded, known(request.classes[rows])))
            corruption[rows] = encoded.corruption
    pool_verdict = Verdict(*map(peers.concatenate, verdict.take(pooled)))

    rare = find_rare_groups(request, stream, screen, verdict.outlier, pooled, chance)
    if rare is not None:
        screen, pool = with_references(screen, rare, chance, keep=True), pool.join(rare)
        original = torch.cat([original, original.new_ones(len(rare.indices))])
        pool_verdict = screen.judge(pool.encoded, known(pool.classes))

    candidates = weigh(pool, pool_verdict, original)
    signless = screen.index.signless
    order, explained = spend(
        candidates, _quotas(request, candidates, pool.encoded, chance), signless, chance
    )
    picks, explained, features, classes = (
        peers.from_first(values)
        for values in (
            pool.indices[order],
            explained,
            pool.encoded.features[order],
            pool.classes[order],
        )
    )
    model = Model(
        source.shape or (),
        request.labels,
        encoder,
        screen,
        build_index(features, signless, chance),
        classes,
    )

    ranks = torch.empty_like(request.classes)
    with peers.together():
        for rows, encoded in stream.blocks(stage(0.75, 1)):
            block, classes = verdict.take(rows), request.classes[rows]
            if rare is not None:  # those doubted before may belong to a group found since
                again = (block.outlier > 0.5).nonzero()[:, 0]
                block.put(again, screen.judge(encoded.take(again), known(classes[again])))
            ranks[rows] = model.assign(encoded.features, known(classes), block)
    here = ((picks >= request.offset) & (picks < request.offset + source.n)).nonzero()[:, 0]
    own = picks[here] - request.offset
    ranks[own] = here.masked_fill(verdict.outlier[own] > 1, -1)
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

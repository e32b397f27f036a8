"""A top-k that is exact going forward and smooth going back."""

import torch
from torch import Tensor

from torch_rcs._admm.prox import safe_norm
from torch_rcs._messages.checks import positive, real_tensor, whole

_BISECTIONS = 60  # halvings of the threshold's bracket: enough for float64


def topk_mask(scores: Tensor, k: int, temperature: float = 0.5) -> Tensor:
    """Return 1 for the `k` largest scores and 0 for the others, and let gradients through.

    The backward pass is that of the soft mask sigmoid((z - t) / temperature), where z are the
    standardised scores and t makes the mask sum to `k`. Raising one score thus lowers the others'
    shares, and neither the scores' scale nor their offset matters. Ties go to the lower index.

    Args:
        scores: (..., m) such as `row_norms` or `scores` of `UnrolledADMM`. -inf is padding,
            which is never marked and gets no gradient.
        k: how many to mark along the last dimension; more than it holds raises `ValueError`.
        temperature: in standard deviations. Lower keeps the gradient to scores near the cut.

    >>> scores = torch.tensor([0.1, 2.0, 0.0, 0.7], requires_grad=True)
    >>> mask = topk_mask(scores, 2)
    >>> mask.tolist()
    [0.0, 1.0, 0.0, 1.0]
    >>> mask[0].backward()
    >>> bool(scores.grad[0] > 0 > scores.grad[3])
    True
    """
    scores = real_tensor("scores", scores)
    k, temperature = whole("k", k), positive("temperature", temperature)
    if scores.ndim == 0 or k > scores.shape[-1]:
        raise ValueError(
            f"k={k} is more than the last dimension of scores holds, shape {tuple(scores.shape)}"
        )
    best = scores.detach().argsort(dim=-1, descending=True, stable=True)[..., :k]
    real = scores.detach() != -torch.inf
    hard = torch.zeros_like(scores).scatter(-1, best, 1.0) * real
    soft = _soft_mask(_standardised(scores.where(real, 0), real) / temperature, real, k)
    return hard + (soft - soft.detach())


def _standardised(scores: Tensor, real: Tensor) -> Tensor:
    count = real.sum(-1, keepdim=True).clamp(min=1).to(scores)
    peak = scores.detach().abs().amax(-1, keepdim=True)
    scores = scores / torch.where(peak > 0, peak, 1)
    scores = (scores - scores.sum(-1, keepdim=True) / count) * real
    spread = safe_norm(scores, -1) / count.sqrt()
    return scores / torch.where(spread > 0, spread, 1)


def _soft_mask(logits: Tensor, real: Tensor, k: int) -> Tensor:
    fixed = logits.detach()
    margin = 20  # logits beyond which a sigmoid has saturated
    low, high = fixed.amin(-1, keepdim=True) - margin, fixed.amax(-1, keepdim=True) + margin
    for _ in range(_BISECTIONS):
        threshold = (low + high) / 2
        too_many = (torch.sigmoid(fixed - threshold) * real).sum(-1, keepdim=True) > k
        low, high = torch.where(too_many, threshold, low), torch.where(too_many, high, threshold)
    # To keep the sum at k, the threshold follows the logits' mean, weighted by their slopes.
    centred = fixed - threshold
    slopes = -centred.abs() - 2 * torch.log1p(torch.exp(-centred.abs()))
    weights = slopes.masked_fill(~real, torch.finfo(slopes.dtype).min).softmax(-1)
    shift = (weights * (logits - fixed)).sum(-1, keepdim=True)
    return torch.sigmoid(logits - threshold - shift) * real

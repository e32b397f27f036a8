"""`SketchRPCA`."""

import warnings
from typing import Any

from torch import nn

from torch_rcs._messages.checks import real_tensor, whole
from torch_rcs._rpca.result import Decomposition, decomposition
from torch_rcs._rpca.split import learn_each, split_each


class SketchRPCA(nn.Module):
    """Robust PCA, D = L + S, from a few informative columns and rows.

    Sketches are decomposed by principal component pursuit, which gives the column and row spaces
    of L. The module has no parameters and keeps nothing between calls. Gradients reach the data
    through the last least-squares fit, with every discrete choice held fixed.

    Args:
        rank: the rank of L, or an upper bound on it. By default it is found.
        refine: improve the fit on all the data. Otherwise only the sketches are read.
        seed: fixes the random rows and columns that the search starts from.

    >>> import torch
    >>> generator = torch.Generator().manual_seed(0)
    >>> L = torch.randn(60, 2, generator=generator) @ torch.randn(2, 90, generator=generator)
    >>> parts = SketchRPCA()(L + 20 * (torch.rand(60, 90, generator=generator) < 0.05))
    >>> parts.rank, torch.allclose(parts.low_rank, L, atol=1e-3)
    (2, True)
    """

    def __init__(self, rank: int | None = None, refine: bool = True, *, seed: int = 0) -> None:
        super().__init__()
        self.rank = None if rank is None else whole("rank", rank)
        self.refine, self.seed = bool(refine), whole("seed", seed, 0)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, refine={self.refine}, seed={self.seed}"

    def forward(self, D: Any, basis: Any = None) -> Decomposition:
        """Decompose `D` (..., N1, N2), a tensor, array or memmap with one data point per column.

        NaN is a missing entry. Given a `basis` (..., N1, r) from an earlier result, nothing is
        learned and the columns are split with it. Returns a `Decomposition`, and warns if that
        cannot be trusted. Raises `ValueError` for an infinity, or a basis that does not fit.
        """
        if basis is not None:
            return decomposition(*split_each(D, real_tensor("basis", basis)))
        split, D = learn_each(D, self.rank, self.refine, self.seed)
        if doubted := int((~split.converged).sum()):
            which = f" of {doubted} of these matrices" if split.converged.ndim else ""
            warnings.warn(
                f"the split{which} cannot be trusted: the low-rank part leaves much of the data "
                "unexplained, or too much is corrupted or missing for its rank. Try another rank",
                RuntimeWarning,
                stacklevel=4,
            )
        return decomposition(split, D)

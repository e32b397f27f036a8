"""Selections saved in format 1, whose entries are named after the classes of that release.

Their results open unchanged. Their references and picks keep their coordinates, so new samples are
encoded into the same space, and are then judged by today's estimators.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_rcs._curation.represent.position import Position


@dataclass(frozen=True)
class Waves(Position):
    """Positions as random Fourier features, which format 1 stored below 8 features.

    `projection` holds the frequencies and, in its last row, the phases.
    """

    def _scale(self, deviations: Tensor) -> Tensor:
        return (deviations / self.units.to(deviations)).float().sub_(self.mean)

    def _unscale(self, z: Tensor) -> Tensor:
        return z + self.mean

    def _project(self, z: Tensor) -> Tensor:
        return F.normalize((F.pad(z + self.mean, (0, 1), value=1.0) @ self.projection).cos_())


def upgrade(entries: dict[str, Any]) -> dict[str, Any]:
    """The entries of format 2."""
    old = {name.removeprefix("model."): value for name, value in entries.items()}
    references, classes = old["screen.index.references"], old["screen.classes"]
    labelled, directional = old["labels"] is not None, old["encoder.centre"] is None
    return old | {
        "seed": 0,
        "layout": None,
        "references": references,
        "reference_log_sizes": old["screen.log_sizes"] * directional,
        "reference_classes": classes if labelled else torch.full_like(references[:, 0], -1).long(),
        "reference_counts": torch.ones_like(references[:, 0]).long(),
        "typical_references": len(references),
        "copy_radius": old["screen.radius"],
        "picks": old["picks.references"],
        "pick_classes": old["pick_classes"] - int(not labelled),
        "units": old["encoder.units"],
        "projection": old["encoder.projection"],
        **(_direction(old) if directional else _position(old)),
    }


def _direction(old: dict[str, Any]) -> dict[str, Any]:
    projection = old["encoder.projection"]
    tails = torch.full_like(
        projection[:, 0], 1 if old["encoder.model.finds_corruption"] else math.inf
    )
    return {
        "compare": "direction",
        "signless": old["screen.index.signless"],
        "centre": torch.zeros_like(projection[0]),
        "limits": old["encoder.limits"],
        "basis": old["encoder.model.basis"],
        "shrinkage": old["encoder.model.shrinkage"],
        "patterns": old["encoder.model.patterns"],
        "tails": tails.index_fill_(0, old["encoder.model.flags"], math.inf),
        "zero_weight": 0.0,
    }


def _position(old: dict[str, Any]) -> dict[str, Any]:
    """The fit had a last, constant feature; holding that at 1 gives a mean and a precision."""
    basis, shrinkage = old["encoder.model.basis"].double(), old["encoder.model.shrinkage"]
    precision = (basis * (1 - shrinkage)) @ basis.T
    values, axes = torch.linalg.eigh(precision[:-1, :-1])
    return {
        "compare": "position",
        "waves": True,
        "centre": old["encoder.centre"],
        "fences": torch.full_like(old["encoder.centre"], math.inf),
        "mean": -torch.linalg.solve(precision[:-1, :-1], precision[:-1, -1]).float(),
        "basis": axes.float(),
        "shrinkage": (1 - values).float(),
    }

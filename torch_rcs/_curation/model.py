"""What a selection keeps in order to repair, score and assign other samples."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rcs._curation.encoder import Encoder
from torch_rcs._curation.neighbours import Index, members_of, search_lists
from torch_rcs._curation.screen import Screen, Verdict
from torch_rcs._curation.trust import LABEL_CUT


@dataclass(frozen=True)
class Model:
    """The fitted stages, and the picks in feature space."""

    shape: tuple[int, ...]  # of one sample
    labels: list[Hashable] | None
    encoder: Encoder
    screen: Screen
    picks: Index
    pick_classes: Tensor

    def assign(self, features: Tensor, classes: Tensor | None, verdict: Verdict) -> Tensor:
        """The rank of each sample's nearest pick, or -1 for an outlier.

        With labels the pick is of the sample's class, or of the suggested one if that is doubted.
        """
        if classes is None or self.labels is None:
            ranks = self.picks.search(features, 1)[1]
        else:
            classes = torch.where(verdict.label > LABEL_CUT, verdict.suggestion, classes)
            lists = members_of(self.pick_classes, len(self.labels) + 1)
            references, signless = self.picks.references, self.picks.signless
            ranks = search_lists(features, classes, references, lists, 1, signless)[1]
        return ranks[:, 0].masked_fill_(verdict.outlier > 1, -1)

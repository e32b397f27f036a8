"""Train on exemplars: a sampler for the DataLoader and a callback for Lightning's Trainer."""

from torch_rcs.lightning._callback import SelectExemplars
from torch_rcs.lightning._sampler import ExemplarSampler

__all__ = ["ExemplarSampler", "SelectExemplars"]

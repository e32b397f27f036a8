"""Rivals of the redrawing sampler, with its interface: iterate, and `observe` each batch."""

import torch


class NewRandomSubset:
    """RS2 (Okanovic et al. 2024). With k = n, it is training on everything."""

    def __init__(self, n, k, seed):
        self.n, self.k, self.generator = n, k, torch.Generator().manual_seed(seed)
        self.losses, self.weights = torch.full((n,), torch.inf), torch.ones(n)
        self.order = None

    def shuffled(self, rows):
        return rows[torch.randperm(len(rows), generator=self.generator)]

    def draw(self):
        return self.shuffled(torch.arange(self.n))[: self.k]

    def __len__(self):
        self.order = self.draw() if self.order is None else self.order
        return len(self.order)

    def __iter__(self):
        len(self)
        self.waiting, self.order = self.order, None
        yield from self.waiting.tolist()

    def observe(self, losses):
        rows, self.waiting = self.waiting[: len(losses)], self.waiting[len(losses) :]
        self.losses[rows] = losses.detach().float()
        return (losses * self.weights[rows]).mean()


class HighestLoss(NewRandomSubset):
    """The k highest remembered losses among 2k random samples."""

    def draw(self):
        pool = self.shuffled(torch.arange(self.n))[: 2 * self.k]
        return self.shuffled(pool[self.losses[pool].topk(self.k).indices])


class InfoBatch(NewRandomSubset):
    """Qin et al. 2024: half of the losses below the mean sit out, and the rest count double.

    The last eighth of the epochs has all the data.
    """

    def __init__(self, n, epochs, seed):
        super().__init__(n, n, seed)
        self.thinned = round(0.875 * epochs)

    def draw(self):
        self.thinned -= 1
        easy = (self.losses < self.losses.mean()) & (self.thinned >= 0)
        self.weights = 1.0 + easy
        kept = ~easy | (torch.rand(self.n, generator=self.generator) < 0.5)
        return self.shuffled(kept.nonzero()[:, 0])

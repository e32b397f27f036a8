"""Figures by method and dataset."""

from collections import defaultdict

import numpy as np


class Table(defaultdict):
    """`table[method][dataset]` is a list of values, which are printed as their mean."""

    def __init__(self):
        super().__init__(lambda: defaultdict(list))

    def show(self, title):
        names = list(next(iter(self.values())))
        print(f"\n{title:34}", *(f"{name:>10}" for name in [*names, "mean"]))
        for row, cells in self.items():
            means = [np.mean(cells[name]) for name in names]
            values = (f"{value:10.1f}" for value in [*means, np.mean(means)])
            print(f"{row:34}", *values, flush=True)

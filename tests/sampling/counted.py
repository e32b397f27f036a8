"""A memmap that records how much of it is read."""

import numpy as np


def counted_memmap(D, folder):
    """Save `D`; return it memory-mapped, and a list that receives the size of every read."""
    read = []

    class Counted(np.memmap):
        def __getitem__(self, key):
            part = np.asarray(super().__getitem__(key))
            read.append(part.size)
            return part

    np.save(folder / "D.npy", D.numpy())
    return np.load(folder / "D.npy", mmap_mode="r").view(Counted), read

"""The one place where tests shrink the package's sizes, so that small data takes a large route."""

from unittest import mock

from torch_rcs._storage.blocks import Sizes

ROUTES = {
    "sketched": {
        "POOL": 400,
        "SKETCH": 0,
        "SUSPECTS": 200,
        "CACHED": 0,
        "BLOCK": 2**16,
        "TILE": 2**15,
        "PAIRS": 2**16,
        "EXACT_SEARCH": 300,
        "INDEX_CELL": 50,
        "IN_MEMORY": 2**16,
        "KERNEL": (64, 128),
    },
    "features kept": {"CACHED": Sizes.CACHED},
    "small pool": {"POOL": 300},
    "long stream": {"HELD": 1000, "POOL": 300, "SUSPECTS": 100, "CACHED": 0},
    "tiny pool": {"HELD": 1000, "POOL": 100, "SUSPECTS": 20},
    "shards held": {"HELD": Sizes.HELD},
    "shards on disk": {"HELD": 0},
    "shards in pieces": {
        "HELD": 0,
        "PIECE": 2**13,
        "IN_MEMORY": 2**10,
        "HEAD": 40,
        "HEAD_SHARDS": 2,
    },
    "short head": {"HEAD": 3},
    "arrays on disk": {"IN_MEMORY": 0},
    "small blocks": {"BLOCK": 1000, "TILE": 1},
}


def route(name):
    """A context in which the sizes are those of one of the `ROUTES`."""
    return mock.patch.multiple(Sizes, **ROUTES[name])

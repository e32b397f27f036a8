"""How much memory this process may use, and the blocks in which work stays within that."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any


def host_memory(root: Path = Path("/")) -> float:
    """Bytes: the machine's, or the lowest limit of any control group that holds this process."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows has no sysconf
        return math.inf
    lines = ["0::/", "1:memory:/"]  # a container sees its own group as the root
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
        for level in (place := PurePosixPath(group.lstrip("/")), *place.parents):
            with suppress(OSError, ValueError):  # no such group, or one without a limit
                limits.append(
                    int((root / "sys/fs/cgroup" / controllers / level / name).read_text())
                )
    return min(limits)


class Sizes:
    """Read when they are used, so a test can shrink them and take the large route on small data."""

    MEMORY = host_memory()
    TILE = 2**18  # entries whose temporaries stay in a CPU's cache; fewer starve the products
    PAIRS = 2**20  # distances held at a time
    BLOCK = 2**22  # entries copied or formed at a time; from twice this, each costs page faults
    CACHED = 2**25  # entries of features kept as they are; more are shortened or encoded again
    IN_MEMORY = 2**26  # bytes of a working array; more go to a temporary file
    PIECE = 2**24  # bytes read at a time of a table that is not held
    HELD = 2**28  # bytes of a stream or of shards that are held; more are read again
    BATCH = 256  # samples handled together where each is an object, such as a picture file
    HEAD = 2500  # rows that give the columns their roles, if the table is not held
    HEAD_SHARDS = 8  # from which so many rows each are taken
    SKETCH = 2**24  # entries that the encoder is fitted to, at most, if the samples are long
    POOL = 12_288  # samples: a larger pool screens and picks a little better, at a linear cost
    SUSPECTS = 2560  # the most isolated samples, which are compared with each other
    EXACT_SEARCH = 2560  # up to this many references, every one is compared with every query
    INDEX_CELL = 160  # references per cell beyond that, or more once cells would outnumber a list
    KERNEL = (256, 2048)  # the bounds on the side of a kernel matrix in the greedy search


def blocks(count: int, height: int, advance: Callable[[float], object] = id) -> Iterator[slice]:
    """Slices of `height`, at least 1, that cover `count` rows. `advance` gets the share done."""
    for start in range(0, count, height := max(1, height)):
        yield slice(start, stop := min(count, start + height))
        advance(stop / count)


def batches(items: Any, height: int = 0, advance: Callable[[float], object] = id) -> Iterator[Any]:
    """The same as parts of `items`, by default of `Sizes.BATCH`."""
    return (items[rows] for rows in blocks(len(items), height or Sizes.BATCH, advance))


def check_host_memory(what: str, size: float, way_out: str, other: Any = None) -> None:
    """Raise `MemoryError` if `size` bytes exceed this process's, or an `other` (device, bytes)."""
    device, limit = other or ("cpu", Sizes.MEMORY)
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB, and {device} has "
            f"{limit / 2**30:,.1f} GiB. {way_out}"
        )

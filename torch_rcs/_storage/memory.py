"""How much memory this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath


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


def check_host_memory(what: str, size: float, way_out: str) -> None:
    """Raise `MemoryError` if `size` bytes exceed all that this process may use."""
    check_fits(what, size, "cpu", _HOST_MEMORY, way_out)


def fits_host_memory(size: float) -> bool:
    return size <= _HOST_MEMORY


def check_fits(what: str, size: float, device: str, limit: float, way_out: str) -> None:
    """Raise `MemoryError` if `size` bytes exceed the `limit` of a device."""
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB, and {device} has "
            f"{limit / 2**30:,.1f} GiB. {way_out}"
        )


_HOST_MEMORY = host_memory()

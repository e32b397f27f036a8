"""Lists and counts in a sentence."""

from collections.abc import Sequence


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names for a message: all of a short list, the ends of a long one."""
    if len(names) > most:
        names = [*names[: most - 2], "...", names[-1]]
    return ", ".join(names)


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"

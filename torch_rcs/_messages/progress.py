"""A progress bar that only people see, and a word to the logger `torch_rcs` before a long wait."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch_rcs._messages.words import option

_DELAY = 1.0  # seconds; work that ends sooner shows no bar
_LONG = 20.0  # seconds of embedding that are worth a word
_MEASURED = 1.0  # seconds of work on which the pace is judged


@contextmanager
def progress_bar(title: str, show: bool = True) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes the share done, from 0 to 1, and draws it on a terminal."""
    try:
        from tqdm import tqdm
    except ImportError:  # installed without dependencies: the work matters, the bar does not
        yield lambda _: None
        return
    with tqdm(
        desc=title,
        total=1.0,
        delay=_DELAY,
        leave=False,
        disable=None if show else True,
        bar_format="{l_bar}{bar}| {elapsed}",
    ) as bar:
        yield lambda share: bar.update(max(0.0, min(share, 1.0) - bar.n))


def say(message: str) -> None:
    logging.getLogger("torch_rcs").warning(message)


def light_choice(advise: bool) -> str:
    return f"; {option('embed', 'fast')} is the light choice" if advise else ""


def duration(seconds: float) -> str:
    """Roughly, in words."""
    for unit, size in (("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"about {seconds / size:,.0f} {unit}"
    return f"about {max(5, 5 * round(seconds / 5))} seconds"


class Forecast:
    """Measures the pace of an encoder on this machine, and says once if the wait will be long."""

    def __init__(self, name: str, noun: str, advise: bool) -> None:
        self._what, self._advice = f"{noun} with {name}", light_choice(advise)
        self._count, self._seconds, self._since = 0, 0.0, time.monotonic()
        self._is_silent, self._ranks = False, 1

    def share(self, rank: int, ranks: int) -> None:
        """The work is split, and the first rank speaks for all."""
        self._is_silent, self._ranks = rank > 0, ranks

    def resume(self) -> None:
        """The time until now went on something else."""
        self._since = time.monotonic()

    def note(self, count: int, left: int | None) -> None:
        """So many more samples are embedded, and so many are `left`, if that is known."""
        self._count += count
        self._seconds += time.monotonic() - self._since
        self.resume()
        remaining = self._seconds if left is None else left * self._seconds / self._count
        if self._is_silent or self._seconds < _MEASURED or remaining < _LONG:
            return
        self._is_silent, rate = True, self._ranks * self._count / self._seconds
        pace = f"at {rate:,.{0 if rate > 10 else 1}f} a second{self._advice}"
        if left is None:
            say(f"embedding {self._what} {pace}")
        else:
            say(f"embedding the {self._what} takes {duration(remaining)}, {pace}")

"""A progress bar that only people see."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 1.0  # seconds; work that ends sooner shows no bar


@contextmanager
def progress_bar(title: str, total: float, show: bool = True) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar, drawn on standard error if that is a terminal."""
    try:
        from tqdm import tqdm
    except ImportError:  # installed without dependencies: the work matters, the bar does not
        yield lambda _: None
        return
    with tqdm(
        desc=title,
        total=total,
        delay=_DELAY,
        leave=False,
        disable=None if show else True,
        bar_format="{l_bar}{bar}| {elapsed}",
    ) as bar:
        yield bar.update

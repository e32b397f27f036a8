"""A progress bar that only people see."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 1.0  # seconds; work that ends sooner shows no bar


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

"""A progress bar for work that turns out to be long, if a person is watching."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from . import progress

_LAYOUT = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


def attached() -> bool:
    """Whether stderr is a terminal. It may be closed, or be a logger that can only write."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextmanager
def _bar(delay: float, name: str) -> Iterator[None]:
    start = time.time()
    bar: Any = None

    def listen(share: float) -> None:
        nonlocal bar
        if bar is None and time.time() - start >= delay:
            from tqdm import tqdm

            # The time left goes by the mean rate: work is reported in uneven steps.
            options: dict[str, Any] = {"miniters": 0, "smoothing": 0, "bar_format": _LAYOUT}
            bar = tqdm(desc=name, total=1, delay=delay, leave=False, **options)
            bar.start_t = bar.last_print_t = start
        if bar is not None:
            bar.update(max(0, min(share, 1) - bar.n))

    try:
        with progress.watch(listen):
            yield
    finally:
        if bar is not None:
            bar.close()


def progress_bar(delay: float, name: str = "") -> AbstractContextManager[None]:
    """Show how far the solvers inside are after ``delay`` seconds, unless someone listens."""
    ours = progress.listener() is None and threading.current_thread() is threading.main_thread()
    return _bar(delay, name) if ours and attached() else nullcontext()

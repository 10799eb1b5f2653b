"""How far a call has come. Each thread has its own listener."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeAlias

import torch
from torch import Tensor

Listener: TypeAlias = Callable[[float], object]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_USUAL_ITERATIONS = 16


def listener() -> Listener | None:
    """Whom to tell the share of the current part that is done."""
    return None if torch.compiler.is_compiling() else _listener.get()


@contextmanager
def watch(listen: Listener) -> Iterator[None]:
    """Tell ``listen`` the share that is done, from 0 to 1, of each call of a solver inside."""
    token = _listener.set(listen)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def _part(outer: Listener, start: float, end: float, finishes: bool) -> Iterator[None]:
    most = 0.0

    def listen(share: float) -> None:
        nonlocal most
        most = max(most, share)  # a guess at the iterations that are left may grow
        outer(start + most * (end - start))

    with watch(listen):
        yield
    if finishes:
        outer(end)


def part(start: float, end: float, *, finishes: bool = True) -> AbstractContextManager[None]:
    """The work inside takes the enclosing work from ``start`` to ``end``, if it ``finishes``."""
    outer = listener()
    return nullcontext() if outer is None else _part(outer, start, end, finishes)


def of(span: slice, size: int) -> AbstractContextManager[None]:
    """The part of some of so many problems."""
    return nullcontext() if listener() is None else part(span.start / size, span.stop / size)


def iterated(k: int, max_iter: int, may_stop: bool, running: Tensor, batch: Tensor) -> None:
    """Report that the problems ``running`` of ``batch`` have had ``k`` iterations."""
    listen = listener()
    if listen is not None:
        expected = min(max_iter, k + max(_USUAL_ITERATIONS - k, k / 3)) if may_stop else max_iter
        listen(1 - len(running) / len(batch) * (1 - k / expected))

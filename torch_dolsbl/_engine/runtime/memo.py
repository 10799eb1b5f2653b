"""What depends on H alone, kept for the later runs of a call, and for later calls if H is held.

Between calls, each piece of work lies beside a copy of the matrices that it was done for. They are
compared entry by entry, since a write through ``.data`` or through NumPy leaves no other sign.
Within a call nothing writes to them, and their place in memory is enough.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from .gradients import differentiated

T = TypeVar("T")
Memo: TypeAlias = dict[Hashable, tuple[list[Tensor], Any]]

_memo: ContextVar[Memo | None] = ContextVar("memo", default=None)
_recent: ContextVar[Memo | None] = ContextVar("recent", default=None)
_RECENT = 2
"""The caller's H, and one that was made from it."""
_PLAIN = Tensor, torch.nn.Parameter
"""A subclass may have no memory of its own."""


@contextmanager
def kept_in(memo: Memo | None) -> Iterator[None]:
    token = _memo.set(memo)
    try:
        yield
    finally:
        _memo.reset(token)


@contextmanager
def within_a_call() -> Iterator[None]:
    token = _recent.set({})
    try:
        yield
    finally:
        _recent.reset(token)


def in_use() -> bool:
    """Whether what is done for H now will serve later calls."""
    return _memo.get() is not None


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)


def _held(kind: Hashable, matrices: Sequence[Tensor], work: Callable[[], T]) -> T:
    if (memo := _memo.get()) is None:
        return work()
    kept = memo.get(kind)
    if kept is None or len(kept[0]) != len(matrices) or not all(map(_same, kept[0], matrices)):
        # A later call may need a gradient, which tensors of inference mode would refuse.
        with torch.inference_mode(False), torch.no_grad():
            kept = memo[kind] = [a.clone() for a in matrices], work()
    found: T = kept[1]
    return found


def recall(
    kind: Hashable, matrices: Sequence[Tensor], work: Callable[[], T], *, compares: bool = True
) -> T:
    """The result of ``work``, which reads nothing but ``kind`` and these matrices.

    Unless it ``compares`` their values, it knows nothing of earlier calls.
    """
    if differentiated(matrices):
        return work()
    work = partial(_held, kind, matrices, work) if compares else work
    if (recent := _recent.get()) is None or any(type(a) not in _PLAIN for a in matrices):
        return work()
    key = kind, *((a.data_ptr(), a.shape, a.stride(), a.dtype, a.is_conj()) for a in matrices)
    kept = recent.pop(key, None)
    if len(recent) == _RECENT:
        del recent[next(iter(recent))]
    recent[key] = kept or (list(matrices), work())
    found: T = recent[key][1]
    return found

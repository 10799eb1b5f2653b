"""What depends on H alone, kept from one call to the next by whoever holds H.

Each piece of work lies beside a copy of the matrices that it was done for. They are compared entry
by entry, since a write through ``.data`` or through NumPy leaves no other sign.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from .gradients import differentiated

T = TypeVar("T")
Memo: TypeAlias = dict[Hashable, tuple[list[Tensor], Any]]

_memo: ContextVar[Memo | None] = ContextVar("memo", default=None)


@contextmanager
def kept_in(memo: Memo | None) -> Iterator[None]:
    token = _memo.set(memo)
    try:
        yield
    finally:
        _memo.reset(token)


def in_use() -> bool:
    """Whether what is done for H now will serve later calls."""
    return _memo.get() is not None


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)


def recall(kind: Hashable, matrices: Sequence[Tensor], work: Callable[[], T]) -> T:
    """The result of ``work``, which reads nothing but ``kind`` and these matrices."""
    memo = None if differentiated(matrices) else _memo.get()
    if memo is None:
        return work()
    kept = memo.get(kind)
    if kept is None or len(kept[0]) != len(matrices) or not all(map(_same, kept[0], matrices)):
        # A later call may need a gradient, which tensors of inference mode would refuse.
        with torch.inference_mode(False), torch.no_grad():
            kept = memo[kind] = [a.clone() for a in matrices], work()
    found: T = kept[1]
    return found

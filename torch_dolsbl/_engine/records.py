"""Records are ``NamedTuple``s of tensors, of other records and of plain values.

States, options and answers all have this form, so the engine can cut and join them without knowing
their fields.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

R = TypeVar("R")


def mapped(function: Callable[..., Tensor], record: R, *others: R) -> R:
    """A record like the first, with ``function`` of all the records' tensors in each place."""
    found: Any = record
    if isinstance(record, Tensor):
        found = function(record, *others)
    elif hasattr(record, "_fields"):
        fields = zip(found, *others, strict=True)
        found = type(record)(*(mapped(function, *same) for same in fields))
    return found


def taken(record: R, index: Tensor | slice) -> R:
    """Some entries along the first axis of each tensor."""
    return mapped(lambda a: a[index], record)


def tensors(record: Any) -> list[Tensor]:
    if isinstance(record, Tensor):
        return [record]
    return [a for field in record for a in tensors(field)] if hasattr(record, "_fields") else []


def documented(record: type[R]) -> type[R]:
    """Give each field the text that the docstring lists for it, so that ``help`` shows that."""
    for name in record._fields:  # type: ignore[attr-defined]
        if text := re.search(rf"^( +){name}: (.*(\n\1 .*)*)", record.__doc__ or "", re.MULTILINE):
            getattr(record, name).__doc__ = " ".join(text[2].split())
    return record

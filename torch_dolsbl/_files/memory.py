"""The memory limit, checked against what a file claims before anything is allocated."""

import math
from collections.abc import Iterable

import numpy as np

from .errors import Refusal

GB = 2**30
DEFAULT_LIMIT = 4 * GB


def require_memory(n_bytes: int, limit: int, what: str) -> None:
    """Raise a ValueError that begins with `what` if `n_bytes` is above `limit`."""
    if n_bytes > limit:
        raise Refusal(
            f"{what} needs {_size(n_bytes)} of memory and the limit is {_size(limit)}; "
            "raise it with --max-memory GB"
        )


def working_dtype(stored: np.dtype) -> np.dtype:
    """The native single or double precision type in which numbers of type `stored` are read."""
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if stored.kind == "f" and stored.itemsize <= 4 else np.float64)


def require_array(shape: Iterable[int], stored: np.dtype, limit: int) -> None:
    """Refuse an array that would be above `limit` once dense and in its working type."""
    sizes = [int(size) for size in shape]
    n_bytes = math.prod(sizes) * max(stored.itemsize, working_dtype(stored).itemsize)
    require_memory(n_bytes, limit, f"an array of shape {tuple(sizes)}")


def require_sparse(shape: Iterable[int], entries: int, limit: int) -> None:
    """Refuse a sparse matrix that would be above `limit` with its rows or columns compressed."""
    sizes = tuple(int(size) for size in shape)
    require_memory(24 * entries + 8 * max(sizes), limit, f"a sparse matrix of shape {sizes}")


def _size(n_bytes: int) -> str:
    for unit, scale in (("TB", 2**40), ("GB", GB), ("MB", 2**20), ("kB", 2**10)):
        if n_bytes >= scale:
            return f"{n_bytes / scale:.4g} {unit}"
    return f"{n_bytes} bytes"

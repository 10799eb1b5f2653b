"""Checks of options and arguments, made once, before any work."""

import cmath
import math
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..._posterior.physics import is_physics

Array: TypeAlias = Tensor | npt.NDArray[Any]
Scalars: TypeAlias = float | Array


_MOST_DENSE_BYTES = 4 << 30


class Shaped(Protocol):
    @property
    def shape(self) -> Any: ...


Dictionary: TypeAlias = Array | Shaped
"""A matrix, dense or sparse, a ``Kronecker``, or an operator."""


def number(name: str, value: object, least: float = 0.0, *, strict: bool = False) -> float:
    """A finite real option that is at least, or strictly above, ``least``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if math.isfinite(x) and (x > least if strict else x >= least):
            return x
    bound = "above" if strict else "of at least"
    raise ValueError(f"{name} must be a finite number {bound} {least:g}, got {value!r}")


def count(name: str, value: object, least: int = 1) -> int:
    """An integer option that is at least ``least``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")


def flag(name: str, value: object) -> bool:
    """A boolean option."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False, got {value!r}")


def choice(name: str, value: object, allowed: tuple[str, ...]) -> str:
    """An option that is one of a few words."""
    if isinstance(value, str) and value in allowed:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def edges(value: object) -> Tensor:
    """The ``edges`` option, with each pair of different rows once."""
    pairs = tensor("edges", value).detach().cpu()
    pairs = pairs if pairs.numel() else torch.empty(0, 2, dtype=torch.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must have shape (E, 2), got {tuple(pairs.shape)}")
    if pairs.is_complex() or pairs.dtype == torch.bool or (pairs != pairs.long()).any():
        raise ValueError("edges must hold whole numbers, the indices of rows of X")
    if (pairs.long() < 0).any():
        raise ValueError(f"edges must hold indices from 0 up, but holds {int(pairs.min())}")
    low, high = pairs.long().aminmax(dim=1)
    size = int(high.max()) + 1 if len(high) else 1
    keys = (low * size + high)[low != high].unique()
    return torch.stack([keys // size, keys % size], 1)


def grid(value: object) -> tuple[int, int]:
    """The ``grid`` option."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"grid must be a pair (rows, cols), got {value!r}")
    return count("grid's rows", value[0]), count("grid's cols", value[1])


def cells(grid: tuple[int, int] | None, N: int) -> None:
    """Refuse a grid that does not fit H."""
    if grid is not None and grid[0] * grid[1] != N:
        raise ValueError(f"grid {grid} must have as many cells as H has columns, {N}")


def _table(name: str, table: Any, *, missing: bool = False) -> npt.NDArray[Any]:
    """A DataFrame or a Series whose columns differ in type, or may have missing values."""
    columns = []
    for label, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        cells = zip(column.tolist(), column.isna(), strict=True)
        values = np.array([math.nan if lost and missing else a for a, lost in cells])
        if values.dtype.kind not in "biufc":
            cause = "has missing values" if column.isna().any() else f"holds {column.dtype}"
            raise TypeError(f"{name} must hold numbers, but its column {label!r} {cause}")
        columns.append(values)
    return np.stack(columns, -1).reshape(table.shape) if columns else np.empty(table.shape)


def with_nan(name: str, value: Any) -> Any:
    """A pandas object that has missing values as an array with NaN for them."""
    if hasattr(value, "iloc") and value.isna().to_numpy().any():
        return _table(name, value, missing=True)
    return value


def dense(name: str, sparse: Tensor, why: str | None = None) -> Tensor:
    """A sparse tensor's entries, unless they would take many gigabytes."""
    if (size := math.prod(sparse.shape) * sparse.element_size()) > _MOST_DENSE_BYTES:
        raise TypeError(
            f"{why or f'{name} must be dense'}, and this sparse one of shape {tuple(sparse.shape)} "
            f"would take {size / 2**30:,.0f} GB. BayesDoLSBL takes a sparse (M, N) matrix for H as "
            "it is, and so does DoLSBL with a number for tau"
        )
    return sparse.to_dense()


def is_masked(value: object) -> bool:
    """Whether this is a NumPy array with masked entries, or a list that holds one."""
    if isinstance(value, Tensor) or type(value) is np.ndarray:
        return False
    return any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value]))


def tensor(name: str, value: object, device: torch.device | None = None) -> Tensor:
    """``value`` as a dense tensor. Anything that is not yet a tensor is put on ``device``."""
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else dense(name, value)
    if is_masked(value):
        raise ValueError(
            f"{name} is a masked array, whose masked entries would count as measured. Only the y "
            "of a solver may be one: pass the data, and give the solver a mask"
        )
    if is_physics(value):
        raise TypeError(
            f"{name} needs the shape of an image: pass Operator.from_physics({name}, shape)"
        )
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(0, object)
    if array.dtype == object and hasattr(value, "isna"):
        array = _table(name, value)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        found = value.dtype if isinstance(value, np.ndarray) else type(value)
        raise TypeError(f"{name} must be a tensor or a dense NumPy array of numbers, got {found}")
    native = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    if any(stride < 0 for stride in native.strides):
        native = native.copy()
    return torch.as_tensor(native, device=device)


def booleans(name: str, value: object) -> Tensor:
    """From true and false, or from ones and zeros."""
    found = tensor(name, value)
    if found.dtype != torch.bool and ((found != 0) & (found != 1)).any():
        raise ValueError(
            f"{name} must hold true and false, or ones and zeros, and not indices or weights"
        )
    return found != 0


def common_dtype(y: torch.dtype, H: torch.dtype) -> torch.dtype:
    """What these promote to, and at least single precision."""
    dtype = torch.promote_types(y, H)
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = torch.get_default_dtype()
    return torch.promote_types(dtype, torch.float32)


def finite(name: str, value: Tensor) -> None:
    """Refuse NaN and infinity."""
    # A sum is finite only if every term is, and needs no mask as large as the input.
    if not cmath.isfinite(value.detach().sum().item()) and not value.isfinite().all():
        where = tuple((~value.isfinite()).nonzero()[0].tolist())
        kind = "NaN" if value[where].isnan() else "infinity"
        raise ValueError(f"{name} must be finite, but holds {kind} at index {where}")


def fits(value: Tensor, batch: torch.Size, *own: int) -> bool:
    """Whether these are the last sizes of ``value``, and the others broadcast to the batch."""
    before, last = value.shape[: -len(own)], value.shape[-len(own) :]
    each = zip(reversed(before), reversed(batch), strict=False)
    return last == own and len(before) <= len(batch) and all(a in (1, b) for a, b in each)


def zero_elsewhere(value: Tensor, read: Tensor) -> Tensor:
    """With zeros wherever no problem reads it."""
    extra = [a for a in range(-read.ndim, 0) if -a > value.ndim or value.shape[a] == 1]
    read = read.any(extra, keepdim=True) if extra else read
    return value.where(read.reshape(read.shape[-value.ndim :]), 0)


def at_least(name: str, value: Tensor, least: float) -> None:
    """Refuse entries that are not finite or are below ``least``."""
    finite(name, value)
    if (value < least).any():
        raise ValueError(f"{name} must be at least {least:g}, but holds {value.min().item():g}")


def _both(y: Tensor, H: Tensor) -> str:
    return f"y has shape {tuple(y.shape)} and H has shape {tuple(H.shape)}"


def shapes(y: Tensor, H: Tensor) -> torch.Size:
    """Check that y and H make a batch of problems, and return the batch's shape."""
    if H.ndim < 2:
        hint = ". The measurements y come first, and then H" * (y.ndim == 2 and H.ndim == 1)
        raise ValueError(f"H must have shape (M, N) or (..., M, N), got {tuple(H.shape)}{hint}")
    if y.ndim < 1:
        raise ValueError("y must have shape (M,) or (..., M, L), got a scalar")
    for name, value in ("y", y), ("H", H):
        if value.numel() == 0:
            raise ValueError(
                f"{name} is empty: every axis needs at least one entry, but {_both(y, H)}"
            )
    M = H.shape[-2]
    if y.shape[0 if y.ndim == 1 else -2] != M:
        hint = ""
        if y.ndim > 1 and y.shape[-1] == M:
            hint = (
                ". If y is a batch of vectors (B, M), add an axis: y[..., None]."
                " If its rows are snapshots, transpose it"
            )
        raise ValueError(
            f"y must have shape (M,) or (..., M, L) with H's M = {M}, but {_both(y, H)}{hint}"
        )
    if H.ndim == 2 or y.ndim <= 2:
        return y.shape[:-2] if H.ndim == 2 else H.shape[:-2]
    try:
        return torch.broadcast_tensors(y[..., 0, 0], H[..., 0, 0])[0].shape
    except RuntimeError:
        raise ValueError(
            f"the batch dimensions of y and H must broadcast, but {_both(y, H)}"
        ) from None

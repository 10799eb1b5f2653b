"""HDF5: plain, and as MATLAB's v7.3 and Octave write it, with the axes reversed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..errors import Refusal
from ..location import Location
from ..memory import require_array, require_sparse
from ..variables import Found, Members, Variable, read_variable
from .records import from_records, is_numeric

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_hdf5(location: Location, limit: int) -> Found:
    import h5py

    with h5py.File(location.path, "r", locking=False) as file:
        from_matlab = any("MATLAB_class" in item.attrs for _, item in _children(file))
        return read_variable(location, _members(file, "", limit), prefer_top=from_matlab)


def _children(group: Any) -> Iterator[tuple[str, Any]]:
    """What the group holds itself: a link could lead to another file."""
    from h5py import HardLink

    for name in group:
        if isinstance(group.get(name, getlink=True), HardLink):
            yield name, group[name]


def _members(group: Any, joint: str, limit: int) -> Members:
    for name, item in _children(group):
        if name not in ("#refs#", "#subsystem#"):
            yield from _member(joint + name, item, limit)


def _member(name: str, item: Any, limit: int) -> Members:
    from h5py import Dataset, Group

    if "MATLAB_class" in item.attrs:
        yield from _matlab_member(name, item, limit)
    elif isinstance(item, Group) and "OCTAVE_NEW_FORMAT" in item.attrs:
        yield from _octave_member(name, dict(_children(item)), limit)
    elif isinstance(item, Group):
        yield name, partial(_members, item, "/", limit)
    elif isinstance(item, Dataset) and item.shape is not None and is_numeric(item.dtype):
        yield name, Variable(item.shape, partial(_values, item, limit))


def _matlab_member(name: str, item: Any, limit: int) -> Members:
    kind = _text(item.attrs["MATLAB_class"])
    if item.attrs.get("MATLAB_empty"):
        if kind in _NUMERIC_CLASSES:
            yield name, Variable((0, 0), partial(np.empty, 0))
    elif kind == "struct":
        yield name, partial(_fields, item, limit)
    elif kind == "cell":
        yield name, partial(_referred, item, "{%d}", "", limit)
    elif kind in _NUMERIC_CLASSES and "MATLAB_sparse" in item.attrs:
        parts = dict(_children(item))
        shape = int(item.attrs["MATLAB_sparse"]), parts["jc"].size - 1
        yield name, Variable(shape, partial(_sparse, parts, shape, limit))
    elif kind in _NUMERIC_CLASSES:
        yield name, _reversed(item, limit)


def _fields(struct: Any, limit: int) -> Members:
    for name, item in _children(struct):
        if "MATLAB_class" in item.attrs:
            yield from _member(f".{name}", item, limit)
        else:  # In an array of structs, each field lists its values.
            yield from _referred(item, "(%d)", f".{name}", limit)


def _referred(references: Any, place: str, field: str, limit: int) -> Members:
    for at, reference in enumerate(_stored(references, limit).ravel(), 1):
        yield from _member(place % at + field, references.file[reference], limit)


def _octave_member(name: str, parts: dict[str, Any], limit: int) -> Members:
    kind, value = _text(_stored(parts["type"], limit)[()]), parts["value"]
    if kind == "scalar struct":
        yield name, partial(_members, value, ".", limit)
    elif kind.endswith(("matrix", "scalar")) and hasattr(value, "dtype"):
        yield name, _reversed(value, limit)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _reversed(dataset: Any, limit: int) -> Variable:
    return Variable(dataset.shape[::-1], lambda: _values(dataset, limit).T)


def _sparse(parts: dict[str, Any], shape: tuple[int, int], limit: int) -> Any:
    from scipy.sparse import csc_matrix

    require_sparse(shape, parts["ir"].size if "ir" in parts else 0, limit)
    arrays = {name: _values(part, limit).ravel() for name, part in parts.items()}
    nothing = np.empty(0)  # A matrix of zeros has neither values nor row indices.
    return csc_matrix((arrays.get("data", nothing), arrays.get("ir", nothing), arrays["jc"]), shape)


def _values(dataset: Any, limit: int) -> Any:
    if not is_numeric(dataset.dtype):
        raise Refusal(f"holds values of type {dataset.dtype}; save a plain array of numbers")
    return from_records(_stored(dataset, limit))


def _stored(dataset: Any, limit: int) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise Refusal("keeps its values in other files, which are not read; save them in this one")
    for shape in (dataset.shape, dataset.chunks or ()):
        require_array(shape, dataset.dtype, limit)
    return np.asarray(dataset[()])

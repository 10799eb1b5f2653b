"""MATLAB's v7.3 files: HDF5, with the axes reversed."""

from typing import Any

import numpy as np

from .errors import Refusal
from .memory import densify, require_array, working_dtype
from .source import Source

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat73(source: Source, limit: int) -> np.ndarray:
    import h5py
    from scipy.sparse import csc_matrix

    with h5py.File(source.path, "r", locking=False) as file:
        items = _members(file)
        classes = {name: _matlab_class(item) for name, item in items.items()}
        if items and not any(classes.values()):
            raise Refusal(
                "is HDF5 without MATLAB's marks, so the order of its axes is unknown; "
                "save the array as .npy, or with save -v7"
            )
        item = items[source.choose([name for name in items if classes[name] in _NUMERIC_CLASSES])]
        if item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if isinstance(item, h5py.Dataset):
            return _values(item, limit).T

        parts = {name: _values(part, limit).ravel() for name, part in _members(item).items()}
        shape = (int(item.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
        nothing = np.empty(0)  # A matrix of zeros has neither values nor row indices.
        columns = (parts.get("data", nothing), parts.get("ir", nothing), parts["jc"])
        return densify(csc_matrix(columns, shape=shape), limit)


def _members(group: Any) -> dict[str, Any]:
    """The members that the group holds itself: a link could lead to another file."""
    from h5py import HardLink

    return {
        name: group[name] for name in group if isinstance(group.get(name, getlink=True), HardLink)
    }


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _values(dataset: Any, limit: int) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise Refusal("keeps its values in other files, which are not read; save it with save -v7")
    is_complex = dataset.dtype.names == ("real", "imag")
    stored = dataset.dtype["real"] if is_complex else dataset.dtype
    if stored.kind not in "biufc":
        raise Refusal(f"holds values of type {stored}; save a plain array of numbers")
    dtype = np.result_type(working_dtype(stored), np.complex64) if is_complex else stored
    for shape in (dataset.shape, dataset.chunks or ()):
        require_array(shape[::-1], dtype, limit)
    values = np.asarray(dataset[()])
    if not is_complex:
        return values.astype(working_dtype(stored), copy=False)
    array = np.empty(values.shape, dtype)
    array.real, array.imag = values["real"], values["imag"]
    return array

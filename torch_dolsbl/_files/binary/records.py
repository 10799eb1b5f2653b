"""Arrays with named fields, which is how HDF5 and many instruments keep complex numbers."""

import numpy as np

from ..content import Table
from ..errors import Refusal
from ..layout.names import find_pairs
from ..memory import working_dtype

_NUMERIC = "biufc"


def is_numeric(dtype: np.dtype) -> bool:
    if dtype.names:
        return all(dtype[name].kind in _NUMERIC for name in dtype.names)
    return dtype.kind in _NUMERIC


def from_records(array: np.ndarray) -> np.ndarray | Table:
    """Two fields that name the parts as a complex array, and other fields as a table."""
    names = list(array.dtype.names or ())
    if not names:
        return array
    dtype = np.result_type(*(working_dtype(array.dtype[name]) for name in names))
    pairs = find_pairs(names)
    if len(names) == 2 and pairs and not pairs[0].polar and dtype.kind == "f":
        joined = np.empty(array.shape, np.result_type(dtype, np.complex64))
        joined.real, joined.imag = array[names[pairs[0].first]], array[names[pairs[0].second]]
        return joined
    if array.ndim != 1:
        raise Refusal(f"holds records of {', '.join(names)}; save a plain array of numbers")
    values = np.stack([array[name] for name in names], 1).astype(dtype)
    written = frozenset(at for at, name in enumerate(names) if array.dtype[name].kind == "c")
    return Table(values, names, headed=True, written_complex=written)

"""MATLAB's v4 files, which have no signature."""

import struct
from functools import partial
from typing import Any

import numpy as np

from ..location import Location
from ..memory import require_array, require_memory, require_sparse
from ..variables import Found, Variable, read_variable


def is_mat4(head: bytes) -> bool:
    """Whether the file starts with a plausible type, shape, complex flag and name."""
    if len(head) < 22:
        return False
    for order, thousands in ("<", 0), (">", 1):
        code, rows, columns, is_complex, length = struct.unpack_from(order + "5I", head)
        known = code // 100 == 10 * thousands and code // 10 % 10 <= 5 and code % 10 <= 2
        if known and max(rows, columns) < 2**31 and is_complex <= 1 and 1 < length <= 256:
            return True
    return False


def read_mat4(location: Location, limit: int) -> Found:
    from scipy.io import loadmat, whosmat

    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind == "sparse":
            require_sparse(shape, 0, limit)
        else:
            require_array(shape, np.dtype(np.float64), limit)
        return loadmat(location.path, appendmat=False, variable_names=[name])[name]

    require_memory(location.path.stat().st_size, limit, "its content")
    with location.path.open("rb") as file:
        listed = whosmat(file)
    numeric = (entry for entry in listed if entry[2] != "char")
    return read_variable(location, ((e[0], Variable(e[1], partial(read, *e))) for e in numeric))

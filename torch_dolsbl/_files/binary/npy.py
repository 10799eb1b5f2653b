"""NumPy's .npy and .npz files, without pickle."""

import io
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..errors import Refusal
from ..location import Location
from ..memory import require_array
from ..variables import Found, Variable, read_variable
from .records import from_records, is_numeric

_LONGEST_HEADER = 2**14


def read_npy(location: Location, limit: int) -> Found:
    location.require_unnamed()
    with location.path.open("rb") as file:
        return None, _load(file, limit)


def read_npz(location: Location, limit: int) -> Found:
    def read(name: str) -> Any:
        with archive.open(members[name]) as file:
            return _load(file, limit)

    with zipfile.ZipFile(location.path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        # zipfile bounds how much it inflates at a time only for the methods that NumPy uses.
        methods = {member.compress_type for member in members.values()}
        if not members or methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise Refusal(
                "is an archive without NumPy arrays; unpack it, "
                "or if it is a spreadsheet, save the table as CSV or .xlsx"
            )
        headers = {}
        for name, member in members.items():
            with archive.open(member) as file:
                headers[name] = _header(file)
        if location.variable is None and {"format", "shape", "data"} <= members.keys():
            for shape, dtype in headers.values():
                require_array(shape, dtype, limit)
            from scipy.sparse import load_npz

            return None, load_npz(location.path)
        numeric = {name: shape for name, (shape, dtype) in headers.items() if is_numeric(dtype)}
        variables = {name: Variable(shape, partial(read, name)) for name, shape in numeric.items()}
        return read_variable(location, variables.items())


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    major, _ = npy.read_magic(head)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(head)
    return shape, dtype


def _load(file: IO[bytes], limit: int) -> Any:
    shape, dtype = _header(file)
    if not is_numeric(dtype):
        raise Refusal(f"holds values of type {dtype}; save a plain array of numbers")
    require_array(shape, dtype, limit)
    file.seek(0)
    return from_records(npy.read_array(file, allow_pickle=False))

"""NumPy's .npy and .npz files, without pickle."""

import io
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from .errors import Refusal
from .memory import densify, require_array
from .source import Source

_NUMERIC = "biufc"
_LONGEST_HEADER = 2**14


def read_npy(source: Source, limit: int) -> np.ndarray:
    source.require_unnamed()
    with source.path.open("rb") as file:
        return _load(file, limit)


def read_npz(source: Source, limit: int) -> np.ndarray:
    with zipfile.ZipFile(source.path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        # zipfile bounds how much it inflates at a time only for the methods that NumPy uses.
        methods = {member.compress_type for member in members.values()}
        if not members or methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise Refusal(
                "is a spreadsheet or an archive without NumPy arrays; "
                "save the table as CSV, or unpack the archive"
            )
        headers = {}
        for name, member in members.items():
            with archive.open(member) as file:
                headers[name] = _header(file)
        if source.variable is None and {"format", "shape", "data"} <= members.keys():
            for shape, dtype in headers.values():
                require_array(shape, dtype, limit)
            return _load_sparse(source, limit)
        numeric = [name for name, (_, dtype) in headers.items() if dtype.kind in _NUMERIC]
        with archive.open(members[source.choose(numeric)]) as file:
            return _load(file, limit)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    major, _ = npy.read_magic(head)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(head)
    return shape, dtype


def _load(file: IO[bytes], limit: int) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.kind not in _NUMERIC:
        raise Refusal(f"holds values of type {dtype}; save a plain array of numbers")
    require_array(shape, dtype, limit)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _load_sparse(source: Source, limit: int) -> np.ndarray:
    from scipy.sparse import load_npz

    return densify(load_npz(source.path), limit)

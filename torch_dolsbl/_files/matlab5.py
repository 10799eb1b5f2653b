"""MATLAB's v5, v6 and v7 files.

SciPy trusts the sizes and type codes in a file, so it gets one variable, unpacked and checked.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from .memory import densify, require_array, require_memory
from .source import Source

_COMPRESSED = 15
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_SPARSE, _SINGLE, _UINT64 = 5, 7, 15
_COMPLEX_FLAG = 0x800
_ENOUGH_FOR_NAME = 1024


def read_mat5(source: Source, limit: int) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    with source.path.open("rb") as file:
        header = file.read(128)
        order = "<" if header.endswith(b"IM") else ">"
        variables = {}
        for start in _variable_starts(file, order):
            head = _unpack(file, start, order, _ENOUGH_FOR_NAME)
            _, size, _, _, flags = struct.unpack_from(order + "5I", head)
            if _SPARSE <= flags & 0xFF <= _UINT64:
                name, shape, _ = whosmat(io.BytesIO(header + head))[0]
                variables[name] = (start, size + 8, shape, flags)
        variables.pop("__function_workspace__", None)
        name = source.choose(variables)
        start, size, shape, flags = variables[name]
        # MATLAB stores whole numbers in the smallest type that holds them, whatever the class.
        dtype = np.dtype(np.float32 if flags & 0xFF == _SINGLE else np.float64)
        if flags & _COMPLEX_FLAG:
            dtype = np.result_type(dtype, np.complex64)
        require_array(shape, dtype, limit)
        require_memory(size, limit, f"the variable {name}")
        variable = _unpack(file, start, order, size + 1)[:size]

    starts = _part_starts(variable, order, flags)
    if flags & 0xFF == _SPARSE:
        return np.asarray(densify(loadmat(io.BytesIO(header + variable))[name], limit), dtype)
    # Each part is loaded as a real array: SciPy rounds both to single precision when the real
    # part is stored as 32-bit integers.
    as_real = struct.pack(order + "I", flags & ~_COMPLEX_FLAG)
    prefix = header + variable[:16] + as_real + variable[20 : starts[3]]
    array = np.empty(shape, dtype)
    for part, start in zip((array.real, array.imag), starts[3:], strict=False):
        stream = io.BytesIO(prefix + memoryview(variable)[start:])
        part[...] = loadmat(stream, variable_names=[name])[name]
    return array


def _variable_starts(file: BinaryIO, order: str) -> Iterator[int]:
    start, end = file.tell(), file.seek(0, io.SEEK_END)
    while start < end:
        file.seek(start)
        _, size = struct.unpack(order + "II", file.read(8))
        if start + 8 + size > end:
            raise EOFError("it ends inside a variable")
        yield start
        start += 8 + size


def _unpack(file: BinaryIO, start: int, order: str, most: int) -> bytes:
    """At most `most` bytes of the variable at `start`, from its tag on."""
    file.seek(start)
    tag = file.read(8)
    kind, size = struct.unpack(order + "II", tag)
    if kind != _COMPRESSED:
        return tag + file.read(min(size, most - 8))
    return zlib.decompressobj().decompress(file.read(min(size, 2 * most)), most)


def _part_starts(variable: bytes, order: str, flags: int) -> list[int]:
    """Find and check the flags, the shape, the name, any indices, and the values."""
    start, starts = 8, []
    for _ in range(4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX_FLAG)):
        kind, size = struct.unpack_from(order + "II", variable, start)
        if kind >> 16:  # Up to four bytes of data sit in the tag itself.
            kind, size = kind & 0xFFFF, 0
        if kind not in _NUMBER_TYPES or start + 8 + size > len(variable):
            raise ValueError("a part of the variable has a wrong type or size")
        starts.append(start)
        start += 8 + size + -size % 8
    return starts

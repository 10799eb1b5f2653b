"""MATLAB's v5, v6 and v7 files.

SciPy trusts the sizes and type codes in a file and loads a struct whole, so it gets one array,
unpacked and checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..location import Location
from ..memory import require_array, require_memory, require_sparse
from ..variables import Found, Members, Variable, read_variable

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_CELL, _STRUCT, _SPARSE, _SINGLE, _UINT64 = 1, 2, 5, 7, 15
_COMPLEX_FLAG = 0x800
_ENOUGH_FOR_NAME = 1024


class _Element(NamedTuple):
    kind: int
    data: memoryview
    tagged: memoryview


class _File(NamedTuple):
    header: bytes
    order: str
    limit: int


def read_mat5(location: Location, limit: int) -> Found:
    with location.path.open("rb") as stream:
        header = stream.read(128)
        file = _File(header, "<" if header.endswith(b"IM") else ">", limit)
        return read_variable(location, _variables(stream, file), prefer_top=True)


def _variables(stream: BinaryIO, file: _File) -> Members:
    def content(start: int, size: int, name: str) -> memoryview:
        require_memory(size, file.limit, f"the variable {name}")
        return memoryview(_unpack(stream, start, file.order, size + 16, whole=True))[8 : size + 8]

    for start in _variable_starts(stream, file.order):
        head = memoryview(_unpack(stream, start, file.order, _ENOUGH_FOR_NAME))
        _, size, _, _, flags = struct.unpack_from(file.order + "5I", head)
        if flags & 0xFF <= _UINT64:  # Objects and functions are laid out in other ways.
            parts = _elements(head[8:], file.order)
            name = bytes([next(parts) for _ in range(3)][-1].data).decode("latin-1")
            if name:  # The workspace of the functions has none.
                yield from _member(name, head[8:], cache(partial(content, start, size, name)), file)


def _member(name: str, head: memoryview, content: Callable[[], memoryview], file: _File) -> Members:
    """The array, struct or cell that begins with `head`, or nothing if it is something else."""
    if not head:
        return
    parts = _elements(head, file.order)
    (flags,) = struct.unpack_from(file.order + "I", next(parts).data)
    if flags & 0xFF in (_CELL, _STRUCT) or _SPARSE <= flags & 0xFF <= _UINT64:
        shape = tuple(np.frombuffer(next(parts).data, file.order + "i4").tolist())
        if flags & 0xFF >= _SPARSE:
            yield name, Variable(shape, partial(_array, content, flags, shape, file))
        else:
            yield name, partial(_fields, content, flags & 0xFF, math.prod(shape), file)


def _fields(content: Callable[[], memoryview], kind: int, count: int, file: _File) -> Members:
    parts = _elements(content(), file.order)
    for _ in range(3):
        next(parts)
    fields = [""]
    if kind == _STRUCT:
        (length,) = struct.unpack_from(file.order + "i", next(parts).data)
        packed = bytes(next(parts).data).decode("latin-1")
        fields = [packed[at : at + length].split("\0")[0] for at in range(0, len(packed), length)]
    for at, part in enumerate(parts):
        place, field = divmod(at, len(fields))
        name = f"{{{place + 1}}}"
        if kind == _STRUCT:
            name = f"({place + 1})" * (count > 1) + "." + fields[field]
        yield from _member(name, part.data, part.data.toreadonly, file)


def _array(
    content: Callable[[], memoryview], flags: int, shape: tuple[int, ...], file: _File
) -> Any:
    from scipy.io import loadmat

    # MATLAB stores whole numbers in the smallest type that holds them, whatever the class.
    dtype = np.dtype(np.float32 if flags & 0xFF == _SINGLE else np.float64)
    if flags & _COMPLEX_FLAG:
        dtype = np.result_type(dtype, np.complex64)
    is_sparse = flags & 0xFF == _SPARSE
    if is_sparse:
        require_sparse(shape, 0, file.limit)
    else:
        require_array(shape, dtype, file.limit)
    elements = _elements(content(), file.order)
    parts = [next(elements) for _ in range(4 + 2 * is_sparse + bool(flags & _COMPLEX_FLAG))]
    if any(part.kind not in _NUMBER_TYPES for part in parts):
        raise ValueError("a part of the variable has a wrong type")

    def load(flags: int, values: list[_Element]) -> Any:
        pack = partial(struct.pack, file.order + "II")
        body: list[bytes | memoryview] = [pack(6, 8), pack(flags, 0), parts[1].tagged]
        body += [pack(1, 1), b"a".ljust(8, b"\0"), *(part.tagged for part in values)]
        stream = io.BytesIO(b"".join([file.header, pack(_MATRIX, sum(map(len, body))), *body]))
        return loadmat(stream, variable_names=["a"])["a"]

    if is_sparse:
        return load(flags, parts[3:])
    # Each part is loaded as a real array: SciPy rounds both to single precision when the real
    # part is stored as 32-bit integers.
    array = np.empty(shape, dtype)
    for target, part in zip((array.real, array.imag), parts[3:], strict=False):
        target[...] = load(flags & ~_COMPLEX_FLAG, [part])
    return array


def _variable_starts(stream: BinaryIO, order: str) -> Iterator[int]:
    start, end = stream.tell(), stream.seek(0, io.SEEK_END)
    while start < end:
        stream.seek(start)
        _, size = struct.unpack(order + "II", stream.read(8))
        if start + 8 + size > end:
            raise EOFError("it ends inside a variable")
        yield start
        start += 8 + size


def _unpack(stream: BinaryIO, start: int, order: str, most: int, whole: bool = False) -> bytes:
    """At most `most` bytes of the variable at `start`, from its tag on."""
    stream.seek(start)
    tag = stream.read(8)
    kind, size = struct.unpack(order + "II", tag)
    if kind != _COMPRESSED:
        return tag + stream.read(min(size, most - 8))
    inflater = zlib.decompressobj()
    unpacked = inflater.decompress(stream.read(min(size, 2 * most)), most)
    if whole and not inflater.eof:  # Only there is the checksum tested.
        raise ValueError("a compressed variable does not end where it should")
    return unpacked


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(order + "II", data, start)
        first, end = start + 8, start + 8 + size + -size % 8
        if kind >> 16:  # Up to four bytes of data sit in the tag itself.
            kind, size, first, end = kind & 0xFFFF, kind >> 16, start + 4, start + 8
        if first + size > min(end, len(data)):
            raise ValueError("a part of the variable has a wrong size")
        yield _Element(kind, data[first : first + size], data[start:end])
        start = end

"""Recognize a file by its content, hand it to its reader, and bring the result to one form."""

import re
import zipfile
from typing import Any

import numpy as np

from .binary.hdf5 import read_hdf5
from .binary.matlab4 import is_mat4, read_mat4
from .binary.matlab5 import read_mat5
from .binary.npy import read_npy, read_npz
from .binary.pt import read_pt
from .content import Columns, Loaded, Table
from .errors import Refusal, reading
from .layout.columns import interpret
from .layout.polar import to_complex
from .location import Location
from .memory import DEFAULT_LIMIT, require_array, require_sparse, working_dtype
from .recordings import cfl, sigmf
from .recordings.samples import raw_type, read_raw
from .recordings.wav import inspect, is_sound
from .tables.encoding import UNKNOWN
from .tables.sheet import read_xlsx
from .tables.text import GZIP, read_text
from .variables import Found

_BINARY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".mat", ".h5", ".hdf5", ".xlsx", ".wav", ".flac")
_RAW_SUFFIXES = (".bin", ".iq", ".raw")
_PACKED_SIGMF = re.compile(r"\.sigmf(-data|-meta)?\.(gz|xz|bz2|zip|zst|7z)$", re.IGNORECASE)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT = re.compile(rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff\0)?\s*[#%+\-\dNI]")
_PICKLE = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_UNREAD = {
    _PICKLE: "is a pickle, which is not safe to read; "
    "save the array with numpy.save, or with torch.save in its default format",
    (b"\xd0\xcf\x11\xe0",): "is an .xls or an encrypted workbook; save it as plain .xlsx or as CSV",
    # SciPy's reader of these can crash on a damaged file.
    (b"%%MatrixMarket",): "is in Matrix Market format; "
    "convert it with scipy.io.mmread and scipy.sparse.save_npz",
    (b"Octave-1-",): "is in Octave's binary format; save it with save -v7",
}
# A sparse matrix with no more entries than this, zeros included, is made dense.
_SMALL = 2**21


def load(
    spec: str, limit: int = DEFAULT_LIMIT, columns: Columns | None = None, sparse: bool = False
) -> Loaded:
    """Read FILE or FILE:VARIABLE as a writable array of native floats or complex numbers.

    With `sparse`, a large sparse matrix comes as SciPy's CSR.
    """
    location, columns = Location.parse(spec), columns or Columns()
    with reading(location.path):
        variable, content = _read(location, limit, columns)
        name = f"{location.path}:{variable}" if variable else str(location.path)
        flagged = columns.keep is not None or columns.pair not in (None, "none")
        told = content if isinstance(content, Loaded) else Loaded(content)
        content = told.array
        if hasattr(content, "nnz"):
            content = _checked_sparse(content, limit)
            if sparse and not flagged and content.shape[0] * content.shape[1] > _SMALL:
                return Loaded(content, name)
            require_array(content.shape, content.dtype, limit)
            content = content.toarray()
        if not isinstance(content, Table):
            content = _checked(content, limit)
            content = _as_table(content) if flagged else content
        notes, doubts, from_table = told.notes, told.doubts, isinstance(content, Table)
        if from_table:
            loaded = interpret(content, columns)
            content = _checked(loaded.array, limit)
            notes, doubts = notes + loaded.notes, doubts + loaded.doubts
        return Loaded(content, name, notes, tuple(f"{name}: {a}" for a in doubts), from_table)


def read_array(spec: str, limit: int = DEFAULT_LIMIT) -> np.ndarray:
    """The array that `load` gives."""
    return np.asarray(load(spec, limit).array)


def _checked(array: np.ndarray, limit: int) -> np.ndarray:
    if array.size == 0:
        raise Refusal("the array is empty; save one with values")
    require_array(array.shape, array.dtype, limit)
    return np.require(array, working_dtype(array.dtype), ["C", "W", "E"])


def _checked_sparse(matrix: Any, limit: int) -> Any:
    require_sparse(matrix.shape, matrix.nnz, limit)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # Conversions trust the indices.
    return matrix.astype(working_dtype(matrix.dtype)).tocsr()


def _as_table(array: np.ndarray) -> Table:
    if array.ndim not in (1, 2):
        raise Refusal(
            f"has the shape {array.shape}, and only a matrix has columns to choose or pair"
        )
    array = array.reshape(len(array), -1)
    written = frozenset(range(array.shape[1] if np.iscomplexobj(array) else 0))
    return Table(array, [], written_complex=written)


def _sound(samples: np.ndarray, columns: Columns) -> Loaded:
    plain = columns.pair is None and columns.keep is None
    if not (columns.iq and plain and samples.shape == (2, columns.length)):
        return Loaded(samples)
    doubt = "H is complex, so its channels are read as I and Q; if they are two real snapshots, "
    return Loaded(
        to_complex(samples[:1], samples[1:], "re,im"),
        notes=("left and right as I and Q",),
        doubts=(doubt + "add --pair none --transpose-y",),
    )


def _read(location: Location, limit: int, columns: Columns) -> Found:
    with location.path.open("rb") as file:
        head = file.read(4096 + 8)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(location, limit)
    if sigmf.is_archive(location.path):
        return None, sigmf.read_sigmf(location, limit)
    if _PACKED_SIGMF.search(location.path.name):
        raise Refusal("is compressed SigMF in a form that is not read; unpack it first")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(location.path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return read_xlsx(location, limit, columns)
        from_torch = any(name.endswith("/data.pkl") for name in names)
        return (read_pt if from_torch else read_npz)(location, limit)
    if is_sound(head):
        location.require_unnamed()
        wav = inspect(location.path)
        require_array((wav.channels, wav.frames), np.dtype(np.float32), limit)
        return None, _sound(wav.samples(0, wav.frames), columns)
    if any(head.startswith(_HDF5, at) for at in (0, 512, 1024, 2048, 4096)):
        return read_hdf5(location, limit)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5(location, limit)
    # Samples have no mark, and may begin like one of the short ones below.
    suffix = location.path.suffix.lower()
    if suffix in sigmf.SUFFIXES:
        return None, sigmf.read_sigmf(location, limit)
    if suffix in cfl.SUFFIXES:
        return None, cfl.read_cfl(location, limit)
    if kind := raw_type(location):
        return None, read_raw(location, kind, limit)
    if is_mat4(head):
        return read_mat4(location, limit)
    for marks, refusal in _UNREAD.items():
        if head.startswith(marks):
            raise Refusal(refusal)
    # Octave and MATLAB's save -ascii write text, whatever the name.
    is_text = head.startswith(GZIP) or _TEXT.match(head)
    if suffix in _BINARY_SUFFIXES and not (suffix == ".mat" and is_text):
        raise Refusal(
            f"is cut off or not in {suffix} format; save it again, "
            "or name it .txt if it is a table in text"
        )
    if suffix in _RAW_SUFFIXES and not is_text and not head.isascii():
        raise Refusal(UNKNOWN)
    return read_text(location, limit, columns)

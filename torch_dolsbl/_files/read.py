"""Recognize a file by its content and hand it to its reader."""

import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .content import Columns, Loaded
from .errors import Refusal, reading
from .matlab5 import read_mat5
from .matlab73 import read_mat73
from .memory import DEFAULT_LIMIT, require_array, working_dtype
from .npy import read_npy, read_npz
from .pt import read_pt
from .source import Source
from .text import read_text
from .wav import inspect, is_sound

_BINARY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".mat", ".wav")
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_array(spec: str, limit: int = DEFAULT_LIMIT) -> np.ndarray:
    """Read FILE or FILE:VARIABLE as a writable array of native floats or complex numbers."""
    source = Source.parse(spec)
    with reading(source.path):
        array = _reader_for(source.path)(source, limit)
        if array.size == 0:
            raise Refusal("the array is empty; save one with values")
        require_array(array.shape, array.dtype, limit)
        return np.require(array, working_dtype(array.dtype), ["C", "W", "E"])


def load(spec: str, limit: int = DEFAULT_LIMIT, columns: Columns | None = None) -> Loaded:
    return Loaded(read_array(spec, limit), spec)


def _reader_for(path: Path) -> Callable[[Source, int], np.ndarray]:
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            from_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return read_pt if from_torch else read_npz
    if is_sound(head):
        return _read_wav_array
    if _HDF5 in (head[:8], head[512:]):
        return read_mat73
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise Refusal(
            "is a pickle, which is not safe to read; "
            "save the array with numpy.save, or with torch.save in its default format"
        )
    suffix = path.suffix.lower()
    if suffix in _BINARY_SUFFIXES:
        how = " with save -v7" if suffix == ".mat" else ""
        raise Refusal(
            f"is cut off or not in {suffix} format; save it again{how}, "
            "or name it .txt if it is a table in text"
        )
    return read_text


def _read_wav_array(source: Source, limit: int) -> np.ndarray:
    source.require_unnamed()
    wav = inspect(source.path)
    require_array((wav.channels, wav.frames), np.dtype(np.float32), limit)
    return wav.samples(0, wav.frames)

"""WAV recordings."""

import struct
from pathlib import Path

import numpy as np

from .errors import Refusal
from .memory import require_array

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read_samples(path: Path, limit: int) -> tuple[np.ndarray, int]:
    from scipy.io import wavfile

    _check_header(path, limit)
    rate, stored = wavfile.read(path)
    if stored.size == 0 or rate == 0:
        raise Refusal("has no samples or no sample rate; export the recording again")
    samples = np.array(stored.reshape(len(stored), -1).T, dtype=np.float32, order="C")
    if stored.dtype.kind == "u":
        samples -= 128
    if stored.dtype.kind != "f":
        samples /= 2.0 ** (8 * stored.itemsize - 1)  # SciPy puts 24 bits at the top of 32.
    return samples, int(rate)


def _check_header(path: Path, limit: int) -> None:
    """Compare what the header claims with the limit and the file, which SciPy does not."""
    with path.open("rb") as file:
        head = file.read(36)
        if not is_wav(head):
            raise Refusal("is not a WAV file; export the recording as PCM or float WAV")
        order = ">" if head.startswith(b"RIFX") else "<"
        file.seek(12)
        layout = b""
        while True:
            name, size = struct.unpack(order + "4sI", file.read(8))
            start = file.tell()
            if name == b"data":
                break
            if name == b"fmt ":
                layout = file.read(14)
            file.seek(start + size + size % 2)
    if head.startswith(b"RF64"):
        (size,) = struct.unpack_from("<Q", head, 28)
    coding, channels, _, _, frame_bytes = struct.unpack(order + "HHIIH", layout)
    if coding not in (_PCM, _FLOAT, _EXTENSIBLE):
        raise Refusal("is a compressed WAV file; export the recording as PCM or float WAV")
    dtype = np.dtype(np.float64 if frame_bytes > 4 * channels else np.float32)
    require_array((channels, size // frame_bytes), dtype, limit)
    present = path.stat().st_size - start
    if present < size:
        raise Refusal(f"is cut off after {present} of {size} bytes of sound; export it again")

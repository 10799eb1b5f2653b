"""Recordings in WAV or FLAC, read in blocks by libsndfile."""

import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refusal, reading
from ..memory import DEFAULT_LIMIT, require_array

_BLOCK = 2**16


def is_sound(head: bytes) -> bool:
    is_wav = head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"
    return is_wav or head.startswith(b"fLaC")


def is_recording(path: str | Path) -> bool:
    """Whether the file's content is sound, whatever its name. False if it cannot be opened."""
    if not Path(path).is_file():
        return False
    with reading(Path(path)), open(path, "rb") as file:
        return is_sound(file.read(12))


@dataclass(frozen=True)
class Wav:
    """A recording on disk. Samples come as (channels, n) in float32, with full scale at 1."""

    path: Path
    rate: int
    channels: int
    frames: int
    coding: str
    unsized: bool = False
    # Where libsndfile would miss the end: the byte at which the samples start, and their order.
    stream: tuple[int, str] | None = None

    def describe(self) -> str:
        return (
            f"{self.path}: {self.channels} channels x {self.frames} samples, {self.coding}, "
            f"{self.rate} Hz, {self.frames / self.rate:.4g} s"
            + ("; no length in the header, so read to the end" if self.unsized else "")
        )

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        start, stop, _ = slice(start, stop).indices(self.frames)
        with reading(self.path):
            return self.samples(start, max(start, stop))

    def blocks(self, size: int, overlap: int = 0) -> Iterator[np.ndarray]:
        """Blocks of `size` samples that share `overlap`. The last one may be shorter."""
        for start in range(0, max(self.frames - overlap, 1), size - overlap):
            yield self.read(start, start + size)

    def samples(self, start: int, stop: int) -> np.ndarray:
        """As `read`, for a caller that is already inside `reading`."""
        samples = np.empty((self.channels, stop - start), np.float32)
        with self._open() as sound:
            sound.seek(start)
            for at in range(0, stop - start, _BLOCK):
                part = samples[:, at : at + _BLOCK]
                block = sound.read(part.shape[1], "float32", always_2d=True)
                if len(block) < part.shape[1]:
                    raise EOFError(f"it ends after {start + at + len(block)} samples")
                part[...] = block.T
        return samples

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from soundfile import SoundFile

        with ExitStack() as stack:
            if self.stream is None:
                yield stack.enter_context(SoundFile(self.path))
                return
            start, order = self.stream
            tail = stack.enter_context(_Tail(self.path, start))
            layout = self.rate, self.channels, self.coding, order, "RAW"
            yield stack.enter_context(SoundFile(tail, "r", *layout))


class _Tail(io.FileIO):
    """A file from one byte on."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path)
        self._start = start
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return super().seek(offset + self._start * (whence == io.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return super().tell() - self._start


def open_wav(path: str | Path) -> Wav:
    """Read the header only."""
    with reading(Path(path)):
        return inspect(Path(path))


def read_wav(path: str, limit: int = DEFAULT_LIMIT) -> tuple[np.ndarray, int]:
    """All the samples, and the sample rate."""
    wav = open_wav(path)
    with reading(wav.path):
        require_array((wav.channels, wav.frames), np.dtype(np.float32), limit)
    return wav.read(), wav.rate


def inspect(path: Path) -> Wav:
    import soundfile

    with path.open("rb") as file:
        head = file.read(36)
    if not is_sound(head):
        raise Refusal("is not a WAV file; export the recording as WAV or FLAC")
    stream = None if head.startswith(b"fLaC") else _unknown_length(path, head)
    info = soundfile.info(path)
    layout = path, info.samplerate, info.channels
    frames = info.frames
    if stream:
        with Wav(*layout, 0, info.subtype, stream=stream)._open() as sound:
            frames = max(frames, sound.frames)
    if not 0 < frames < 2**62:
        raise Refusal("has no samples, or does not say how many; export the recording again")
    return Wav(
        *layout, frames, info.subtype, bool(stream), stream if frames > info.frames else None
    )


def _unknown_length(path: Path, head: bytes) -> tuple[int, str] | None:
    """Tell a recorder's stand-in for the length from a cut-off file, which libsndfile does not."""
    order = ">" if head.startswith(b"RIFX") else "<"
    with path.open("rb") as file:
        file.seek(12)
        while True:
            name, size = struct.unpack(order + "4sI", file.read(8))
            start = file.tell()
            if name == b"data":
                break
            file.seek(start + size + size % 2)
    (whole,) = struct.unpack_from(order + "I", head, 4)
    if head.startswith(b"RF64"):
        whole, size = struct.unpack_from("<2Q", head, 20)
    present = path.stat().st_size - start
    if whole + 8 == start + present and size <= present:
        return None
    # Recorders write 0, or a little under 2 or 4 GB.
    if size == 0 or min(abs(size - 2**31), abs(size - 2**32)) <= 2**17:
        return start, "BIG" if order == ">" else "LITTLE"
    if present < size:
        raise Refusal(f"is cut off after {present} of {size} bytes of sound; export it again")
    return None

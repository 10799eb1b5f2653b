"""Interleaved samples without a header, as software radios write them."""

import re
from typing import NamedTuple

import numpy as np

from ..content import Loaded
from ..errors import Refusal
from ..location import Location
from ..memory import require_array

_ALIASES = {"fc32": "cf32", "cfile": "cf32", "fc64": "cf64", "sc16": "cs16", "sc8": "cs8"}
_TYPE = re.compile(r"([cr])(f32|f64|[siu](?:8|16|32))(?:_([lb]e))?")
_USUAL = "cf32", "cs16", "cu8", "cs8", "cf64"
_TEXT = re.compile(rb"[\t\n\r -~]{32,}")
_EXAMINED = 1 << 16
_FEWEST_BYTES = 8
"""Different ones. A constant, or a few symbols, suits any type."""
_FAR_WEAKER = 0.45
_CLEARLY_SHORTER = 0.15, 64
"""In bits for each byte, and in all."""


class SampleType(NamedTuple):
    name: str
    part: np.dtype
    parts: int

    @classmethod
    def named(cls, name: str) -> "SampleType | None":
        """By SigMF's names, such as ci16_le, and the usual suffixes. Little-endian unless said."""
        found = _TYPE.fullmatch(_ALIASES.get(name.lower(), name.lower()))
        if found is None:
            return None
        kind, bits, order = found[2][0].replace("s", "i"), int(found[2][1:]), found[3]
        part = np.dtype(f"{'>' if order == 'be' else '<'}{kind}{bits // 8}")
        return cls(name, part, 2 if found[1] == "c" else 1)

    @property
    def size(self) -> int:
        return self.parts * self.part.itemsize

    def samples(self, size: int, limit: int, channels: int = 1) -> int:
        """The samples of each channel in so many bytes, if those are whole and fit in memory."""
        count, left = divmod(size, self.size * channels)
        if left or count < 1:
            each = f" in each of {channels} channels" * (channels > 1)
            raise Refusal(
                f"has {size} bytes of samples, and one {self.name} sample takes {self.size}{each}; "
                "it is cut off, or of another type"
            )
        require_array((channels, count, self.parts), self._working(), limit)
        return count

    def _working(self) -> np.dtype:
        return np.result_type(self.part, np.float32).newbyteorder("=")

    def decode(self, raw: bytes) -> np.ndarray:
        """Integers have their full scale at ±1, and unsigned ones their zero at mid-range."""
        values = np.frombuffer(raw, self.part).astype(self._working())
        if self.part.kind != "f":
            half = 2 ** (8 * self.part.itemsize - 1)
            values -= (half - 0.5) * (self.part.kind == "u")
            values /= half
        return values.view(np.result_type(values, np.complex64)) if self.parts == 2 else values

    def describe(self) -> str:
        return f"{self.name} samples" + ", full scale at 1" * (self.part.kind != "f")

    def likelier(self, raw: bytes) -> str | None:
        """Another type that explains the bytes far better, if there is one."""
        raw = raw[: min(len(raw), _EXAMINED) // 8 * 8]
        if len(set(raw)) < _FEWEST_BYTES:
            return None
        if self.part.itemsize == 1:
            # Read with the wrong sign, small values lie at the two ends of the range.
            other = SampleType.named(
                "rc"[self.parts - 1] + ("s8" if self.part.kind == "u" else "u8")
            )
            assert other is not None
            own, turned = (np.linalg.norm(kind.decode(raw)) for kind in (self, other))
            if turned < _FAR_WEAKER * own:
                return other.name
        lengths = {name: _bits(raw, SampleType.named(name)) for name in _USUAL}
        best, margin = min(lengths, key=lengths.__getitem__), _CLEARLY_SHORTER
        shorter = _bits(raw, self) - lengths[best]
        return best if shorter > margin[0] * len(raw) + margin[1] else None


def _bits(raw: bytes, kind: SampleType | None) -> float:
    """The length of a code for the values: each one's size, its number of digits, and those.

    A signal's values are of about one size. Read as the wrong type, they are not.
    """
    assert kind is not None
    values = np.frombuffer(raw, kind.part).astype(np.float64)
    if not np.isfinite(values).all():
        return 9.0 * len(raw)
    values -= 2 ** (8 * kind.part.itemsize - 1) * (kind.part.kind == "u")
    fraction, exponent = np.frexp(abs(values))
    whole = (fraction * 2**53).astype(np.int64)
    digits = (54 - np.frexp(whole & -whole)[1]) * (whole > 0)
    new = 3 + kind.part.itemsize  # to name a size that has not been seen
    total = float((digits - (digits > 1)).sum())  # the first and the last are 1; there is a sign
    for symbols in exponent, digits if kind.part.kind == "f" else exponent - digits:
        counts = np.unique(symbols, return_counts=True)[1]
        total += float(counts @ np.log2(len(symbols) / counts)) + new * len(counts)
    return total


def raw_type(location: Location) -> SampleType | None:
    """The type that FILE:TYPE names, or else the file's suffix."""
    return SampleType.named(location.variable or "") or SampleType.named(location.path.suffix[1:])


def read_raw(location: Location, kind: SampleType, limit: int) -> Loaded:
    path = location.path
    if location.variable != kind.name:
        location.require_unnamed()
    kind.samples(path.stat().st_size, limit)
    raw = path.read_bytes()
    if location.variable is None:
        insist = f"or as {path}:{kind.name} if the suffix is right"
        if _TEXT.fullmatch(raw, 0, _EXAMINED):
            raise Refusal(f"holds text, and not {kind.name} samples; name it .txt, {insist}")
        if other := kind.likelier(raw):
            raise Refusal(
                f"seems to hold {other} samples, and not {kind.name}; give it as {path}:{other}, "
                + insist
            )
    return Loaded(kind.decode(raw), notes=(kind.describe(),))

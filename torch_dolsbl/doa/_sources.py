"""Sources, and the hills of a spectrum from which they are found."""

from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

RANGE = 1e-3
"""Sources weaker than this share of the strongest are dropped."""

_VALLEY_DB = 7.0
"""Two peaks are two sources if the spectrum between them dips this far below the weaker."""
_EDGE = 0.1
"""A source ends where the spectrum falls to this share of its height above the floor."""

Values: TypeAlias = npt.NDArray[np.float64]
Indices: TypeAlias = npt.NDArray[np.intp]


class _Source(NamedTuple):
    angle_deg: float
    from_deg: float
    to_deg: float
    power_db: float
    """Mean power at one sensor, in dB of the input's units."""


class Source(_Source):
    """A direction. A point source has ``from_deg == angle_deg == to_deg``.

    It unpacks as ``(angle_deg, from_deg, to_deg, power_db)``.
    """

    elevation_deg: float | None = None
    """Above the xy plane, or None from a line array. It does not unpack."""

    def __new__(cls, *fields: float, elevation_deg: float | None = None, **named: float) -> Any:
        source = super().__new__(cls, *fields, **named)
        if elevation_deg is not None:
            source.elevation_deg = elevation_deg
        return source

    def _replace(self, **changes: Any) -> "Source":
        return Source(**{**self._asdict(), **vars(self), **changes})

    def __repr__(self) -> str:
        fields = ", ".join(f"{k}={v!r}" for k, v in (self._asdict() | vars(self)).items())
        return f"Source({fields})"


class Hill(NamedTuple):
    """A block of the grid."""

    power: float
    rows: Indices
    columns: Indices


def _stretches(power: Values, circular: bool) -> list[Indices]:
    """The points of each hill along one axis."""
    from scipy.signal import find_peaks

    if len(power) == 1:
        return [np.arange(1)]
    first = int(power.argmin()) if circular else 0
    p = np.roll(power, -first)
    level = 10 * np.log10(np.maximum(p / p.max(), 1e-30))
    # The tilt breaks ties, since two peaks of exactly equal height would both count as prominent.
    level += 1e-9 * np.arange(len(p))
    lowest = level.min(keepdims=True)
    peaks = find_peaks(np.concatenate([lowest, level, lowest]), prominence=_VALLEY_DB)[0] - 1
    if not len(peaks):
        return []
    borders = [0, *(a + p[a:b].argmin() for a, b in pairwise(peaks)), len(p)]
    stretches, floor = [], np.sort(p)[len(p) // 10]
    for peak, (low, high) in zip(peaks, pairwise(borders), strict=True):
        edge = min(p[peak], floor + _EDGE * (p[peak] - floor))
        inside = low + np.flatnonzero(p[low:high] >= edge)
        stretches.append((first + np.arange(inside[0], inside[-1] + 1)) % len(p))
    return stretches


def hills(power: Values, circular: bool) -> list[Hill]:
    """The hills of a spectrum (rows, angles), strongest first."""
    found = []
    for columns in _stretches(power.sum(0), circular) if power.any() else []:
        upright = power[:, columns].sum(1)
        for rows in _stretches(upright, False) or [np.arange(len(power))]:
            found.append(Hill(upright[rows].sum(), rows, columns))
    found.sort(key=lambda hill: -hill.power)
    return [hill for hill in found if hill.power >= RANGE * found[0].power]

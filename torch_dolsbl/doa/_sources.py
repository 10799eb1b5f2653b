"""From a power spectrum to a list of sources."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.dense import Dense
from .._math.posterior import Prior

_VALLEY_DB = 7.0
"""Two peaks are two sources if the spectrum between them dips this far below the weaker."""
_EDGE = 0.1
"""A source ends where the spectrum falls to this share of its height above the floor."""
_RANGE = 1e-3
"""Sources weaker than this share of the strongest are dropped."""
_NATS_PER_SOURCE = 6.0


class Source(NamedTuple):
    """A point source has ``from_deg == to_deg``, or lies between two neighbouring grid points."""

    angle_deg: float
    from_deg: float
    to_deg: float
    power_db: float
    """Mean power at one sensor, in dB of the input's units."""


def candidates(power: Tensor, circular: bool) -> list[Tensor]:
    """The grid points of each hill in the spectrum, strongest hill first.

    On a circular grid the indices of one hill may run past the end.
    """
    from scipy.signal import find_peaks

    first = int(power.argmin()) if circular else 0
    p = power.roll(-first).numpy()
    level = 10 * np.log10(np.maximum(p / p.max(), 1e-30))
    # The tilt breaks ties, since two peaks of exactly equal height would both count as prominent.
    level += 1e-9 * np.arange(len(p))
    peaks = find_peaks(np.pad(level, 1, constant_values=level.min()), prominence=_VALLEY_DB)[0] - 1
    if not len(peaks):
        return []
    borders = [0, *(a + p[a:b].argmin() for a, b in pairwise(peaks)), len(p)]
    hills, floor = [], np.quantile(p, 0.1)
    for peak, (low, high) in zip(peaks, pairwise(borders), strict=True):
        inside = low + np.flatnonzero(
            p[low:high] >= min(p[peak], floor + _EDGE * (p[peak] - floor))
        )
        hills.append((p[inside[0] : inside[-1] + 1].sum(), inside[0], inside[-1] + 1))
    hills.sort(reverse=True)
    return [first + torch.arange(a, b) for total, a, b in hills if total >= _RANGE * hills[0][0]]


def significant(hills: list[Tensor], model: Dense, gamma: Tensor, redundancy: float) -> int:
    """How many of the strongest hills explain the data better than white noise in their place.

    Each must raise the likelihood by more than the best of M directions in noise would.
    ``redundancy`` is how many times the snapshots count each independent sample.
    """
    N, M = model.H.Hh.shape[-2:]
    mask = torch.zeros(N, dtype=gamma.dtype)
    scores = []
    for count in range(min(len(hills), M - 1) + 1):
        if count:
            mask[hills[count - 1] % N] = 1
        lam = torch.ones_like(gamma[:, :1])
        for _ in range(12):
            posterior = model.infer(Prior(gamma * mask, lam))
            lam = posterior.residual / (model.snapshots * posterior.noise_share)
        charge = count * (_NATS_PER_SOURCE + math.log(M))
        scores.append(float(model.misfit(posterior).sum()) / redundancy + charge)
    return int(np.argmin(scores))


def describe(hill: Tensor, power: Tensor, angles: Tensor) -> Source:
    weights = power[hill % len(power)]
    along = angles[hill % len(power)] + 360 * (hill // len(power))
    centre = (weights * along).sum() / weights.sum()
    angle, low, high = (
        float(a - 360 * (a >= angles[0] + 360)) for a in (centre, along[0], along[-1])
    )
    return Source(angle, low, high, 10 * math.log10(weights.sum()))

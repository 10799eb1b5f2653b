"""From votes to talkers: the peaks of the vote histogram along the angle.

The histogram is smoothed by a Gaussian kernel of width σ. For votes of weight wᵢ at bearings bᵢ,

    h(b) = Σᵢ wᵢ exp(−(b − bᵢ)² / 2σ²).

Mean shift takes each peak to the mode of the votes around it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._geometry.sensors import Sensors
from . import constants
from .votes import Votes


class Peak(NamedTuple):
    v: Tensor
    height: float
    sure: bool


def kernel(sensors: Sensors) -> float:
    """About how far good votes scatter: in sin θ for a line, and else in radians."""
    return constants.SCATTER * math.sqrt(min(sensors.beam, 2.0))


def bearing(sensors: Sensors, v: Tensor) -> Tensor:
    """The coordinate of the histogram: sin θ for a line, and else θ in radians."""
    return v[..., 0] if sensors.is_line else sensors.angles(v)[0].deg2rad()


def gaps(sensors: Sensors, a: Tensor, b: Tensor) -> Tensor:
    """The distances (len(a), len(b)) between bearings, in kernels. A line's never wrap."""
    return ((a.unsqueeze(-1) - b + math.pi) % (2 * math.pi) - math.pi).abs() / kernel(sensors)


def density(sensors: Sensors, votes: Votes, at: Tensor) -> Tensor:
    """The weight of the votes near each bearing."""
    parts = zip(bearing(sensors, votes.v).split(2048), votes.weight.split(2048), strict=True)
    total = torch.zeros_like(at)
    for x, weight in parts:
        total += (-0.5 * gaps(sensors, at, x).clamp_max(12) ** 2).exp() @ weight
    return total


def _mode(sensors: Sensors, votes: Votes, start: float) -> Tensor:
    """Where the votes around a bearing lie thickest."""
    gap = gaps(sensors, bearing(sensors, votes.v), torch.tensor([start]))[:, 0]
    v, weight = votes.v[gap < 3], (votes.weight * (-0.5 * (gap / 1.5) ** 2).exp())[gap < 3]
    width = kernel(sensors) * (1 if sensors.is_line else 1.5)

    def pull(towards: Tensor) -> Tensor:
        return weight * (-0.5 * (torch.cdist(towards, v) / width) ** 2).exp()

    starts = v[weight.topk(min(len(v), 128)).indices]
    centre = starts[pull(starts).sum(-1).argmax()].unsqueeze(0)
    for _ in range(constants.MEAN_SHIFT_STEPS):
        shares = pull(centre)
        centre = shares @ v / shares.sum()
    return sensors.confine(centre[0])


def _peaks(sensors: Sensors, votes: Votes, share: float, most: int) -> list[Peak]:
    """Every peak that is sure, and the next highest up to ``most`` in all."""
    from scipy.signal import find_peaks

    if not votes.weight.any():
        return []
    reach = 1.3 if sensors.is_line else math.pi
    count = math.ceil(6 * reach / kernel(sensors))
    at = torch.linspace(-reach, reach, count + 1, dtype=torch.float64)[:-1]
    histogram = density(sensors, votes, at)
    if sensors.is_line:
        faced = at.abs() <= 1
    else:
        faced = torch.stack([at.sin(), at.cos()], -1) @ sensors.front[:2] > -0.1
        first = -int(histogram.argmin())
        at, histogram, faced = at.roll(first), histogram.roll(first), faced.roll(first)
    background = float(histogram[faced].quantile(constants.BACKGROUND_QUANTILE))
    # Chance moves the histogram as it would a count of votes of the usual weight.
    usual = float(votes.weight.square().sum() / votes.weight.sum())
    least = constants.OVER_BACKGROUND * background + constants.SIGMAS * math.sqrt(
        usual * (background + 1)
    )
    places, shape = find_peaks(np.pad(histogram.numpy(), 1), prominence=1e-3)
    peaks: list[Peak] = []
    top = float(histogram.max())
    for n, prominence in sorted(
        zip(places - 1, shape["prominences"], strict=True), key=lambda pair: -histogram[pair[0]]
    ):
        height = float(histogram[n])
        sure = bool(
            height > least
            and height - background >= share * (top - background)
            and prominence >= constants.PROMINENCE * height
        )
        if sure or len(peaks) < most:
            peaks.append(Peak(_mode(sensors, votes, float(at[n])), height, sure))
    return peaks


def _aliased(sensors: Sensors, votes: Votes, v: Tensor) -> Tensor:
    """The votes that lie outside the beam around v, and yet sound as v does at their frequency."""
    phase = votes.wavenumber.unsqueeze(-1) * ((votes.v - v) @ sensors.axes @ sensors.places.T)
    alike = phase.cos().mean(-1) ** 2 + phase.sin().mean(-1) ** 2
    return (alike > constants.ALIAS_RESPONSE) & (
        phase.std(-1, correction=0) > constants.ALIAS_PHASE
    )


def _unaliased_peaks(sensors: Sensors, votes: Votes, share: float, most: int) -> list[Peak]:
    """``_peaks``, with the votes for each talker's aliases taken away, from the highest down."""
    peaks, n = _peaks(sensors, votes, share, most), 0
    while len(sure := [peak for peak in peaks if peak.sure]) > n and len(peaks) > n + 1:
        aliased, n = _aliased(sensors, votes, sure[n].v), n + 1
        if votes.weight[aliased].sum() > constants.ALIAS_SHARE * sure[0].height:
            votes = votes.where(~aliased)
            peaks = _peaks(sensors, votes, share, most)
    return peaks


def is_beside(sensors: Sensors, v: Tensor, others: Tensor) -> Tensor:
    """Which of ``others`` (K, D) the histogram could not tell from v."""
    return (
        gaps(sensors, bearing(sensors, others), bearing(sensors, v).view(1))[:, 0]
        < constants.RESOLUTION
    )


def _crowds(votes: Votes) -> Tensor:
    """The weight of the votes that are cast at about the same time as each."""
    seconds, order = votes.seconds.sort()
    running = torch.nn.functional.pad(votes.weight[order].cumsum(0), (1, 0))
    low, high = (
        torch.searchsorted(seconds, votes.seconds + s * constants.BURST_SECONDS) for s in (-1, 1)
    )
    return running[high] - running[low]


def is_brief(votes: Votes) -> bool:
    """Whether most votes are of one instant. Sources that all start then share every patch."""
    votes = votes.where(votes.onset)
    return bool(len(votes.v) and _crowds(votes).max() > constants.BRIEF_SHARE * votes.weight.sum())


def _evened(votes: Votes) -> Votes:
    """The onsets. The patches of one syllable share its errors, so they count for less."""
    votes = votes.where(votes.onset & (votes.weight > constants.LEAST_WEIGHT))
    return votes._replace(
        weight=votes.weight / (1 + _crowds(votes) / constants.BURST_WEIGHT).sqrt()
    )


def talkers(sensors: Sensors, votes: Votes, count: int) -> list[Peak]:
    """The sure peaks, highest first, and then the others that a known ``count`` may need."""
    votes = _evened(votes)
    peaks = _unaliased_peaks(sensors, votes, constants.TALKER_SHARE, count)
    found = [peak for peak in peaks if peak.sure]
    span = float(votes.seconds.max()) if len(votes.v) else 0.0
    spells = min(int(span / constants.SPELL_SECONDS), len(votes.v) // constants.VOTES_PER_SPELL)
    if spells > 1:
        time = votes.seconds / span * spells
        parts = (votes.where((time - n / 2).abs() <= 0.5) for n in range(1, 2 * spells))
        brief = [
            p
            for part in parts
            for p in _unaliased_peaks(sensors, part, constants.SHARE_OF_A_SPELL, 0)
        ]
        peaks = sorted(brief, key=lambda peak: -peak.height) + peaks
    for peak in peaks:
        if not found or not is_beside(sensors, peak.v, torch.stack([p.v for p in found])).any():
            found.append(peak)
    return found

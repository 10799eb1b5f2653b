"""A recording as blocks of its spectrogram, and as one covariance for each part of a band.

With Y(f, t) the short-time Fourier transform under a Hann window, a group of bins has

    R = (hop / samples) Σ_f Σ_t Y(f, t) Y(f, t)ᴴ.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.inputs import checks
from ..._engine.inputs.checks import Array
from ..._linalg.tensors import abs2, matrix_energy
from . import constants


class Recording(NamedTuple):
    read: Callable[[int, int], Array]
    """The samples (M, stop − start) from start to stop."""
    samples: int
    rate: float


class FrameBlock(NamedTuple):
    first: int
    """The number of its first frame after the history."""
    spectra: Tensor
    """(bins, M, constants.HISTORY + frames), with one bin more on each side of the band."""
    power: Tensor
    """Of the patch of three bins and two frames that ends at each cell."""
    floor: Tensor
    steady: Tensor
    """Whether each bin's power only fluctuates as that of noise does."""
    background: Tensor
    """The cells (bins, frames) in which only steady sources sound."""
    duty: Tensor
    """The share of the frames that would hold each bin's energy if it were even."""
    inside: Tensor
    """The frames that do not reach past an end of the recording."""


def check_band(band: tuple[float, float], rate: float) -> None:
    if len(band) != 2 or not 0 <= band[0] < band[1] <= rate / 2:
        raise ValueError(f"band must be (low, high) within 0 to {rate / 2:g} Hz, got {band}")


def _evenness(power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``steady``, ``background`` and ``duty`` of a block."""
    frames = power.shape[1]
    span = 2 * min(constants.STEADY_FRAMES // 2, frames // 4) + 1
    smooth = torch.nn.functional.avg_pool1d(power, span, 1, span // 2, count_include_pad=False)
    share, log = smooth / (smooth.sum(1, keepdim=True) + 1e-300), (smooth + 1e-300).log()
    variance = (share * (log - (share * log).sum(1, keepdim=True)) ** 2).sum(1)
    chance = 1 + 3 * math.sqrt(span / 2 / frames)
    steady = variance <= (chance * constants.STEADY_SPREAD) ** 2 * constants.STEADY_FRAMES / span
    low, high = (
        smooth.kthvalue(1 + int(q * frames), keepdim=True).values
        for q in constants.PLATEAU_QUANTILES
    )
    background = steady.unsqueeze(-1) | (
        (high < constants.PLATEAU * low) & (smooth < constants.PLATEAU * high)
    )
    return steady, background, 1 / (share.square().sum(1) * frames).clamp_min(1)


def _is_leakage(level: Tensor) -> Tensor:
    """Which bins hold no more than the window's sidelobes bring from louder ones."""
    apart = (torch.arange(len(level)).unsqueeze(-1) - torch.arange(len(level))).abs()
    return level < (level * constants.SIDELOBE * (2 / apart.clamp_min(2)) ** 4).amax(1)


class Frames(NamedTuple):
    """Hann frames, a quarter of their length apart."""

    length: int
    bins: range
    rate: float
    group: int
    """How many bins share a covariance."""

    @staticmethod
    def of(recording: Recording, band: tuple[float, float], transit: float) -> "Frames":
        """16 ms; longer for a narrow band or a wide array, and shorter for a short recording."""
        from scipy.fft import next_fast_len

        _, samples, rate = recording
        least = rate * max(
            constants.LEAST_SECONDS,
            constants.LEAST_BINS / (band[1] - band[0]),
            constants.LEAST_TRANSITS * transit,
        )
        least = 2 ** max(4, round(math.log2(least)))
        if samples < least // 2:
            raise ValueError(
                f"audio has {samples} samples, and this band and array need {least // 2}"
            )
        wanted = max(least, min(constants.SPEECH_SECONDS * rate, samples / 8))
        length = 4 * next_fast_len(round(wanted / 4), real=True)
        low, high = (edge * length / rate for edge in band)
        bins = range(max(1, math.ceil(low)), min(length // 2, math.floor(high) + 1))
        if not bins:
            raise ValueError(f"no frequency of a {length}-sample frame lies in the band {band}")
        group = min(
            constants.GROUP_TURNS / transit * length / rate, len(bins) / constants.LEAST_GROUPS
        )
        return Frames(length, bins, rate, max(1, round(group)))

    @property
    def hop(self) -> int:
        return self.length // 4

    @property
    def groups(self) -> int:
        return math.ceil(len(self.bins) / self.group)

    @property
    def frequencies(self) -> Tensor:
        bins = torch.arange(self.bins.start, self.bins.stop, dtype=torch.float64)
        return bins * self.rate / self.length

    def bytes_needed(self, M: int) -> int:
        cells = (constants.BLOCK_FRAMES + constants.HISTORY) * (2 * self.hop + 6 * len(self.bins))
        return 8 * M * (cells + 8 * M * len(self.bins))

    def _sound(self, recording: Recording, start: int, stop: int) -> Tensor:
        """These samples, with silence before and after the recording."""
        first, last = max(start, 0), min(stop, recording.samples)
        sound = checks.tensor("audio", recording.read(first, last)).detach()
        sound = sound.to("cpu", torch.float64)
        if not sound.sum().isfinite():
            m, n = (~sound.isfinite()).nonzero()[0].tolist()
            kind = "NaN" if sound[m, n].isnan() else "infinity"
            raise ValueError(f"audio must be finite, but holds {kind} at index {(m, first + n)}")
        # An offset or a cut would be a click that reaches every sensor at once.
        at = torch.arange(first, last)
        fade = ((torch.minimum(at, recording.samples - 1 - at) + 1) / (self.length / 32)).clamp_max(
            1
        )
        sound = (sound - sound.mean(1, keepdim=True)).mul_(fade)
        return torch.nn.functional.pad(sound, (first - start, stop - last))

    def blocks(self, recording: Recording) -> Iterator[FrameBlock]:
        """Summed over all frames and divided by their number, |spectra|² is a power."""
        window = torch.hann_window(self.length, dtype=torch.float64)
        window /= math.sqrt(self.length / 2 * float(window @ window))
        count = math.ceil(recording.samples / self.hop) + 3
        size = math.ceil(count / math.ceil(count / constants.BLOCK_FRAMES))
        wanted = slice(self.bins.start - 1, self.bins.stop + 1)
        for first in range(0, count, size):
            stop = min(first + size, count) * self.hop
            sound = self._sound(recording, (first - constants.HISTORY - 3) * self.hop, stop)
            frames = sound.unfold(1, self.length, self.hop)
            spectra = torch.stack(
                [torch.fft.rfft(m * window)[:, wanted].T.clone() for m in frames], 1
            )
            cells = abs2(spectra).mean(1)
            power = cells[:-2] + cells[1:-1] + cells[2:]
            power = (power + power.roll(1, 1)) / 6
            own = power[:, constants.HISTORY :]
            floor = own.kthvalue(1 + int(constants.FLOOR_QUANTILE * own.shape[1])).values
            number = first + torch.arange(own.shape[1])
            inside = (number > 4) & (number < count - 6)
            yield FrameBlock(first, spectra, power, floor, *_evenness(own), inside)


class Average(NamedTuple):
    """Sums over the cells of a spectrogram, for each group of frequencies."""

    covariance: Tensor
    """(F, M, M). Its diagonals add up to the power of each channel."""
    moments: Tensor
    """The power times the frequency and times its square, (F, 2)."""
    snapshots: Tensor
    """Seconds times hertz, (F,)."""

    @staticmethod
    def of(block: FrameBlock, frames: Frames, samples: int, *, background: bool) -> "Average":
        """The block's share of the recording, or of the recording's steady sources."""
        now, before = (
            block.spectra[1:-1, :, constants.HISTORY :],
            block.spectra[1:-1, :, constants.HISTORY - 1 : -1],
        )
        duty, real = block.duty, ~_is_leakage(matrix_energy(now)[:, 0])
        if background:
            share = block.background.double().mean(1, keepdim=True)
            gain = (block.background / share.clamp_min(1e-9).sqrt()).unsqueeze(1)
            now, before, duty = (
                now * gain,
                before * gain,
                torch.where(block.steady, duty, share[:, 0]),
            )
        covariance = now @ now.mH * (frames.hop / samples)
        # A tone lies between bins, and noise fills them. How the phase advances from frame to
        # frame says where the power is, and how much it varies says how widely it is spread.
        centres, turn = frames.frequencies, 2 * math.pi * frames.hop / frames.rate
        advance = torch.linalg.vecdot(before, now).sum(-1) * torch.exp(-1j * turn * centres)
        mean = (centres + advance.angle() / turn).clamp_min(centres / 2)
        energy = (matrix_energy(now).sqrt() * matrix_energy(before).sqrt())[:, 0]
        variance = -2 * (advance.abs() / energy.clamp_min(1e-300)).clamp(0.5, 1).log() / turn**2
        level = covariance.diagonal(0, -2, -1).real.mean(-1)
        moments = level.unsqueeze(-1) * torch.stack([mean, mean**2 + variance], -1)
        group = (torch.arange(len(now)) // frames.group)[real]
        return Average(
            *(
                part.new_zeros(frames.groups, *part.shape[1:]).index_add(0, group, part[real])
                for part in (covariance, moments, duty * now.shape[-1] / 4)
            )
        )

    def plus(self, other: "Average | None") -> "Average":
        return self if other is None else Average(*map(torch.add, self, other))

    @property
    def level(self) -> Tensor:
        return self.covariance.diagonal(0, -2, -1).real.mean(-1)

    @property
    def hertz(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each group's frequencies."""
        mean, square = self.moments.T / self.level
        return mean, (square - mean**2).clamp_min(0).sqrt()

    def heard(self) -> "Average":
        """Without the groups that are all but silent."""
        kept = self.level > constants.FAINT_GROUP * self.level.max()
        return Average(*(part[kept] for part in self))

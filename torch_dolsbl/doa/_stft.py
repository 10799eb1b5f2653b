"""A recording as one sample covariance for each frequency of a band."""

import math

import torch
from torch import Tensor

REDUNDANCY = 2.5
"""Hann frames that overlap by half hold each independent sample about this many times."""

_FRAME_SECONDS = 512 / 48000
_LEAST_BINS = 8
_BLOCK_SAMPLES = 1 << 18


def check_band(band: tuple[float, float], rate: float) -> None:
    if len(band) != 2 or not 0 <= band[0] < band[1] <= rate / 2:
        raise ValueError(f"band must be (low, high) within 0 to {rate / 2:g} Hz, got {band}")


def frame_length(rate: float, band: tuple[float, float], transit: float) -> int:
    """About 10 ms; longer for a narrow band, or if a wave takes long to cross the array."""
    seconds = max(_FRAME_SECONDS, _LEAST_BINS / (band[1] - band[0]), 8 * transit)
    return 2 ** max(4, round(math.log2(seconds * rate)))


def covariances(
    audio: Tensor, rate: float, band: tuple[float, float], frame: int
) -> tuple[Tensor, Tensor, int]:
    """The band's frequencies (F,), their mean yyᴴ (F, M, M), and the number of frames.

    Summed over the frequencies, a covariance's diagonal is the channel's power in the band.
    """
    frequencies = torch.fft.rfftfreq(frame, 1 / rate, dtype=torch.float64)
    bins = (frequencies >= band[0]) & (frequencies <= band[1])
    bins[0] = bins[-1] = False
    if not bins.any():
        raise ValueError(f"no frequency of a {frame}-sample frame lies in the band {band}")
    window = torch.hann_window(frame, dtype=torch.float64)
    window /= math.sqrt(frame / 2 * float(window @ window))
    # Half a frame of silence at each end gives the first and last samples their full weight.
    hop, samples = frame // 2, audio.shape[1]
    step = max(1, _BLOCK_SAMPLES // hop) * hop
    total = torch.zeros(int(bins.sum()), len(audio), len(audio), dtype=torch.complex128)
    for start in range(-hop, samples, step):
        stop = min(start + step + hop, math.ceil(samples / hop + 1) * hop)
        block = audio[:, max(start, 0) : stop].to("cpu", torch.float64)
        block = torch.nn.functional.pad(block, (max(-start, 0), max(stop - samples, 0)))
        spectra = torch.fft.rfft(block.unfold(1, frame, hop) * window)[..., bins].permute(2, 0, 1)
        total += spectra @ spectra.mH
    return frequencies[bins], total * hop / samples, math.ceil(samples / hop)

"""The direction of each of many small patches of a spectrogram.

A patch seldom holds more than one talker, and at an onset the echoes have not yet arrived. So the
patches whose power rises most are solved, as one batch of small problems, and each casts a vote
for the peak of its γ. With h the steering vector there, the vote of a patch Y weighs

    ((M s − 1) / (M − 1))²,    s = ‖hᴴ Y‖² / (‖h‖² ‖Y‖²),

with the lesser s of before and after the diffuse field is whitened, and less at low frequencies.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ... import ConvergenceWarning, DoLSBL
from ..._linalg.tensors import abs2, matrix_energy, row_energy
from .._geometry.sensors import Sensors
from . import constants
from .stft import FrameBlock, Frames


class Votes(NamedTuple):
    seconds: Tensor
    v: Tensor
    """(P, D). It may lie a little outside the unit ball, so that errors average out."""
    wavenumber: Tensor
    weight: Tensor
    energy: Tensor
    """Of the cell that came from v, and of those that thinning the votes left out."""
    onset: Tensor
    """False for a patch of a steady frequency, where the average over time says more."""

    def where(self, kept: Tensor) -> "Votes":
        return Votes(*(part[kept] for part in self))


def _lattice(sensors: Sensors) -> tuple[Tensor, float]:
    """Evenly spaced directions (N, D), and their spacing."""
    D = len(sensors.axes)
    step = min(
        constants.WIDEST_STEP,
        sensors.beam / (constants.POINTS_PER_BEAM if D == 1 else constants.POINTS_PER_BEAM / 2),
    )
    if D == 3:
        count = math.ceil(4 * math.pi / step**2)
        n = torch.arange(count, dtype=torch.float64)
        z, turn = 1 - (2 * n + 1) / count, n * math.pi * (3 - math.sqrt(5))
        radius = (1 - z * z).sqrt()
        return torch.stack([radius * turn.cos(), radius * turn.sin(), z], -1), step
    reach = 1 + 2.1 * step
    ticks = step * torch.arange(-int(reach / step), int(reach / step) + 1, dtype=torch.float64)
    points = torch.cartesian_prod(*[ticks] * D).view(-1, D)
    return points[points.norm(dim=-1) <= reach], step


def _chosen(block: FrameBlock, sharpness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The bin and the frame of each patch to solve, and whether it is an onset."""
    power, floor = block.power.clone(), block.floor.unsqueeze(-1)
    now = block.power[:, constants.HISTORY :]
    mean, frames = now.mean(1, keepdim=True), now.shape[1]
    if not block.first:  # what came before the recording is not known to be silence
        power[:, : constants.HISTORY + 3] = torch.maximum(power[:, : constants.HISTORY + 3], mean)
    before = torch.stack(
        [power[:, constants.HISTORY - lag : -lag] for lag in constants.ONSET_LAGS]
    ).amax(0)
    rise = now / (torch.maximum(before, floor) + 1e-5 * mean.max() + 1e-300)
    steady = block.steady.unsqueeze(-1)
    rising = (
        ~steady
        & (rise > constants.LEAST_RISE)
        & (now > constants.OVER_FLOOR * floor)
        & block.inside
    )
    onsets = (rise * rising * sharpness.unsqueeze(-1)).flatten()
    best = onsets.topk(
        min(len(onsets), max(constants.LEAST_ONSETS, int(constants.ONSETS_PER_FRAME * frames)))
    )
    loud = (now * steady / (floor + 0.1 * mean.max() + 1e-300)).max(0)
    regular = torch.arange(frames)[:: round(1 / constants.STEADY_PER_FRAME)]
    regular = regular[loud.values[regular] > 0]
    first = best.indices[best.values > 0]
    cells = torch.cat([first, loud.indices[regular] * frames + regular])
    return cells // frames, cells % frames, torch.arange(len(cells)) < len(first)


class VoteCollector:
    """Collects votes. Past a limit it keeps an even sample of them, so memory stays bounded."""

    def __init__(self, sensors: Sensors, frames: Frames, speed: float) -> None:
        self._sensors, self._frames, self._speed = sensors, frames, speed
        self._points, self._step = _lattice(sensors)
        count = 3 if len(sensors.axes) == 1 else 9
        self._neighbours = torch.cat(
            [
                torch.cdist(some, self._points).topk(count, largest=False).indices
                for some in self._points.split(256)
            ]
        )
        self._solver = DoLSBL(0.0, a0=-1.0, b0=0.0, tol=0, max_iter=constants.PATCH_ITERATIONS)
        beams = (sensors.beam * frames.frequencies[-1] / frames.frequencies).clamp_min(
            constants.SHARP_BEAM
        )
        self._sharpness = (beams[-1] / beams).sqrt()
        self._stride = 1
        none = torch.zeros(0, dtype=torch.float64)
        self.votes = Votes(none, self._points[:0], none, none, none, none.bool())

    def _summit(self, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """The top of each patch's highest hill, between the points, and the point next to it."""
        # A point outside the unit ball may be the alias of one inside, which then goes first.
        best = (gamma * torch.where(self._points.norm(dim=-1) > 1, 0.5, 1)).argmax(-1)
        around = self._neighbours[best]
        best = around.gather(1, gamma.gather(1, around).argmax(-1, keepdim=True))[:, 0]
        around = self._neighbours[best]
        heights, offsets = (
            gamma.gather(1, around).double(),
            self._points[around] - self._points[best, None],
        )
        # A paraboloid through the logarithms, in the plane that touches the sphere for a solid.
        axes = torch.linalg.eigh(offsets.mT @ offsets).eigenvectors[..., -2:]
        x = offsets @ axes / self._step
        D = x.shape[-1]
        terms = torch.cat([x**0, x, (x.unsqueeze(-1) * x.unsqueeze(-2)).flatten(-2)], -1)[
            ..., D - 1 :
        ]
        logs = (heights / heights[:, :1].clamp_min(1e-300)).clamp_min(1e-3).log().unsqueeze(-1)
        normal = terms.mT @ terms + 1e-9 * torch.eye(terms.shape[-1])
        fitted = torch.linalg.solve(normal, terms.mT @ logs)
        slope, bend = fitted[:, 1 : 1 + D], fitted[:, 1 + D :].view(-1, D, D)
        shift = torch.linalg.solve_ex(-2 * bend, slope).result.nan_to_num().clamp(-0.75, 0.75)
        return self._points[best] + self._step * (axes @ shift)[..., 0], best

    def _solve(self, y: Tensor, wavenumbers: Tensor) -> tuple[Tensor, Tensor]:
        """The strongest direction in each patch (P, M, 6), and the weight of its vote."""
        M, eye = y.shape[1], torch.eye(y.shape[1], dtype=wavenumbers.dtype)
        y = (y / torch.linalg.matrix_norm(y, keepdim=True).clamp_min(1e-300)).to(torch.complex64)
        waves = self._sensors.waves(self._points, wavenumbers.float())
        # Seen through this filter, the diffuse field is the white noise that the solver expects.
        factor = torch.linalg.cholesky(
            self._sensors.diffuse(wavenumbers) + constants.WHITE_NOISE * eye
        )
        W = torch.linalg.solve_triangular(factor, eye, upper=False).to(y.dtype)
        white, H = W @ y, W @ waves
        H = H * abs2(H).sum(1, keepdim=True).rsqrt()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            gamma = self._solver(white, H).gamma

        v, best = self._summit(gamma)

        def direct(y: Tensor, H: Tensor) -> Tensor:
            """The share of y that is the wave, beyond what noise would put there."""
            h = H[torch.arange(len(H)), :, best].unsqueeze(-1)
            share = matrix_energy(h.mH @ y) / (matrix_energy(h) * matrix_energy(y) + 1e-30)
            return ((M * share[:, 0].double() - 1) / (M - 1)).clamp(0, 1)

        return v, torch.minimum(direct(white, H), direct(y, waves)) ** 2

    def add(self, block: FrameBlock) -> None:
        frames = self._frames
        k, t, onset = _chosen(block, self._sharpness)
        kept = torch.arange(0, len(k), self._stride)
        if not len(kept):
            return
        k, t, onset = k[kept], t[kept], onset[kept]
        cells = [
            block.spectra[k + dk, :, constants.HISTORY + t + dt]
            for dk in (0, 1, 2)
            for dt in (-1, 0)
        ]
        y = torch.stack(cells, -1)
        power = row_energy(y.mT).view(-1, 3, 2).sum(-1)
        offset = (power[:, 2] - power[:, 0]) / power.sum(-1).clamp_min(1e-300)
        hertz = frames.frequencies[k] + offset * frames.rate / frames.length
        wavenumber = 2 * math.pi * hertz / self._speed
        size = max(1, constants.CHUNK_ENTRIES // (y.shape[1] * len(self._points)))
        parts = map(self._solve, y.split(size), wavenumber.split(size))
        v, weight = map(torch.cat, zip(*parts, strict=True))
        weight = weight * self._sharpness[k]
        energy = block.power[k, constants.HISTORY + t] * weight * self._stride
        seconds = ((block.first + t - 1.5).double() * frames.hop / frames.rate).clamp_min(0)
        both = zip(self.votes, (seconds, v, wavenumber, weight, energy, onset), strict=True)
        self.votes = Votes(*map(torch.cat, both))
        if len(self.votes.v) > constants.MOST_VOTES:
            half = Votes(*(part[::2].clone() for part in self.votes))
            self.votes = half._replace(energy=2 * half.energy)
            self._stride *= 2

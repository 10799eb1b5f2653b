"""Directions in a recording: talkers by their onsets, and steady sources by their average."""

import math
import warnings
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._engine.inputs import checks
from ..._engine.inputs.checks import Array
from .._geometry.grid import DirectionGrid, checked_angles
from .._geometry.sensors import Sensors, aliases, aperture, closest_pair
from .._geometry.steering import AliasingWarning, coordinates, towards
from .._snapshots import covariance
from .._snapshots.constants import MOST_SNAPSHOTS
from .._snapshots.dead_sensors import dead_sensors, report_dead
from .._snapshots.likelihood import CovarianceModel, Field, fit
from .._snapshots.locate import bytes_needed, checked_count
from .._spectrum import Source, Spectrum, Timeline
from . import constants, histogram
from .stft import Average, Frames, Recording, check_band
from .votes import VoteCollector, Votes


def default_band(xyz: Tensor, rate: float, speed: float) -> tuple[float, float]:
    """Up to where the array aliases, from where it is a twelfth of a wavelength across.

    The band spans two to four octaves, and stays clear of the recording's own upper edge.
    """
    high = min(speed / (2 * closest_pair(xyz)), constants.HIGHEST_FREQUENCY * rate)
    return min(
        max(
            speed / (constants.LONGEST_WAVELENGTH * aperture(xyz)), high / 2**constants.MOST_OCTAVES
        ),
        high / 2**constants.LEAST_OCTAVES,
    ), high


class RecordingStatistics(NamedTuple):
    """All that is kept of a recording."""

    whole: Average
    steady: Average
    votes: Votes


class WidebandLocator(NamedTuple):
    """A recording, with everything about it checked but its samples."""

    recording: Recording
    xyz: Tensor
    band: tuple[float, float]
    speed: float
    frames: Frames

    @staticmethod
    def of(
        recording: Recording, xyz: Tensor, band: tuple[float, float] | None, speed: float
    ) -> "WidebandLocator":
        speed = checks.number("speed", speed, strict=True)
        closest_pair(xyz)
        band = default_band(xyz, recording.rate, speed) if band is None else band
        check_band(band, recording.rate)
        frames = Frames.of(recording, band, aperture(xyz) / speed)
        return WidebandLocator(recording, xyz, band, speed, frames)

    @property
    def sensors(self) -> Sensors:
        return Sensors.at(self.xyz, self.speed / self.band[1], narrowband=False)

    def bytes_needed(self, angles_deg: Array | None) -> int:
        """Roughly, whatever the recording's length."""
        M, F = len(self.xyz), self.frames.groups
        fitting = bytes_needed(self.sensors, angles_deg, MOST_SNAPSHOTS, F)
        return fitting + self.frames.bytes_needed(M) + (1 << 26)

    def without(self, dead: Tensor) -> "WidebandLocator":
        read, kept = self.recording.read, (~dead).nonzero()[:, 0].tolist()
        recording = self.recording._replace(read=lambda start, stop: read(start, stop)[kept])
        return self._replace(recording=recording, xyz=self.xyz[kept])

    def hear(self) -> RecordingStatistics:
        collector, whole, still = VoteCollector(self.sensors, self.frames, self.speed), None, None
        for block in self.frames.blocks(self.recording):
            share = partial(Average.of, block, self.frames, self.recording.samples)
            whole, still = share(background=False).plus(whole), share(background=True).plus(still)
            checks.finite("the power of audio", whole.covariance)
            collector.add(block)
        assert whole is not None
        assert still is not None
        return RecordingStatistics(whole.heard(), still.heard(), collector.votes)

    def field(self, sensors: Sensors, average: Average) -> Field:
        centres, widths = (2 * math.pi * hertz / self.speed for hertz in average.hertz)
        return Field(sensors, centres, average.snapshots, widths)

    def averaged(
        self, grid: DirectionGrid, average: Average, solver: nn.Module | None, count: int | None
    ) -> covariance.Detections:
        field, R = self.field(grid.sensors, average), average.covariance.unsqueeze(0)
        step = math.radians(float(grid.angles.diff().max()))
        if solver is not None or len(grid.angles) % 3 or 3 * step > grid.sensors.beam / 16:
            return covariance.find(grid, field, R, solver, count)
        # For a small array, a third of the angles are as good a start.
        found = covariance.find(
            DirectionGrid.over(grid.sensors, grid.angles[1::3], R.device), field, R, None, count
        )
        return found._replace(power=found.power.repeat_interleave(3, -1) / 3)

    def powers(
        self, sensors: Sensors, heard: RecordingStatistics, v: Tensor
    ) -> tuple[Tensor, float]:
        """The power that comes from each of these directions, and the rest."""
        average, votes = heard.whole, heard.votes
        field, level = self.field(sensors, average), average.level
        R = (average.covariance / level[:, None, None]).unsqueeze(0)
        fixed = field.noises()
        start = level.new_ones(1, len(level), fixed.shape[1] + len(v))
        free = covariance.noise_bounds(R, 0, None)
        model = CovarianceModel(R, fixed[None], v[None], start / start.shape[-1], level[:1], free)
        power = level @ fit(field, model, move=False).power[0]
        # A brief talker is lost in the average, but has at least the energy of its own patches.
        near = (
            histogram.gaps(
                sensors, histogram.bearing(sensors, v), histogram.bearing(sensors, votes.v)
            )
            < constants.OWN_VOTES
        )
        least = near.double() @ votes.energy * self.frames.hop / self.recording.samples
        return power[-len(v) :].maximum(least), float(power[: -len(v)].sum())

    def _at_most(self, grid: DirectionGrid, average: Average) -> float:
        """A quick bound on any one source's power: the peak of Capon's spectrum, 1 / aᴴR⁻¹a."""
        if not len(average.level):
            return 0.0
        H = grid.sensors.waves(grid.v, self.field(grid.sensors, average).wavenumbers)
        loading = constants.CAPON_LOADING * average.level[:, None, None] * torch.eye(H.shape[1])
        weighted = torch.linalg.inv(average.covariance + loading) @ H
        return float(torch.linalg.vecdot(H, weighted, dim=1).real.reciprocal().sum(0).max())

    def _with_talkers(
        self,
        grid: DirectionGrid,
        heard: RecordingStatistics,
        peaks: list[histogram.Peak],
        count: int | None,
    ) -> covariance.Detections | None:
        """The talkers and the steady sources beside them. None if they are fewer than ``count``."""
        sensors = grid.sensors
        v = torch.stack([peak.v for peak in peaks if peak.sure])
        power = self.powers(sensors, heard, v)[0]
        least, others = constants.BESIDE_TALKERS * float(power.max()), 0
        if self._at_most(grid, heard.steady) > least:
            for source in self.averaged(grid, heard.steady, None, None).sources[0]:
                angles = torch.tensor([source.angle_deg, source.elevation_deg or 0.0]).double()
                place, own = sensors.axes @ towards(*angles), 10 ** (source.power_db / 10)
                same = histogram.is_beside(sensors, place, v)
                if own > max(least, float(power[same].sum()) / 2):
                    v, others = torch.cat([v[~same], place.unsqueeze(0)]), others + 1
                    power = torch.cat([power[~same], power.new_tensor([own])])
        if count is not None:
            if others:
                order = self.powers(sensors, heard, v)[0]
            else:  # the votes say how sure a talker is, and the power how strong
                order = power * power.new_tensor([peak.height for peak in peaks if peak.sure])
            spare = [p.v for p in peaks if not histogram.is_beside(sensors, p.v, v).any()]
            v = torch.stack([*v[order.argsort(descending=True)], *spare])
        v = v[grid.place(v)[2]][:count]
        if not len(v) or len(v) < (count or 0):
            return None
        power, rest = self.powers(sensors, heard, v)

        # Each source's power is spread as the votes around it are.
        flat = towards(grid.angles, torch.zeros(1)) @ sensors.axes.T
        at = flat[:, 0] if sensors.is_line else grid.angles.deg2rad()
        gap = histogram.gaps(sensors, histogram.bearing(sensors, v), at)
        votes = histogram.density(sensors, heard.votes, at) + 1e-3
        shapes = votes * (-0.5 * (gap.square() - gap.square().amin(1, keepdim=True)) / 4).exp()
        thetas, elevations, _ = (a.tolist() for a in grid.place(v))
        sources = [
            Source(theta, theta, theta, db, elevation_deg=None if sensors.is_line else up)
            for theta, up, db in zip(thetas, elevations, (10 * power.log10()).tolist(), strict=True)
        ]
        sources.sort(key=lambda source: -source.power_db)
        spectrum = power @ (shapes / shapes.sum(1, keepdim=True))
        return covariance.Detections(spectrum.unsqueeze(0), power.new_tensor([rest]), [sources])

    def locate(
        self,
        angles_deg: Array | None,
        solver: nn.Module | None,
        count: int | None,
        names: list[int] | None = None,
    ) -> Spectrum:
        """``names`` are the numbers by which a warning calls the sensors."""
        sensors, count = self.sensors, checked_count(count, len(self.xyz))
        angles, planar = checked_angles(angles_deg, sensors), not sensors.is_line
        if solver is not None and not getattr(solver, "wideband", False):
            raise ValueError(
                "several frequencies need a solver that shares γ: DoLSBL(wideband=True)"
            )
        if aliases(self.xyz, self.speed / self.band[1]):
            warnings.warn(
                f"the band reaches {self.band[1]:g} Hz, past the array's aliasing limit of "
                f"{self.speed / (2 * closest_pair(self.xyz)):.0f} Hz",
                AliasingWarning,
                stacklevel=3,
            )
        heard = self.hear()
        if not len(heard.whole.level):
            zeros = torch.zeros_like(angles)
            return Spectrum(angles, zeros, zeros.clone(), 0.0, [])._replace(planar=planar)
        dead = dead_sensors(heard.whole.covariance[None], heard.whole.snapshots, self.xyz)
        report_dead(dead, self.xyz, names, stacklevel=3)
        if dead.any():
            rest = self.without(dead[0])
            sensors, heard = rest.sensors, rest.hear()

        grid, found = DirectionGrid.over(sensors, angles, angles.device), None
        peaks = histogram.talkers(sensors, heard.votes, 2 * (count or 0)) if solver is None else []
        if any(peak.sure for peak in peaks):
            if histogram.is_brief(heard.votes):
                found = self.averaged(grid, heard.whole, solver, count)
            if not found or not found.sources[0]:
                found = self._with_talkers(grid, heard, peaks, count)
        found = found or self.averaged(grid, heard.whole, solver, count)
        wavenumbers = self.field(sensors, heard.whole).wavenumbers
        beams = covariance.delay_and_sum(grid, heard.whole.covariance[None], wavenumbers)[0]
        votes = heard.votes.where(heard.votes.seconds.argsort())
        timeline = Timeline(votes.seconds, grid.place(sensors.confine(votes.v))[0], votes.weight)
        spectrum = Spectrum(angles, found.power[0], beams, float(found.noise_var), found.sources[0])
        return spectrum._replace(planar=planar, timeline=timeline)


def locate_wideband(
    audio: Array,
    positions: Array,
    *,
    rate: float,
    band: tuple[float, float] | None = None,
    speed: float = 343.0,
    angles_deg: Array | None = None,
    solver: nn.Module | None = None,
    count: int | None = None,
) -> Spectrum:
    """The spectrum and the sources in a recording of talkers, of steady sources, or of both.

    Args:
        audio: real samples, (M, samples). It is read in blocks, so it may be a memory map.
        positions: in metres, (M,) along a line, (M, 2) or (M, 3).
        rate: samples a second.
        band: the lowest and the highest frequency to use, in Hz; by default it follows the array.
        speed: of the waves, in m/s.
        angles_deg: the grid; by default it follows the array. Only sources on it are listed.
        solver: a ``DoLSBL(wideband=True)`` to solve the average over the whole recording, which
            does not part talkers in a room.
        count: the number of sources, if it is known.

    Returns:
        A ``Spectrum``, whose ``sources`` come strongest first.
    """
    xyz = coordinates(positions).detach()
    sound = audio if hasattr(audio, "shape") else checks.tensor("audio", audio)
    if len(sound.shape) != 2 or sound.shape[0] != len(xyz) or not sound.shape[1]:
        raise ValueError(
            f"audio must have shape (M, samples) for the {len(xyz)} sensors of positions, "
            f"got {tuple(sound.shape)}"
        )
    if checks.tensor("audio", sound[:, :1]).is_complex():
        raise ValueError("audio must be real; complex snapshots go to locate")
    rate = checks.number("rate", rate, strict=True)
    recording = Recording(lambda start, stop: sound[:, start:stop], sound.shape[1], rate)
    return WidebandLocator.of(recording, xyz, band, speed).locate(angles_deg, solver, count)

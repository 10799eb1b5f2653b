"""The grid of directions on which a spectrum is found."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.inputs.checks import Array
from .sensors import Sensors
from .steering import angle_grid, real_values, sine_grid, towards, turn

_ROWS_PER_BEAM = 2
_WIDEST_ROW = 0.25
"""Rows are evenly spaced in v: at least two to a beamwidth, and no further apart than this."""


def default_points(sensors: Sensors) -> int:
    """Enough for at least four grid points to a beamwidth."""
    points, widest = (200, 25) if sensors.is_line else (360, 14)
    return points * max(1, math.ceil(1 / sensors.beam / widest))


def row_count(sensors: Sensors) -> int:
    """How many elevations the grid has, from the horizon up."""
    if sensors.is_line:
        return 1
    return math.ceil(max(1 / _WIDEST_ROW, _ROWS_PER_BEAM / sensors.beam))


def checked_angles(angles_deg: Array | None, sensors: Sensors) -> Tensor:
    """The caller's grid, or by default the directions that the array tells apart."""
    if angles_deg is not None:
        angles = real_values("angles_deg", angles_deg).detach()
        if angles.ndim != 1 or len(angles) < 2 or (angles.diff() <= 0).any():
            raise ValueError("angles_deg must be a vector of at least 2 increasing angles")
        return angles
    points = default_points(sensors)
    if not sensors.is_line:
        return angle_grid(360 / points, -180, 180)
    angles = sine_grid(points)
    if sensors.window and sensors.window[1] < 1:
        angles = (angles.deg2rad().sin() * sensors.window[1]).asin().rad2deg()
    return angles + sensors.broadside_deg


class DirectionGrid(NamedTuple):
    """Rows of equal elevation, each with the same angles. All but ``v`` is on the CPU."""

    sensors: Sensors
    angles: Tensor
    shape: tuple[int, int]
    cells: Tensor
    """The points that the array faces, as indices into the flattened rows."""
    v: Tensor
    """Their directions, (len(cells), D)."""

    @staticmethod
    def over(sensors: Sensors, angles: Tensor, device: torch.device) -> "DirectionGrid":
        count = row_count(sensors)
        if sensors.is_flat:
            elevations = (1 - torch.arange(count, dtype=angles.dtype) / count).acos()
        else:
            elevations = (torch.arange(1 - count, count, dtype=angles.dtype) / count).asin()
        u = towards(angles, elevations.rad2deg().unsqueeze(-1)).flatten(0, 1)
        faced = u @ sensors.front > -1e-9
        if sensors.is_line or sensors.is_flat or not faced.any():
            faced[:] = True
        v = u[faced] @ sensors.axes.T
        if sensors.window:  # the caller's grid says which of the aliases is meant
            half = sensors.window[1]
            middle = float(((v.min() + v.max()) / 2).clamp(half - 1, 1 - half))
            sensors = sensors._replace(window=(middle - half, middle + half))
        shape = (len(elevations), len(angles))
        return DirectionGrid(sensors.to(device), angles, shape, faced.nonzero()[:, 0], v.to(device))

    @property
    def is_circular(self) -> bool:
        first, before, last = self.angles[[0, -2, -1]].tolist()
        return last + 1.5 * (last - before) > first + 360

    def spread(self, values: Tensor) -> Tensor:
        """Values (..., len(cells)) as (..., rows, angles)."""
        rows = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        rows[..., self.cells.to(values.device)] = values
        return rows.unflatten(-1, self.shape)

    def place(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """θ in the grid's range, the elevation, and whether the grid covers that direction."""
        first, second, before, last = self.angles[[0, 1, -2, -1]].tolist()
        low, high = 3 * first - 2 * second, 3 * last - 2 * before
        if self.sensors.is_line:  # its steps in θ grow without bound towards its ends
            ends = (self.angles[[0, 1, -1, -2]] - self.sensors.broadside_deg).deg2rad().sin()
            below, above = ((3 * ends[::2] - 2 * ends[1::2]).abs() >= 1).tolist()
            low, high = low - 10 * below, high + 10 * above
        middle = first + 180 if self.is_circular else (low + high) / 2

        def onto(theta: Tensor) -> tuple[Tensor, Tensor]:
            theta = middle + turn(theta, middle)
            return theta, (theta >= low) & (theta <= high)

        theta, elevation = self.sensors.angles(v)
        theta, covered = onto(theta)
        if self.sensors.is_line:  # it hears the same from behind
            behind, mirrored = onto(2 * self.sensors.broadside_deg + 180 - theta)
            theta, covered = torch.where(covered, theta, behind), covered | mirrored
        return theta, elevation, covered

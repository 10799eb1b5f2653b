"""Sensor positions, grids of directions, and steering dictionaries."""

import math

import torch
from torch import Tensor

from .._engine import checks
from .._engine.checks import Array, Scalars

_HALF_WAVELENGTH = 0.5 * (1 + 1e-6)


class AliasingWarning(UserWarning):
    """The sensors are over half a wavelength apart, so some directions look alike."""


def line_array(sensors: int, spacing: float = 0.5) -> Tensor:
    """The positions of a uniform line array, in the unit of ``spacing``."""
    steps = torch.arange(checks.count("sensors", sensors), dtype=torch.float64)
    return checks.number("spacing", spacing, strict=True) * steps


def angle_grid(step_deg: float = 1.0, from_deg: float = -90.0, to_deg: float = 90.0) -> Tensor:
    """Angles in degrees, evenly spaced, from ``from_deg`` up to but without ``to_deg``."""
    step = checks.number("step_deg", step_deg, strict=True)
    start = checks.number("from_deg", from_deg, -360)
    span = checks.number("to_deg", to_deg, start, strict=True) - start
    return start + step * torch.arange(math.ceil(span / step - 1e-9), dtype=torch.float64)


def sine_grid(points: int = 200) -> Tensor:
    """Angles in degrees whose sines are evenly spaced over [−1, 1)."""
    steps = torch.arange(checks.count("points", points), dtype=torch.float64)
    return (2 * steps / points - 1).asin().rad2deg()


def real_values(name: str, value: Scalars) -> Tensor:
    """Finite real numbers, as a CPU tensor in double precision."""
    values = checks.tensor(name, value)
    if values.is_complex() or not values.numel():
        raise ValueError(f"{name} must hold at least one number, and real ones only")
    checks.finite(name, values)
    return values.to("cpu", torch.float64)


def plane(positions: Array) -> Tensor:
    """Checked positions as (M, 2)."""
    xy = real_values("positions", positions)
    if xy.ndim == 1:
        return torch.stack([xy, torch.zeros_like(xy)], -1)
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise ValueError(f"positions must have shape (M,) or (M, 2), got {tuple(xy.shape)}")
    return xy


def steering(
    positions: Array,
    angles_deg: Array,
    wavelength: Scalars = 1.0,
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """The dictionary (M, N) of plane waves, or (F, M, N) for F wavelengths. It is on the CPU.

    Args:
        positions: (M,) along the x axis or (M, 2) in the plane, in the unit of ``wavelength``.
        angles_deg: (N,) directions.
        wavelength: a number or (F,).
        dtype: of the result.

    Example:
        >>> steering(line_array(3), torch.tensor([30.0])).angle().rad2deg().round()[:2, 0]
        tensor([ 0., 90.])
    """
    theta = real_values("angles_deg", angles_deg).deg2rad()
    lengths = real_values("wavelength", wavelength)
    if theta.ndim != 1:
        raise ValueError(f"angles_deg must have shape (N,), got {tuple(theta.shape)}")
    if (lengths <= 0).any():
        raise ValueError("wavelength must be positive")
    path = plane(positions) @ torch.stack([theta.sin(), theta.cos()])
    return torch.exp(2j * math.pi * path / lengths[..., None, None]).to(dtype)


def closest_pair(xy: Tensor) -> float:
    """The least distance between two sensors that are not in the same place."""
    distances = torch.pdist(xy)
    if not (distances > 0).any():
        raise ValueError("a direction needs at least 2 sensors in different places")
    return float(distances[distances > 0].min())


def aliases(xy: Tensor, wavelength: float) -> bool:
    return closest_pair(xy) > _HALF_WAVELENGTH * wavelength


def aperture(xy: Tensor) -> float:
    return float((xy.amax(0) - xy.amin(0)).norm())


def _is_line(xy: Tensor) -> bool:
    return bool(xy[:, 1].max() == xy[:, 1].min())


def default_points(xy: Tensor, shortest: float) -> int:
    """Enough for at least four grid points to a beamwidth."""
    points, widest = (200, 25) if _is_line(xy) else (360, 14)
    return points * max(1, math.ceil(aperture(xy) / shortest / widest))


def default_grid(xy: Tensor, shortest: float, longest: float) -> Tensor:
    """The directions that the array tells apart, for a band between these wavelengths."""
    points = default_points(xy, shortest)
    if not _is_line(xy):
        return angle_grid(360 / points, -180, 180)
    angles = sine_grid(points)
    gaps = xy[:, 0].sort().values.diff()
    if aliases(xy, longest) and torch.allclose(gaps, gaps[0]):
        # Beyond this the dictionary repeats itself exactly, at every frequency of the band.
        return (angles.deg2rad().sin() * longest / (2 * gaps[0])).asin().rad2deg()
    return angles

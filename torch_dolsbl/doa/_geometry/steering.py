"""Sensor positions, lists of angles, and steering dictionaries.

A plane wave from the unit vector u reaches the sensor at r with the phase

    a(u) = exp(2πi r·u / wavelength),    u = (sin θ cos φ, cos θ cos φ, sin φ).
"""

import math

import torch
from torch import Tensor

from ..._engine.inputs import checks
from ..._engine.inputs.checks import Array, Scalars


class AliasingWarning(UserWarning):
    """The sensors are over half a wavelength apart, so some directions look alike."""


def line_array(sensors: int, spacing: float = 0.5) -> Tensor:
    """The positions of a uniform line array, in the unit of ``spacing``.

    Args:
        sensors: how many, M.
        spacing: between neighbours. The default is half a wavelength of 1.

    Returns:
        (M,), from 0 up, in double precision.
    """
    steps = torch.arange(checks.count("sensors", sensors), dtype=torch.float64)
    return checks.number("spacing", spacing, strict=True) * steps


def angle_grid(step_deg: float = 1.0, from_deg: float = -90.0, to_deg: float = 90.0) -> Tensor:
    """Angles in degrees, evenly spaced, from ``from_deg`` up to but without ``to_deg``.

    Args:
        step_deg: their spacing.
        from_deg: the first.
        to_deg: the end, which is left out.

    Returns:
        (N,), in double precision.
    """
    step = checks.number("step_deg", step_deg, strict=True)
    start = checks.number("from_deg", from_deg, -360)
    span = checks.number("to_deg", to_deg, start, strict=True) - start
    return start + step * torch.arange(math.ceil(span / step - 1e-9), dtype=torch.float64)


def sine_grid(points: int = 200) -> Tensor:
    """Angles in degrees whose sines are evenly spaced over [−1, 1).

    Args:
        points: how many, N.

    Returns:
        (N,), in double precision.
    """
    steps = torch.arange(checks.count("points", points), dtype=torch.float64)
    return (2 * steps / points - 1).asin().rad2deg()


def real_values(name: str, value: Scalars) -> Tensor:
    """Finite real numbers, as a CPU tensor in double precision."""
    values = checks.tensor(name, value)
    if values.is_complex() or not values.numel():
        raise ValueError(f"{name} must hold at least one number, and real ones only")
    checks.finite(name, values)
    return values.to("cpu", torch.float64)


def coordinates(positions: Array, name: str = "positions") -> Tensor:
    """Checked positions as (M, 3)."""
    given = real_values(name, positions)
    xyz = given.unsqueeze(-1) if given.ndim == 1 else given
    if xyz.ndim != 2 or xyz.shape[1] > 3:
        raise ValueError(f"{name} must have shape (M,), (M, 2) or (M, 3), got {tuple(given.shape)}")
    return torch.nn.functional.pad(xyz, (0, 3 - xyz.shape[1]))


def towards(angle_deg: Tensor, elevation_deg: Tensor) -> Tensor:
    """Unit vectors (..., 3) that point at these directions."""
    theta, phi = torch.broadcast_tensors(angle_deg.deg2rad(), elevation_deg.deg2rad())
    return torch.stack([theta.sin() * phi.cos(), theta.cos() * phi.cos(), phi.sin()], -1)


def turn(angle_deg: Tensor, about: Tensor | float = 0.0) -> Tensor:
    """How far, from −180° to 180°, an angle lies past ``about``."""
    return (angle_deg - about + 180) % 360 - 180


def steering(
    positions: Array,
    angles_deg: Array,
    wavelength: Scalars = 1.0,
    dtype: torch.dtype = torch.complex64,
    *,
    elevation_deg: Scalars = 0.0,
) -> Tensor:
    """The dictionary (M, N) of plane waves, or (F, M, N) for F wavelengths. It is on the CPU.

    Args:
        positions: (M,) along the x axis, (M, 2) or (M, 3), in the unit of ``wavelength``.
        angles_deg: (N,) directions.
        wavelength: a number or (F,).
        dtype: of the result.
        elevation_deg: above the xy plane, a number or (N,).

    Returns:
        (M, N), or (F, M, N) for F wavelengths.

    Example:
        >>> steering(line_array(3), torch.tensor([30.0])).angle().rad2deg().round()[:2, 0]
        tensor([ 0., 90.])
    """
    theta = real_values("angles_deg", angles_deg)
    phi = real_values("elevation_deg", elevation_deg)
    if theta.ndim != 1:
        raise ValueError(f"angles_deg must have shape (N,), got {tuple(theta.shape)}")
    if phi.shape not in ((), theta.shape):
        raise ValueError(f"elevation_deg must be a number or {len(theta)}, got {tuple(phi.shape)}")
    path = coordinates(positions) @ towards(theta, phi).T
    return _phases(path, wavelength).to(dtype)


def _phases(path: Tensor, wavelength: Scalars) -> Tensor:
    """Of waves that arrive earlier by this ``path``."""
    lengths = real_values("wavelength", wavelength)
    if (lengths <= 0).any():
        raise ValueError("wavelength must be positive")
    return torch.exp(2j * math.pi * path / lengths[..., None, None])


def point_steering(
    positions: Array, points: Array, wavelength: Scalars = 1.0, dtype: torch.dtype = torch.complex64
) -> Tensor:
    """The dictionary (M, N) of point sources in the near field, or (F, M, N). It is on the CPU.

    An entry is (r₀/r) exp(−2πi (r − r₀) / wavelength), for the point's distances r to the sensor
    and r₀ to the sensors' centre. So x is the field that a source makes at that centre.

    Args:
        positions: of the sensors, (M,) along the x axis, (M, 2) or (M, 3).
        points: of the sources, in the same way and in the same unit as ``wavelength``.
        wavelength: a number or (F,).
        dtype: of the result.

    Returns:
        (M, N), or (F, M, N) for F wavelengths.
    """
    sensors, sources = coordinates(positions), coordinates(points, "points")
    r, r0 = ((a - sources).norm(dim=-1) for a in (sensors.unsqueeze(1), sensors.mean(0)))
    if not (r.all() and r0.all()):
        raise ValueError("points must not lie on a sensor, or at the centre of the sensors")
    return (r0 / r * _phases(r0 - r, wavelength)).to(dtype)

"""Directions in narrowband snapshots: the checks, and a batch in chunks."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..._engine.inputs import checks
from ..._engine.inputs.checks import Array, Scalars
from .._geometry.grid import DirectionGrid, checked_angles, default_points, row_count
from .._geometry.sensors import Sensors, aliases, closest_pair
from .._geometry.steering import AliasingWarning, coordinates, real_values
from .._spectrum import Source, Spectrum
from . import constants, covariance
from .dead_sensors import dead_sensors, report_dead
from .likelihood import Field


def bytes_needed(sensors: Sensors, angles_deg: Array | None, snapshots: int, F: int = 1) -> int:
    """Roughly the memory that one problem takes."""
    M, N = len(sensors.places), default_points(sensors) if angles_deg is None else len(angles_deg)
    N *= row_count(sensors) * (1 if sensors.is_line or sensors.is_flat else 2)
    return 16 * F * (M * (12 * N + 40 * M) + 3 * covariance.solver_snapshots(snapshots, M, F) * N)


def checked_count(count: int | None, M: int, snapshots: float = math.inf) -> int | None:
    """As many sources as sensors, or more, show only in a covariance."""
    most = M * (M - 1) // 2 + 1 if snapshots >= M else M - 1
    if count is not None and checks.count("count", count) > most:
        raise ValueError(f"count is {count}, and {M} sensors can tell at most {most} apart here")
    return count


def _snapshots(y: Array, M: int) -> Tensor:
    given = checks.tensor("y", y).detach()
    y = given.unsqueeze(-1) if given.ndim == 1 else given
    if y.ndim < 2 or y.shape[-2] != M or not y.numel():
        hint = ". For a batch of single snapshots, add an axis" * (y.shape[-1:] == (M,))
        raise ValueError(
            f"y must have shape (M,) or (..., M, L) for the {M} sensors of positions, "
            f"got {tuple(given.shape)}{hint}"
        )
    checks.finite("y", given)
    return y.cpu() if y.device.type == "mps" else y  # which has no double precision


def _noise(noise_var: Scalars, batch: torch.Size) -> Tensor:
    """(B, 1)."""
    given = real_values("noise_var", noise_var).detach()
    checks.at_least("noise_var", given, 0)
    if not checks.fits(given.unsqueeze(-1), batch, 1):
        raise ValueError(
            f"noise_var must be a number or broadcast to the batch's shape {tuple(batch)}, "
            f"got shape {tuple(given.shape)}"
        )
    return given.expand(batch).reshape(-1, 1)


def _nested(items: list[Any], shape: torch.Size) -> list[Any]:
    for size in reversed(shape):
        items = [items[i : i + size] for i in range(0, len(items), size)]
    return items[0]


def _covariances(y: Tensor, size: int) -> Tensor:
    """The mean of yyᴴ in each problem, (B, 1, M, M), in double precision."""
    M, L = y.shape[-2:]
    parts = (part.to(torch.complex128) for part in y.reshape(-1, 1, M, L).split(size))
    R = torch.cat([part @ part.mH / L for part in parts])
    if not R.isfinite().all():
        raise ValueError("y is so large that its power overflows; scale it down")
    return R


def locate_named(
    y: Array,
    xyz: Tensor,
    angles_deg: Array | None,
    solver: nn.Module | None,
    count: int | None,
    noise_var: Scalars | None = None,
    names: list[int] | None = None,
) -> Spectrum:
    """``locate``. The ``names`` are the numbers by which a warning calls the sensors."""
    y = _snapshots(y, len(xyz))
    whole = Sensors.at(xyz, 1.0, narrowband=True)
    angles, count = checked_angles(angles_deg, whole), checked_count(count, *y.shape[-2:])
    if aliases(xyz, 1.0):
        warnings.warn(
            f"the closest sensors are {closest_pair(xyz):.3g} wavelengths apart, more "
            "than half, so a source may be an alias of another direction",
            AliasingWarning,
            stacklevel=3,
        )
    batch, L = y.shape[:-2], y.shape[-1]
    known = None if noise_var is None else _noise(noise_var, batch).to(y.device)
    size = max(1, constants.CHUNK_BYTES // bytes_needed(whole, angles, L))
    R = _covariances(y, size)
    k, snapshots = (R.real.new_tensor([value]) for value in (2 * math.pi, L))
    heard = R.diagonal(0, -2, -1).real.sum((1, 2)) > 0
    dead = dead_sensors(R, snapshots, xyz)
    report_dead(dead, xyz, names, stacklevel=3)

    power, beams = R.real.new_zeros(2, len(R), len(angles))
    noise_var, sources = R.real.new_zeros(len(R)), [list[Source]() for _ in range(len(R))]
    for mask in dead[heard].unique(dim=0) if heard.any() else []:
        sensors = Sensors.at(xyz[~mask.cpu()], 1.0, narrowband=True) if mask.any() else whole
        grid = DirectionGrid.over(sensors, angles, R.device)
        field = Field(grid.sensors, k, snapshots)
        for index in (heard & (dead == mask).all(-1)).nonzero()[:, 0].split(size):
            some = R[index][..., ~mask, :][..., ~mask]
            found = covariance.find(
                grid, field, some, solver, count, None if known is None else known[index]
            )
            power[index], noise_var[index] = found.power, found.noise_var
            beams[index] = covariance.delay_and_sum(grid, some, k)
            for b, listed in zip(index.tolist(), found.sources, strict=True):
                sources[b] = listed
    if batch:
        spectrum = Spectrum(
            angles.to(R.device),
            power.view(*batch, -1),
            beams.view(*batch, -1),
            noise_var.view(batch),
            _nested(sources, batch),
        )
    else:
        spectrum = Spectrum(angles, power[0].cpu(), beams[0].cpu(), float(noise_var), sources[0])
    return spectrum._replace(planar=not whole.is_line)


def locate(
    y: Array,
    positions: Array,
    *,
    angles_deg: Array | None = None,
    solver: nn.Module | None = None,
    count: int | None = None,
    noise_var: Scalars | None = None,
) -> Spectrum:
    """The spectrum and the sources in narrowband snapshots.

    Args:
        y: complex snapshots, (M,) or (M, L); or a batch (..., M, L), which is solved as one.
        positions: in wavelengths, (M,) along a line, (M, 2) or (M, 3).
        angles_deg: the grid; by default it follows the array. Only sources on it are listed.
        solver: by default a ``DoLSBL`` whose tau follows the number of snapshots.
        count: the number of sources, if it is known.
        noise_var: the noise's variance at a sensor, if it is known: a number, or one for each
            problem. With one snapshot of a short array, it finds many more sources.

    Returns:
        A ``Spectrum``, whose ``sources`` come strongest first.

    Example:
        >>> from torch_dolsbl.doa import line_array, steering
        >>> y = steering(line_array(12), torch.tensor([30.2]))
        >>> [round(source.angle_deg, 2) for source in locate(y, line_array(12)).sources]
        [30.2]
    """
    return locate_named(y, coordinates(positions).detach(), angles_deg, solver, count, noise_var)

"""Spectra and sources."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._backends.dense import Dense
from .._engine import checks
from .._engine.checks import Array
from .._math.dictionary import Dictionary
from .._math.linalg import row_energy
from .._solvers.fixed import DoLSBL
from . import _geometry as geometry
from . import _sources as sources
from . import _stft as stft
from ._geometry import AliasingWarning
from ._sources import Source

_MOST_SNAPSHOTS = 1024
"""Over all frequencies. With more, the solver would fit the errors of the array's model."""


class Spectrum(NamedTuple):
    """Power by direction. The tensors are on the CPU, with one entry for each grid point."""

    angles_deg: Tensor
    power: Tensor
    """The power that arrives at a sensor from each grid point."""
    delay_and_sum: Tensor
    """The conventional beamformer's power, on the same scale."""
    noise_var: float
    """The power at a sensor that comes from no direction."""
    sources: list[Source]
    """Strongest first."""


class _Observation(NamedTuple):
    covariance: Tensor
    """The mean of yyᴴ at each frequency: (F, M, M)."""
    snapshots: int
    wavelengths: Tensor
    redundancy: float


def default_solver(snapshots: int, bands: int) -> DoLSBL:
    """The likelihood's random ripple grows as √L, so the priors must too.

    TV holds an extended source together, and the hyperprior keeps noise out of the spectrum.
    Neighbouring steering vectors are nearly equal, so γ settles slowly and needs a tight ``tol``.
    """
    root = math.sqrt(snapshots * bands)
    tau = min(0.35 * root, 3 * math.sqrt(bands))  # more would flatten a weak point source
    a0 = max(0.0, 0.15 * root - 1)
    # ADMM rings unless rho keeps up with the likelihood's curvature, which grows as L.
    rho = 0.035 * root**2 if root > 12 else None
    tol = min(0.01, 0.06 / root)
    return DoLSBL(tau, a0=a0, rho=rho, tol=tol, max_iter=2000, wideband=bands > 1)


def _grid(angles_deg: Array | None, xy: Tensor, wavelengths: Tensor) -> Tensor:
    if angles_deg is None:
        return geometry.default_grid(xy, float(wavelengths.min()), float(wavelengths.max()))
    angles = geometry.real_values("angles_deg", angles_deg)
    if angles.ndim != 1 or len(angles) < 2 or (angles.diff() <= 0).any():
        raise ValueError("angles_deg must be a vector of at least 2 increasing angles")
    return angles


def _spectrum(
    seen: _Observation, xy: Tensor, angles_deg: Array | None, solver: nn.Module | None
) -> Spectrum:
    angles = _grid(angles_deg, xy, seen.wavelengths)
    level = seen.covariance.diagonal(0, -2, -1).real.mean(-1, keepdim=True)
    heard = level[:, 0] > 0
    if not heard.any():
        return Spectrum(angles, torch.zeros_like(angles), torch.zeros_like(angles), 0.0, [])
    H = geometry.steering(xy, angles, seen.wavelengths[heard], torch.complex128)
    level, (F, M, _) = level[heard], H.shape
    values, vectors = torch.linalg.eigh(seen.covariance[heard] / level.unsqueeze(-1))
    root = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2))[..., -min(M, seen.snapshots) :]

    # The variances depend on the snapshots only through their covariance and their number.
    L = min(seen.snapshots, max(M, _MOST_SNAPSHOTS // F))
    y = nn.functional.pad(root * math.sqrt(L), (0, L - root.shape[-1]))
    if solver is None:
        solver = default_solver(L, F)
    elif F > 1 and not getattr(solver, "wideband", False):
        raise ValueError("several frequencies need a solver that shares γ: DoLSBL(wideband=True)")
    with torch.no_grad():
        result = solver(y, H)
    gamma = row_energy(result.x) / L + result.x_var
    power = (gamma * level).sum(0)

    circular = bool(angles[-1] + 1.5 * (angles[-1] - angles[-2]) > angles[0] + 360)
    hills = sources.candidates(power, circular)
    dictionary = Dictionary.of(H.mH.resolve_conj().contiguous(), table=False)
    model = Dense(root.mH * math.sqrt(seen.snapshots), dictionary, seen.snapshots)
    count = sources.significant(hills, model, gamma, seen.redundancy)
    return Spectrum(
        angles,
        power,
        (row_energy(H.mH @ root) * level).sum(0) / M**2,
        float(result.noise_var @ level[:, 0]),
        [sources.describe(hill, power, angles) for hill in hills[:count]],
    )


def memory_needed(
    positions: Array,
    angles_deg: Array | None,
    *,
    rate: float = 0.0,
    band: tuple[float, float] = (0.0, 1.0),
    speed: float = 1.0,
) -> int:
    """Roughly the bytes that ``locate`` needs, or with a ``rate`` ``locate_wideband``."""
    xy = geometry.plane(positions)
    M, F = len(xy), 1
    if rate:
        stft.check_band(band, rate)
        frame = stft.frame_length(rate, band, geometry.aperture(xy) / speed)
        F += int(frame * (band[1] - band[0]) / rate)
    N = geometry.default_points(xy, speed / band[1]) if angles_deg is None else len(angles_deg)
    return 16 * (F * M * (16 * N + 8 * M) + 4 * _MOST_SNAPSHOTS * N)


def _signals(name: str, value: Array, xy: Tensor, layout: str) -> Tensor:
    signals = checks.tensor(name, value).detach()
    if signals.ndim != 2 or len(signals) != len(xy) or not signals.numel():
        raise ValueError(
            f"{name} must have shape {layout} for the {len(xy)} sensors of positions, "
            f"got {tuple(signals.shape)}"
        )
    checks.finite(name, signals)
    return signals


def locate(
    y: Array, positions: Array, *, angles_deg: Array | None = None, solver: nn.Module | None = None
) -> Spectrum:
    """The spectrum and the sources in narrowband snapshots.

    Args:
        y: complex snapshots, (M, L) or (M,).
        positions: in wavelengths, (M,) along a line or (M, 2) in the plane.
        angles_deg: the grid; by default it follows the array.
        solver: by default a ``DoLSBL`` whose tau follows the number of snapshots.

    Example:
        >>> from torch_dolsbl.doa import line_array, steering
        >>> y = steering(line_array(12), torch.tensor([30.0]))
        >>> [round(source.angle_deg) for source in locate(y, line_array(12)).sources]
        [30]
    """
    xy, y = geometry.plane(positions), checks.tensor("y", y)
    y = _signals("y", y.unsqueeze(-1) if y.ndim == 1 else y, xy, "(M,) or (M, L)")
    if geometry.aliases(xy, 1.0):
        warnings.warn(
            f"the closest sensors are {geometry.closest_pair(xy):.3g} wavelengths apart, more "
            "than half, so a source may be an alias of another direction",
            AliasingWarning,
            stacklevel=2,
        )
    y = y.to("cpu", torch.complex128)
    covariance = (y @ y.mH / y.shape[1]).unsqueeze(0)
    seen = _Observation(covariance, y.shape[1], torch.ones(1, dtype=torch.float64), 1.0)
    return _spectrum(seen, xy, angles_deg, solver)


def locate_wideband(
    audio: Array,
    positions: Array,
    *,
    rate: float,
    band: tuple[float, float],
    speed: float = 343.0,
    angles_deg: Array | None = None,
    solver: nn.Module | None = None,
) -> Spectrum:
    """The spectrum and the sources in a recording, whose frequencies in ``band`` share one γ.

    Args:
        audio: real samples, (M, samples).
        positions: in metres, (M,) along a line or (M, 2) in the plane.
        rate: samples a second.
        band: the lowest and the highest frequency to use, in Hz.
        speed: of the waves, in m/s.
        angles_deg: the grid; by default it follows the array.
        solver: a ``DoLSBL(wideband=True)``; by default its tau follows the number of frames.
    """
    xy = geometry.plane(positions)
    audio = _signals("audio", audio, xy, "(M, samples)")
    rate, speed = (
        checks.number("rate", rate, strict=True),
        checks.number("speed", speed, strict=True),
    )
    if audio.is_complex():
        raise ValueError("audio must be real; complex snapshots go to locate")
    stft.check_band(band, rate)
    if geometry.aliases(xy, speed / band[1]):
        warnings.warn(
            f"the band reaches {band[1]:g} Hz, past the array's aliasing limit of "
            f"{speed / (2 * geometry.closest_pair(xy)):.0f} Hz",
            AliasingWarning,
            stacklevel=2,
        )
    frame = stft.frame_length(rate, band, geometry.aperture(xy) / speed)
    if audio.shape[1] < frame // 2:
        raise ValueError(
            f"audio has {audio.shape[1]} samples, and this band and array need {frame // 2}"
        )
    frequencies, covariance, frames = stft.covariances(audio, rate, band, frame)
    seen = _Observation(covariance, frames, speed / frequencies, stft.REDUNDANCY)
    return _spectrum(seen, xy, angles_deg, solver)

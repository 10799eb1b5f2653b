"""From the noise of the rows that were solved with to that of the caller's sensors."""

from collections.abc import Sequence

import torch
from torch.nn.functional import pad

from .._engine.inputs.parts import Original
from .._engine.outcome import Outcome
from .._engine.posing.chunks import Chunk
from .._posterior.products import Products


def padded(outcome: Outcome, M: int) -> Outcome:
    """With ``sensor_noise`` filled up to M entries, so that problems that have dropped different
    rows fit one batch. ``for_all_rows`` puts its entries in their places."""
    lam = outcome.details.sensor_noise
    if lam.shape[-1] == M:
        return outcome
    details = outcome.details._replace(sensor_noise=pad(lam, (0, M - lam.shape[-1])))
    return outcome._replace(details=details)


def for_all_rows(outcome: Outcome, reduced: Sequence[Chunk]) -> Outcome:
    """With the noise of the rows that were dropped: their copy's, or else the common level."""
    if not reduced:
        return outcome
    lam, level = outcome.details.sensor_noise, outcome.result.noise_var.reshape(-1, 1)
    flat = lam.reshape(-1, lam.shape[-1])
    origin = torch.arange(flat.shape[1], device=flat.device).repeat(len(flat), 1)
    for chunk in reduced:
        assert chunk.origin is not None
        origin[chunk.where] = chunk.origin
    placed = torch.cat([level, flat], -1).gather(1, origin + 1).view_as(lam)
    return outcome._replace(details=outcome.details._replace(sensor_noise=placed))


def for_the_caller(
    outcome: Outcome, original: Original | None, stacked: bool, with_coefficients: bool
) -> Outcome:
    """Undo the stacking of real and imaginary parts, and the whitening of the ``original``."""
    lam, coefficients = outcome.details.sensor_noise.unflatten(-1, (1 + stacked, -1)).mean(-2), None
    if original is not None:
        (y, H, known, T, _), level = original, outcome.result.noise_var.unsqueeze(-1)
        shape, level, lam = lam.shape[:-1], level.flatten(0, -2), lam.flatten(0, -2)
        lam = level.expand(y.shape[:2]).scatter(1, T.sensors.expand_as(lam), lam)
        if with_coefficients and known.covariates is not None:
            x = outcome.result.x.flatten(0, -3).to(y.dtype)
            residual = y - (H.times(x) if isinstance(H, Products) else H @ x)
            noise_ratio = (lam / level).detach().nan_to_num(1.0, 1.0).clamp_min(1)
            coefficients = T.coefficients(residual, noise_ratio).to(y.dtype).unflatten(0, shape)
        lam = (lam * known.variances.to(lam.dtype)).unflatten(0, shape)
    details = outcome.details._replace(sensor_noise=lam, coefficients=coefficients)
    return outcome._replace(details=details)

"""The last checks of the x that is returned, whichever way it was found."""

import torch
from torch import Tensor

from .._engine.inputs.batch import Batch
from .._linalg.tensors import abs2
from . import constants as c
from .advice import Failure
from .ep.diagnostics import error_exceeds_x
from .found import Found


@torch.no_grad()
def residual(batch: Batch, x: Tensor) -> Tensor:
    """The power of Y − Hx at each sensor."""
    # Transposed, a batch that shares H is one matrix product.
    H = batch.operator
    fitted = (x.mT.contiguous() @ batch.H.mT).mT if H is None else H.times(x)
    return abs2(batch.y - fitted).mean(-1)


@torch.no_grad()
def claimed_residual(batch: Batch, found: Found) -> Tensor:
    """What the answer says that this is: the noise, the error of H, and rounding."""
    power = abs2(batch.y).mean((-2, -1)).unsqueeze(-1)
    rest = (found.kappa.unsqueeze(-1) + 100 * torch.finfo(power.dtype).eps) * power
    return found.sensor_noise + rest * found.noise_ratio.nan_to_num(1.0, 1.0)


def judged(batch: Batch, found: Found, *, nonnegative: bool) -> Found:
    """``found``, with a status for each answer that cannot be relied on."""
    (M, L), active = batch.y.shape[-2:], found.support.sum(-1)
    left, power = residual(batch, found.x), abs2(batch.y.detach()).mean(-1)
    unfit = (left / claimed_residual(batch, found)).mean(-1) > c.UNFIT
    found = found.flagged(unfit & found.converged, Failure.UNFIT)

    # An x that explains little says that Y is noise, and has no size to compare its errors with.
    weight = found.noise_ratio.nan_to_num(1.0, 1.0).reciprocal()
    sized = (left * weight).sum(-1) < (1 - c.EXPLAINED) * (power * weight).sum(-1)
    # Of more rows than sensors, found from many snapshots, only the support can be asked.
    sized = sized & ((active <= M) | (L <= M))
    # The variances do not know the bound at zero, which is what determines a smooth spectrum.
    wide = error_exceeds_x(found.diagnostics) & sized & (not nonnegative)
    found = found.flagged(wide & found.converged, Failure.UNDETERMINED)
    if batch.noise_var is not None or M < c.BULK:
        return found
    collapsed = found.noise_var < c.COLLAPSED * power.mean(-1)
    collapsed = collapsed & (found.diagnostics.noise_dimensions < c.NO_NOISE_LEFT * M)
    if batch.H.shape[-1] > M:  # a smooth x without noise is recovered, and keeps its error bars
        collapsed = collapsed & (found.diagnostics.error < c.COLLAPSED)
    return found.flagged(collapsed & (active > c.NOT_SPARSE * M), Failure.NOT_SPARSE)

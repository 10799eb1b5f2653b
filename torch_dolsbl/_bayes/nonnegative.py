"""The non-negative x that is nearest to EP's, in the metric of its posterior.

The prior has nearly all its weight above zero, but where columns are nearly parallel EP's mean x̂
still has negative entries, which cancel others in Hx̂. Setting them to zero would spoil the fit. So
x is the mode of EP's Gaussian within x ≥ 0:

    minimize ‖H(x − x̂)‖²/λ + Σₙ |xₙ − x̂ₙ|²/γₙ

by accelerated projected gradients (Beck and Teboulle 2009), which need only H's products.
"""

import torch
from torch import Tensor

from .._engine.inputs.batch import Batch
from .._linalg.tensors import abs2, scale_rows
from . import constants as c
from .advice import Failure
from .found import Found
from .verdict import claimed_residual

_CHECK_EVERY = 25


def _energy(a: Tensor) -> Tensor:
    return abs2(a).sum((-2, -1), keepdim=True)


@torch.no_grad()
def _correction(batch: Batch, found: Found) -> Tensor:
    """What takes the clipped x to the mode, as far as is needed to fit Y as x̂ does."""
    H, weight = batch.operator, claimed_residual(batch, found).clamp_min(1e-30).rsqrt()
    deviation = found.power.sqrt().nan_to_num(0.0)

    def forward(z: Tensor) -> Tensor:
        x = scale_rows(z, deviation)
        return scale_rows(batch.H @ x if H is None else H.times(x), weight)

    def backward(r: Tensor) -> Tensor:
        r = scale_rows(r, weight)
        return scale_rows(batch.H.mT @ r if H is None else H.adjoint_times(r), deviation)

    # In z = (x − x̂)/√γ, the cost is ‖Az‖² + ‖z‖².
    least = scale_rows(-found.x, 1 / deviation).nan_to_num(0.0, 0.0, 0.0)
    clipped, allowed = least.clamp_min(0), c.SPOILED * batch.y.shape[-2:].numel()
    spoiled = _energy(forward(clipped)) > allowed
    if not spoiled.any():
        return torch.zeros_like(clipped)
    top = clipped
    for _ in range(10):  # the power method
        top = backward(forward(top / _energy(top).sqrt().clamp_min(1e-30)))
    step, z, ahead = 1 / (1.2 * _energy(top).sqrt() + 1), clipped, clipped
    for k in range(c.PROJECTION_STEPS):
        new = torch.maximum(ahead - step * (backward(forward(ahead)) + ahead), least)
        new = new.where(spoiled, z)
        z, ahead = new, new + (new - z) * (k / (k + 3))
        if (k + 1) % _CHECK_EVERY == 0:
            spoiled = spoiled & (_energy(forward(z)) > allowed)
            if not spoiled.any():
                break
    return scale_rows(z - clipped, deviation)


def projected(batch: Batch, found: Found, *, may_read: bool) -> Found:
    """With x ≥ 0, and a status where Y insists on negative entries. The gradient is the clip's."""
    x = found.x.clamp_min(0)
    if may_read:
        x = (x + _correction(batch, found)).clamp_min(0)
    new = found._replace(x=x, support=found.support & (x > 0).any(-1))
    return new.flagged(found.below_zero, Failure.NEGATIVE.value)

"""The paper's surrogate, as a function of w = (z, β)."""

import torch
from torch import Tensor

from .posterior import Model, Posterior


def energies(posterior: Posterior, b0: float) -> Tensor:
    """The coefficients of e^(−w) in the surrogate: ‖θₙ‖² + b₀, then ‖Y − HΘ‖² + b₀."""
    return torch.cat([posterior.gamma * posterior.fit, posterior.residual], -1) + b0


def surrogate(model: Model, posterior: Posterior, energy: Tensor, a: float) -> Tensor:
    """g(z, β | Θ) without its TV term, at the point of ``posterior``, for the Θ of ``energy``.

    With the point's own ``energies`` this is the cost itself, again without TV.
    """
    w = torch.cat([posterior.gamma, posterior.lam], -1).log()
    pivots = posterior.whitener.diagonal(0, -2, -1).real
    log_det = model.spare_rows * w[..., -1] - 2 * pivots.log().sum(-1)
    return model.snapshots * log_det + (energy * (-w).exp() + a * w).sum(-1)

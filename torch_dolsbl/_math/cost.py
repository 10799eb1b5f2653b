"""The paper's cost and its surrogate, as functions of w = (z, β)."""

import torch
from torch import Tensor

from .posterior import Model, Posterior


def _log_det(model: Model, posterior: Posterior) -> Tensor:
    pivots = posterior.whitener.diagonal(0, -2, -1).real
    return model.spare_rows * posterior.lam.squeeze(-1).log() - 2 * pivots.log().sum(-1)


def misfit(model: Model, posterior: Posterior) -> Tensor:
    """L log|Σ| + tr(YᴴΣ⁻¹Y): the negative log-likelihood of complex Y, and twice that of real Y."""
    quadratic = posterior.fit.sum(-1) + (posterior.residual / posterior.lam).squeeze(-1)
    return model.snapshots * _log_det(model, posterior) + quadratic


def energies(posterior: Posterior, b0: float) -> Tensor:
    """The coefficients of e^(−w) in the surrogate: ‖θₙ‖² + b₀, then ‖Y − HΘ‖² + b₀."""
    return torch.cat([posterior.gamma * posterior.fit, posterior.residual], -1) + b0


def surrogate(model: Model, posterior: Posterior, energy: Tensor, a: float) -> Tensor:
    """g(z, β | Θ) without its TV term, at the point of ``posterior``, for the Θ of ``energy``.

    With the point's own ``energies`` this is the cost itself, again without TV.
    """
    w = torch.cat([posterior.gamma, posterior.lam], -1).log()
    return model.snapshots * _log_det(model, posterior) + (energy * (-w).exp() + a * w).sum(-1)

"""What a method asks of a ``Model``, and what it gets back.

With Σ = diag(λ) + H diag(γ) Hᴴ, the Gaussian posterior of X has the mean μ + diag(γ) U for
U = HᴴΣ⁻¹(Y − Hμ), and row n has the variance γₙ(1 − γₙqₙ) for qₙ = hₙᴴΣ⁻¹hₙ. For μ = 0
and one λ this is the posterior of He and Joseph (2026).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .constants import FLOOR_MARGIN


class Prior(NamedTuple):
    """Independent Gaussians for the rows of X, and for the noise."""

    gamma: Tensor
    """(B, N)."""
    lam: Tensor
    """(B, G), for G groups of sensors: one for all, one for each, or one for each frequency."""
    mean: Tensor | None = None
    """μᵀ, (B, L, N), or zero."""


class Posterior(NamedTuple):
    """All that a step needs."""

    gamma: Tensor
    lam: Tensor
    """The λ that Σ was built with: the one asked for, or the least that the dtype resolves."""
    Ut: Tensor
    """Uᵀ: (B, L, N)."""
    fit: Tensor
    """γₙ‖uₙ‖², which without a prior mean is ‖θₙ‖² / γₙ."""
    share: Tensor
    """γₙqₙ: how far the data determine row n, from 0 to 1."""
    Vt: Tensor
    """Vᵀ for V = Σ⁻¹(Y − Hμ): (B, L, M)."""
    residual: Tensor
    """‖Y − HΘ‖² = λ²‖V‖² over each group of sensors: (B, G)."""
    noise_share: Tensor
    """λ tr Σ⁻¹ over each group of sensors: the dimensions left to the noise."""
    whitener: Tensor | None
    """The triangular T with Σ⁻¹ = TTᴴ, if Σ was factored."""
    failed: Tensor
    """Positive where Σ had no factor, negative where the budget or the room ran out: (B,)."""
    log_det: Tensor | None = None
    """log|Σ|, (B,), where it is known and there is no ``whitener`` to give it."""

    def misfit(self, snapshots: int, log_det: Tensor | None) -> Tensor:
        """That of ``Model``."""
        assert log_det is not None
        return snapshots * log_det + self.fit.sum(-1) + (self.residual / self.lam).sum(-1)


def noise_floor(gamma: Tensor, rows: int) -> Tensor:
    """The least λ at which rounding leaves Σ positive definite and q accurate to about 1%."""
    eps = torch.finfo(gamma.dtype).eps
    margin = FLOOR_MARGIN * max(2.0, math.sqrt(gamma.shape[-1] / rows))
    return (torch.linalg.vector_norm(gamma, dim=-1, keepdim=True) * (margin * eps)).clamp_min(eps)


def movement(z_step: Tensor, lam_step: Tensor, posterior: Posterior) -> Tensor:
    """The largest step in log γ or log λ, as far as the data see it: (B,)."""
    bands = posterior.lam.shape[-1]
    share = posterior.share if bands == 1 else posterior.share / bands
    noise = posterior.noise_share.clamp_max(1) * lam_step / posterior.lam
    return torch.cat([share * z_step, noise], -1).abs().amax(-1)

"""The Gaussian posterior of X given γ and λ, from one factorization of Σ = λI + H diag(γ) Hᴴ.

Tensors have one batch axis, then a frequency axis if the problem is wideband. γ has length one
along the frequency axis, so the same expressions serve both. A dictionary that the whole batch
shares has no batch axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .dictionary import Dictionary
from .linalg import matrix_energy


class Model(NamedTuple):
    """Y = HX + N, in no more rows and columns than the likelihood needs."""

    Yh: Tensor
    """Yᴴ, or any matrix with the same YYᴴ: (B, at most L, M)."""
    H: Dictionary
    snapshots: int
    """L."""
    spare_rows: int = 0
    """Rows of a tall problem that were rotated out of H's range and dropped."""
    spare_energy: Tensor | None = None
    """The energy of Y in those rows: (B, 1)."""


class Posterior(NamedTuple):
    """All that a step needs. Θ = diag(γ) U is the posterior mean."""

    gamma: Tensor
    lam: Tensor
    """The λ that Σ was built with: the one asked for, or the least that the dtype resolves."""
    Ut: Tensor
    """Uᵀ for U = HᴴΣ⁻¹Y: (B, L, N)."""
    fit: Tensor
    """‖θₙ‖² / γₙ."""
    share: Tensor
    """γₙqₙ for qₙ = hₙᴴΣ⁻¹hₙ: how far the data determine row n, from 0 to 1."""
    residual: Tensor
    """‖Y − HΘ‖² = λ²‖Σ⁻¹Y‖²."""
    noise_share: Tensor
    """λ tr Σ⁻¹: the dimensions left to the noise."""
    whitener: Tensor
    """The triangular T with Σ⁻¹ = TTᴴ."""
    failed: Tensor
    """Nonzero where Σ could not be factored."""


def noise_floor(gamma: Tensor, rows: int) -> Tensor:
    """The least λ at which rounding leaves Σ positive definite and q accurate to about 1%."""
    eps = torch.finfo(gamma.dtype).eps
    margin = 12 * max(2.0, math.sqrt(gamma.shape[-1] / rows))
    return (torch.linalg.vector_norm(gamma, dim=-1, keepdim=True) * (margin * eps)).clamp_min(eps)


def infer(model: Model, gamma: Tensor, lam: Tensor, *, accurate: bool = False) -> Posterior:
    """The posterior for variances ``gamma`` (B, N) and noise variance ``lam`` (B, 1).

    ``accurate`` takes q without the table, as 1 − γq needs, which cancels at high SNR.
    """
    H = model.H
    lam = torch.maximum(lam, noise_floor(gamma, H.Hh.shape[-1]))
    sigma = H.covariance(gamma)
    sigma.diagonal(0, -2, -1).add_(lam)
    factor, failed = torch.linalg.cholesky_ex(sigma, upper=True)
    whitener = torch.linalg.solve_triangular(factor, H.eye, upper=True, left=False)

    # Two triangular products keep the rounding error of Σ⁻¹Y out of the signal's subspace.
    Vt = (model.Yh @ whitener).conj_physical() @ whitener.mT
    Ut = Vt @ H.Hh.mT
    residual = lam * lam * matrix_energy(Vt)
    noise_share = lam * matrix_energy(whitener)
    if model.spare_energy is not None:
        residual, noise_share = residual + model.spare_energy, noise_share + model.spare_rows
    fit = gamma * torch.linalg.vecdot(Ut, Ut, dim=-2).real
    share = gamma * H.quadratic_forms(whitener, accurate)
    return Posterior(gamma, lam, Ut, fit, share, residual, noise_share, whitener, failed)

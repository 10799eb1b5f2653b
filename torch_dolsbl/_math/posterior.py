"""The Gaussian posterior of X given γ and λ, from one factorization of Σ = λI + H diag(γ) Hᴴ.

Tensors have one batch axis, then a frequency axis if the problem is wideband. γ has length one
along the frequency axis, so the same expressions serve both. A dictionary that the whole batch
shares has no batch axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import abs2, row_energy, scale_rows


class Model(NamedTuple):
    """Y = HX + N, in no more rows and columns than the likelihood needs."""

    Yh: Tensor
    """Yᴴ, or any matrix with the same YYᴴ: (B, at most L, M)."""
    Hh: Tensor
    """Hᴴ: (N, M) or (B, N, M)."""
    snapshots: int
    """L."""
    table: Tensor | None = None
    """``outer_products(Hh)``, where that pays."""
    spare_rows: int = 0
    """Rows of a tall problem that were rotated out of H's range and dropped."""
    spare_energy: Tensor | None = None
    """The energy of Y in those rows: (B, 1)."""


class Posterior(NamedTuple):
    """All that a step needs. Θ = diag(γ) U is the posterior mean."""

    gamma: Tensor
    lam: Tensor
    """The λ that Σ was built with: the one asked for, or the least that the dtype resolves."""
    Uh: Tensor
    """Uᴴ for U = HᴴΣ⁻¹Y: (B, L, N)."""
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


def outer_products(Hh: Tensor) -> Tensor:
    """Each hₙhₙᴴ as M² real numbers. With it Σ and q are one real GEMM each for a whole batch."""
    if not Hh.is_complex():
        return (Hh.unsqueeze(-1) * Hh.unsqueeze(-2)).flatten(-2)
    # Real plus imaginary part of conj(a) aᵀ, as a product of rank two.
    re, im = Hh.real, Hh.imag
    return (torch.stack([re - im, re + im], -1) @ torch.stack([re, im], -2)).flatten(-2)


def _signal_covariance(model: Model, gamma: Tensor) -> Tensor:
    Hh = model.Hh
    if model.table is None:
        return Hh.mH @ scale_rows(Hh, gamma)
    packed = (gamma @ model.table).unflatten(-1, (Hh.shape[-1], -1))
    # A Hermitian matrix has a symmetric real part and an antisymmetric imaginary part.
    return torch.complex(packed.mT, packed) * (0.5 - 0.5j) if Hh.is_complex() else packed


def _quadratic_forms(model: Model, whitener: Tensor) -> Tensor:
    if model.table is None:
        return row_energy(model.Hh @ whitener)
    inverse = whitener @ whitener.mH
    packed = inverse.real + inverse.imag if inverse.is_complex() else inverse
    return (packed.flatten(-2) @ model.table.mT).clamp_min(0)


def noise_floor(gamma: Tensor, rows: int) -> Tensor:
    """The least λ at which rounding leaves Σ positive definite and q accurate to about 1%."""
    eps = torch.finfo(gamma.dtype).eps
    margin = 12 * max(2.0, math.sqrt(gamma.shape[-1] / rows))
    return (torch.linalg.vector_norm(gamma, dim=-1, keepdim=True) * (margin * eps)).clamp_min(eps)


def infer(model: Model, gamma: Tensor, lam: Tensor) -> Posterior:
    """The posterior for variances ``gamma`` (B, N) and noise variance ``lam`` (B, 1)."""
    rows = model.Hh.shape[-1]
    lam = torch.maximum(lam, noise_floor(gamma, rows))
    sigma = _signal_covariance(model, gamma)
    sigma.diagonal(0, -2, -1).add_(lam)
    factor, failed = torch.linalg.cholesky_ex(sigma)
    eye = torch.eye(rows, dtype=sigma.dtype, device=sigma.device)
    whitener = torch.linalg.solve_triangular(factor.mH, eye, upper=True)

    # Two triangular products keep the rounding error of Σ⁻¹Y out of the signal's subspace.
    Vh = model.Yh @ whitener @ whitener.mH
    Uh = Vh @ model.Hh.mH
    residual = lam * lam * row_energy(Vh.flatten(-2)).unsqueeze(-1)
    noise_share = lam * row_energy(whitener.mT.flatten(-2)).unsqueeze(-1)
    if model.spare_energy is not None:
        residual, noise_share = residual + model.spare_energy, noise_share + model.spare_rows
    fit = gamma * abs2(Uh).sum(-2)
    share = gamma * _quadratic_forms(model, whitener)
    return Posterior(gamma, lam, Uh, fit, share, residual, noise_share, whitener, failed)

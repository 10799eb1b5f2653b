"""Σ⁻¹ where all but K of the rows share one variance γ₀, and all but a few sensors one λ₀.

A sensor is a column of I, so let F hold the chosen columns of [H I], each times the root of the
variance d that it has beyond the shared one. In the eigenvectors of HHᴴ, W = (λ₀I + γ₀HHᴴ)⁻¹ is
diagonal, and Woodbury's identity leaves a K × K system:

    Σ⁻¹ = W − WF C⁻¹ FᴴW        C = I + FᴴWF        dₖqₖ = 1 − (C⁻¹)ₖₖ

The other rows share what these leave of tr(Σ⁻¹HHᴴ) as their q, and the other sensors what they
leave of tr Σ⁻¹. With K = 0 it is the linear step of vector approximate message
passing (Rangan, Schniter and Fletcher, arXiv:1610.03082), and with K = N it is exact.
"""

import torch
from torch import Tensor

from .._linalg.tensors import row_energy
from .constants import LEAST_IDLE
from .spectral import Chosen


class Woodbury:
    """Σ⁻¹ of each problem, for γ₀ and λ₀ of shape (B, 1). Without ``F``, K is 0.

    ``values`` are the M eigenvalues of HHᴴ, or one if they are equal.
    """

    def __init__(
        self, values: Tensor, M: int, gamma: Tensor, lam: Tensor, F: Chosen | None = None
    ) -> None:
        signal = gamma * values
        self.F, self.weight = F, 1 / (lam + signal)
        # Only the smaller of two traces is computed, which the other would lose to rounding.
        rows_less = (signal * self.weight).mean(-1, keepdim=True) < 0.5
        part = torch.where(rows_less, signal, lam) * self.weight
        less, self.taken = M * part.mean(-1, keepdim=True), gamma[:, :0]
        if F is not None:
            eye = torch.eye(F.right.shape[-2], dtype=F.right.dtype, device=F.right.device)
            factor, self.failed = torch.linalg.cholesky_ex(F.gram(self.weight) + eye, upper=True)
            self.T = T = torch.linalg.solve_triangular(factor, eye, upper=True, left=False)
            self.taken = 1 - row_energy(T)  # dq: (B, K)
            if len(values) == 1:
                less = less - part * self.taken.sum(-1, keepdim=True)
            else:
                both = torch.linalg.vecdot(T, F.gram(part * self.weight) @ T)
                less = less - both.real.sum(-1, keepdim=True)
        # γ₀ tr(Σ⁻¹HHᴴ) and λ₀ tr Σ⁻¹. With the sum of dq they add up to tr(Σ⁻¹Σ) = M.
        more = M - self.taken.sum(-1, keepdim=True) - less
        self.of_rows, self.of_sensors = less.where(rows_less, more), more.where(rows_less, less)

    def log_det(self, M: int) -> Tensor:
        """log|Σ| = log|C| − log|W|: (B,)."""
        pivots = self.T.diagonal(0, -2, -1).real
        return -M * self.weight.log().mean(-1) - 2 * pivots.log().sum(-1)

    def q(self, others: Chosen) -> Tensor:
        """hᴴΣ⁻¹h of columns that are not in F."""
        whole = others.energy(self.weight)
        taken = row_energy(others.gram(self.weight, self.F) @ self.T)
        return torch.maximum(whole - taken, LEAST_IDLE * whole)

    def solve(self, Rt: Tensor) -> tuple[Tensor, Tensor]:
        """V = Σ⁻¹R, and FᴴV without the cancellation that is in V. Vectors are in rows."""
        weight = self.weight.unsqueeze(1)
        Vt = Rt * weight
        if self.F is None:
            return Vt, Vt[..., :0]
        # Two triangular products keep the rounding error out of the signal's subspace.
        Zt = self.F.adjoint(Vt) @ self.T.conj() @ self.T.mT
        return (Rt - self.F.forward(Zt)) * weight, Zt

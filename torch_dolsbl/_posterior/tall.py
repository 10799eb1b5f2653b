"""The posterior for a matrix with M > N whose sensors differ in their noise.

Such rows cannot be rotated away, so this factors the N×N matrix I + G in Σ's place, for
G = AᴴA and A = diag(λ)^(−½) H diag(γ)^½.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import abs2, column_energy, overlap, row_energy, scale_rows
from .gaussian import Posterior, Prior, noise_floor


class Tall(NamedTuple):
    """A ``Model``."""

    Yh: Tensor
    Hh: Tensor
    snapshots: int

    @property
    def name(self) -> str:
        return "tall"

    @property
    def shape(self) -> tuple[int, int]:
        return self.Hh.shape[-1], self.Hh.shape[-2]

    @property
    def column_energy(self) -> Tensor:
        return row_energy(self.Hh)

    @property
    def variances(self) -> tuple[int, int]:
        return self.shape[1], self.shape[0]

    def peaks(self) -> Tensor:
        return abs2(self.Hh.detach()).amax(-2)

    def overlap(self, lag: int) -> Tensor:
        return overlap(self.Hh, lag)

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        gamma, N = prior.gamma, self.shape[1]
        lam = torch.maximum(prior.lam, noise_floor(gamma, N))
        root, weight = gamma.sqrt(), lam.rsqrt().unsqueeze(-2)
        Ah = scale_rows(self.Hh, root) * weight
        gram, eye = Ah @ Ah.mH, torch.eye(N, dtype=Ah.dtype, device=Ah.device)
        factor, failed = torch.linalg.cholesky_ex(gram + eye, upper=True)
        T = torch.linalg.solve_triangular(factor, eye, upper=True, left=False)

        Rh = weight * (self.Yh if prior.mean is None else self.Yh - prior.mean.conj() @ self.Hh)
        Wh = Rh @ Ah.mH @ T @ T.mH
        Ut = Wh.conj_physical() / root.unsqueeze(-2)
        Vt = (Rh - Wh @ Ah).conj_physical() * weight
        # The diagonals of (I + G)⁻¹ and (I + G)⁻¹G add to one. The smaller is the exact one.
        left = row_energy(T)
        share = torch.where(left < 0.5, 1 - left, torch.linalg.vecdot(T, gram @ T).real)
        # Where G is large, rounding can take it below its bound Gₙₙ/(1 + tr G), and below zero.
        own = gram.diagonal(0, -2, -1).real
        share = torch.maximum(share, own / (1 + own.sum(-1, keepdim=True)))
        residual = lam * lam * column_energy(Vt)
        noise_share = (1 - column_energy(T.mH @ Ah)).clamp_min(torch.finfo(lam.dtype).eps)
        residual, noise_share = (a.sum_to_size(lam.shape) for a in (residual, noise_share))
        fit = column_energy(Wh)
        return Posterior(gamma, lam, Ut, fit, share, Vt, residual, noise_share, None, failed)

    def misfit(self, posterior: Posterior) -> Tensor:
        raise NotImplementedError("a method that needs the likelihood takes the noise as white")

    def take(self, index: Tensor) -> "Tall":
        return self._replace(Yh=self.Yh[index], Hh=self.Hh[index] if self.Hh.ndim == 3 else self.Hh)

    def observing(self, Yh: Tensor, snapshots: int) -> "Tall":
        return self._replace(Yh=Yh, snapshots=snapshots)

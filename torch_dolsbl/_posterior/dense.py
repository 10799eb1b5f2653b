"""The posterior for a matrix H, from one factorization of Σ."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.packed import PackedDictionary
from .._linalg.tensors import abs2, column_energy, matrix_energy, overlap, row_energy
from .gaussian import Posterior, Prior, noise_floor


class Dense(NamedTuple):
    """A ``Model``. A dictionary that the whole batch shares has no batch axis."""

    Yh: Tensor
    H: PackedDictionary
    snapshots: int
    spare_rows: int = 0
    """Rows of a tall problem in white noise that were rotated out of H's range and dropped."""
    spare_energy: Tensor | None = None
    """The energy of Y in those rows: (B, 1)."""

    @property
    def name(self) -> str:
        return "dense"

    @property
    def shape(self) -> tuple[int, int]:
        N, M = self.H.Hh.shape[-2:]
        return M + self.spare_rows, N

    @property
    def column_energy(self) -> Tensor:
        return row_energy(self.H.Hh)

    @property
    def variances(self) -> tuple[int, int]:
        return self.shape[1], self.shape[0] if self.spare_energy is None else 1

    def peaks(self) -> Tensor:
        return abs2(self.H.Hh.detach()).amax(-2)

    def overlap(self, lag: int) -> Tensor:
        return overlap(self.H.Hh, lag)

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        H, Yh, gamma = self.H, self.Yh, prior.gamma
        lam = torch.maximum(prior.lam, noise_floor(gamma, H.Hh.shape[-1]))
        sigma = H.covariance(gamma)
        sigma.diagonal(0, -2, -1).add_(lam)
        factor, failed = torch.linalg.cholesky_ex(sigma, upper=True)
        whitener = torch.linalg.solve_triangular(factor, H.eye, upper=True, left=False)

        if prior.mean is not None:
            Yh = Yh - prior.mean.conj() @ H.Hh
        # Two triangular products keep the rounding error of Σ⁻¹Y out of the signal's subspace.
        Vt = (Yh @ whitener).conj_physical() @ whitener.mT
        Ut = Vt @ H.Hh.mT
        if lam.shape[-1] == 1:
            residual, noise_share = lam * lam * matrix_energy(Vt), lam * matrix_energy(whitener)
        else:
            residual, noise_share = lam * lam * column_energy(Vt), lam * row_energy(whitener)
        if self.spare_energy is not None:
            residual, noise_share = residual + self.spare_energy, noise_share + self.spare_rows
        fit, share = gamma * column_energy(Ut), gamma * H.quadratic_forms(whitener, accurate)
        return Posterior(gamma, lam, Ut, fit, share, Vt, residual, noise_share, whitener, failed)

    def log_det(self, posterior: Posterior) -> Tensor:
        """log|Σ|."""
        assert posterior.whitener is not None
        pivots = posterior.whitener.diagonal(0, -2, -1).real
        return self.spare_rows * posterior.lam[:, 0].log() - 2 * pivots.log().sum(-1)

    def misfit(self, posterior: Posterior) -> Tensor:
        return posterior.misfit(self.snapshots, self.log_det(posterior))

    def take(self, index: Tensor) -> "Dense":
        H = self.H.take(index) if self.H.Hh.ndim == 3 else self.H
        spare = None if self.spare_energy is None else self.spare_energy[index]
        return self._replace(Yh=self.Yh[index], H=H, spare_energy=spare)

    def observing(self, Yh: Tensor, snapshots: int) -> "Dense":
        return self._replace(Yh=Yh, snapshots=snapshots)

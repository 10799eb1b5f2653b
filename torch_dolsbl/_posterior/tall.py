"""The posterior for a matrix with M > N whose sensors differ in their noise.

Such rows cannot be rotated away, so this factors the N×N matrix I + G in Σ's place, for
G = AᴴA and A = diag(λ)^(−½) H diag(γ)^½.

Among many sensors, all but K share one λ. G is then HᴴH, which is known, and a term for each of
the K, so an iteration costs KN² and three products with H. The others keep their cavities, as
they do in the pooled posterior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import (
    column_energy,
    column_peaks,
    over_blocks,
    overlap,
    row_energy,
    scale_rows,
)
from .constants import HIGH_LEVERAGE
from .gaussian import Posterior, Prior, noise_floor
from .pooling import pool_sensors


class Sensors(NamedTuple):
    """What pooling the sensors needs of H."""

    gram: Tensor
    """HᴴH."""
    leverage: Tensor
    """Each sensor's in least squares, which bounds that under any prior in white noise."""

    @classmethod
    def of(cls, Q: Tensor, Rh: Tensor) -> "Sensors":
        """From H = QR."""
        return cls(Rh @ Rh.mH, over_blocks(column_energy, -1, Q.detach().mT))


class Tall(NamedTuple):
    """A ``Model``."""

    Yh: Tensor
    Hh: Tensor
    snapshots: int
    sensors: Sensors | None = None
    """Without it, each sensor has its own λ."""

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
        return column_peaks(self.Hh.detach())

    def overlap(self, lag: int) -> Tensor:
        return overlap(self.Hh, lag)

    def _own(self, lam: Tensor) -> tuple[Tensor, Tensor | None]:
        """The λ that Σ is built with, and which sensors count one by one, unless all do."""
        if self.sensors is not None:
            high = self.sensors.leverage > HIGH_LEVERAGE
            used = pool_sensors(lam)
            own = high | (used > used.amin(-1, keepdim=True))
            if 2 * (count := int(own.sum(-1).max())) < own.shape[-1]:
                return used, own.to(lam).topk(count, sorted=False)[1]
        return lam, None

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        gamma, (M, N), Hh = prior.gamma, self.shape, self.Hh
        lam = torch.maximum(prior.lam, noise_floor(gamma, N))
        (used, own), root = self._own(lam), gamma.sqrt()
        weight = used.reciprocal().unsqueeze(-2)
        if own is None:
            Ah = scale_rows(Hh, root) * weight.sqrt()
            gram = Ah @ Ah.mH
        else:
            assert self.sensors is not None
            at, most = own.unsqueeze(-2), weight.amax(-1, keepdim=True)
            Ah = scale_rows(Hh.expand(len(own), N, M).gather(-1, at.expand(-1, N, -1)), root)
            Ah = Ah * weight.gather(-1, at).sqrt()
            gram = self.sensors.gram * (root.unsqueeze(-1) * root.unsqueeze(-2) * most)
            gram = gram + (Ah * (1 - most / weight.gather(-1, at))) @ Ah.mH
        eye = torch.eye(N, dtype=Ah.dtype, device=Ah.device)
        factor, failed = torch.linalg.cholesky_ex(gram + eye, upper=True)
        T = torch.linalg.solve_triangular(factor, eye, upper=True, left=False)

        Rh = self.Yh if prior.mean is None else self.Yh - prior.mean.conj() @ Hh
        Wh = (((Rh * weight).conj() @ Hh.mT).conj() * root.unsqueeze(-2)) @ T @ T.mH
        Ut = Wh.conj_physical() / root.unsqueeze(-2)
        Vt = (Rh - (Wh * root.unsqueeze(-2)) @ Hh).conj_physical() * weight
        # The diagonals of (I + G)⁻¹ and (I + G)⁻¹G add to one. The smaller is the exact one.
        left = row_energy(T)
        share = torch.where(left < 0.5, 1 - left, torch.linalg.vecdot(T, gram @ T).real)
        # Where G is large, rounding can take it below its bound Gₙₙ/(1 + tr G), and below zero.
        diagonal = gram.diagonal(0, -2, -1).real.clamp_min(0)
        share = torch.maximum(share, diagonal / (1 + diagonal.sum(-1, keepdim=True)))

        leverage = column_energy(T.mH @ Ah)
        if own is not None:
            rest = (share.sum(-1, keepdim=True) - leverage.sum(-1, keepdim=True)).clamp_min(0)
            leverage = (rest / (M - own.shape[-1])).expand(-1, M).scatter(-1, own, leverage)
        noise_share = (1 - leverage).clamp_min(torch.finfo(lam.dtype).eps)
        if own is not None:
            kept = 1 / (1 + (lam / used - 1) * noise_share)
            Vt, noise_share = Vt * kept.unsqueeze(-2), noise_share * kept * lam / used
        residual = lam * lam * column_energy(Vt)
        residual, noise_share = (a.sum_to_size(lam.shape) for a in (residual, noise_share))
        log_det = M * lam.log().mean(-1) + 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
        fit = column_energy(Wh)
        return Posterior(
            gamma, lam, Ut, fit, share, Vt, residual, noise_share, None, failed, log_det
        )

    def misfit(self, posterior: Posterior) -> Tensor:
        return posterior.misfit(self.snapshots, posterior.log_det)

    def take(self, index: Tensor) -> "Tall":
        if self.Hh.ndim == 2:
            return self._replace(Yh=self.Yh[index])
        sensors = self.sensors and Sensors(*(a[index] for a in self.sensors))
        return Tall(self.Yh[index], self.Hh[index], self.snapshots, sensors)

    def observing(self, Yh: Tensor, snapshots: int) -> "Tall":
        return self._replace(Yh=Yh, snapshots=snapshots)

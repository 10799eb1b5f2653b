"""The posterior that pays only for the active rows.

Σ is built with pooled variances. A row or a sensor that was asked for with δ more than that keeps
its cavity, and so has u/(1 + δq) and q/(1 + δq). Such a row also takes δu more out of Y, so a
second solve has that as its mean. A method that pools its own prior needs none.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import column_energy, scale_columns
from . import constants as c
from . import pooling
from .gaussian import Posterior, Prior, noise_floor
from .spectral import Spectral
from .woodbury import Woodbury


def _shared_out(q: Tensor, idle: Tensor, total: Tensor) -> Tensor:
    """``q``, in which the ``idle`` entries get equal parts of what is left of ``total``."""
    left = (total - q.sum(-1, keepdim=True)).maximum(c.LEAST_IDLE * total)
    return q + idle * (left / idle.sum(-1, keepdim=True).clamp_min(1))


class Pooled(NamedTuple):
    """A ``Model`` of problems that share H. At most ``room`` rows have their own γ."""

    Yh: Tensor
    H: Spectral
    snapshots: int
    room: int
    white_noise: bool
    prior_is_pooled: bool
    """Otherwise it has no mean."""

    @property
    def name(self) -> str:
        return "pooled"

    @property
    def shape(self) -> tuple[int, int]:
        return self.H.shape

    @property
    def column_energy(self) -> Tensor:
        return self.H.seen

    @property
    def variances(self) -> tuple[int, int]:
        return self.room, 1 if self.white_noise else self.shape[0]

    def peaks(self) -> Tensor:
        return self.H.peaks

    def overlap(self, lag: int) -> Tensor:
        return self.H.overlap(lag)

    def _variances(self, gamma: Tensor, lam: Tensor) -> Tensor:
        """Those that Σ is built with, for the columns of [H I]."""
        M, seen = self.shape[0], self.H.seen
        if not self.prior_is_pooled:
            v = pooling.typical_cavity(gamma * seen, lam.amin(-1, keepdim=True), M)
            gamma = pooling.pool(gamma / (gamma + v), v, seen, self.room)
        return torch.cat([gamma, pooling.pool_sensors(lam).expand(-1, M)], -1)

    def _among_active(
        self, system: Woodbury, q: Tensor, idle: Tensor, d: Tensor
    ) -> tuple[Tensor, Tensor]:
        """q and ``idle``, once the idle rows that the others explain most have their own q.

        They are as many as those others. With the mean q, such a row would never wake.
        """
        leverage = self.H.leverage((d * q).detach()) * idle
        count = (d > 0).sum(-1, keepdim=True)
        ranked, index = leverage.topk(int(count.max()) + 1)
        among = ranked > (1 + c.TIED) * ranked.gather(-1, count)
        own = system.q(self.H.choose(index)) * among
        return q.scatter_add(-1, index, own), idle.scatter_add(-1, index, -among.to(idle))

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        H, (M, N), gamma = self.H, self.shape, prior.gamma
        lam = torch.maximum(prior.lam, c.POOLED_FLOOR * noise_floor(gamma, M))
        used = self._variances(gamma, lam)
        gamma0, lam0 = (a.amin(-1, keepdim=True) for a in used.split([N, M], -1))
        extra = used - torch.cat([gamma0.expand(-1, N), lam0.expand(-1, M)], -1)
        count, most = (extra > 0).sum(-1), self.room + self.room // c.ROWS_TO_A_SENSOR
        d, index = extra.topk(min(int(count.max()), most), sorted=False)
        own, root = d > 0, d.where(d > 0, 1).sqrt()
        system = Woodbury(H.values, M, gamma0, lam0, H.choose(index).times(root * own))

        q = torch.zeros_like(extra).scatter(-1, index, system.taken / (root * root))
        idle = torch.ones_like(extra).scatter(-1, index, (~own).to(extra))
        known = q[:, :N], idle[:, :N] * H.seen
        if H.uneven:
            known = self._among_active(system, *known, extra[:, :N])
        of_rows = _shared_out(*known, system.of_rows / gamma0)
        q = torch.cat([of_rows, _shared_out(q[:, N:], idle[:, N:], system.of_sensors / lam0)], -1)
        delta = torch.cat([gamma, lam.expand(-1, M)], -1) - used
        kept = 1 / (1 + delta * q)
        q, diagonal = (q * kept).split([N, M], -1)

        Rt, mean = H.turn(self.Yh.conj()), prior.mean
        if not self.prior_is_pooled:
            mean = scale_columns(H.adjoint(system.solve(Rt)[0]), (delta * kept)[:, None, :N])
        Vt, Zt = system.solve(Rt if mean is None else Rt - H.forward(mean))
        both = torch.cat([H.adjoint(Vt), scale_columns(H.turn_back(Vt), kept[:, None, N:])], -1)
        at, exact = index.unsqueeze(1).expand_as(Zt), Zt / root.unsqueeze(1)
        both = both.scatter(-1, at, exact.where(own.unsqueeze(1), both.gather(-1, at)))
        Ut, Vt = both.split([N, M], -1)

        residual = (lam * lam * column_energy(Vt)).sum_to_size(lam.shape)
        noise_share = (lam * diagonal).sum_to_size(lam.shape)
        fit, failed = gamma * column_energy(Ut), system.failed.where(count <= most, -1)
        return Posterior(gamma, lam, Ut, fit, gamma * q, Vt, residual, noise_share, None, failed)

    def misfit(self, posterior: Posterior) -> Tensor:
        raise NotImplementedError("a method that needs the likelihood needs a matrix")

    def take(self, index: Tensor) -> "Pooled":
        return self._replace(Yh=self.Yh[index])

    def observing(self, Yh: Tensor, snapshots: int) -> "Pooled":
        return self._replace(Yh=Yh, snapshots=snapshots)

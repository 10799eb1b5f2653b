"""The posterior that pays only for the active rows.

Σ is built with pooled variances. A row or a sensor that was asked for with δ more than that keeps
its cavity, and so has u/(1 + δq) and q/(1 + δq). Such a row also takes δu more out of Y, so a
second solve has that as its mean. A method that pools its own prior needs none.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import column_energy
from . import constants as c
from . import pooling
from .gaussian import Posterior, Prior, noise_floor
from .selection import Selection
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
    T: Selection | None = None
    """What is measured, if not all of Y. It needs a pooled prior."""

    @property
    def name(self) -> str:
        return "pooled"

    @property
    def shape(self) -> tuple[int, int]:
        return self.Yh.shape[-1], self.H.shape[1]

    @property
    def column_energy(self) -> Tensor:
        return self.H.seen

    @property
    def variances(self) -> tuple[int, int]:
        return self.room, 1 if self.white_noise else self.shape[0]

    def peaks(self) -> Tensor:
        return self.H.peaks if self.T is None else self.H.peaks[self.T.kept]

    def overlap(self, lag: int) -> Tensor:
        return self.H.overlap(lag)

    def pooled(self, prior: Prior) -> Prior:
        """With one γ for the idle rows, and one λ for the good sensors."""
        gamma, lam, seen = prior.gamma, prior.lam, self.H.seen
        v = pooling.typical_cavity(gamma * seen, lam.amin(-1, keepdim=True), self.shape[0])
        gamma = pooling.pool(gamma / (gamma + v), v, seen, self.room)
        return Prior(gamma, pooling.pool_sensors(lam))

    def _variances(self, gamma: Tensor, lam: Tensor) -> Tensor:
        """Those that Σ is built with, for the columns of [H I]."""
        if self.prior_is_pooled:
            lam = pooling.pool_sensors(lam)
        else:
            gamma, lam, _ = self.pooled(Prior(gamma, lam))
        return torch.cat([gamma, lam.expand(-1, self.shape[0])], -1)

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

    def _solve(
        self, system: Woodbury, mean: Tensor | None, beyond: Tensor, lam: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | bool]:
        """``system.solve`` for Y − Hμ, and whether that has settled.

        ``beyond`` times U is what the idle rows take out of Y beyond their pooled γ.
        """
        H, T, Yt = self.H, self.T, self.Yh.conj()
        if T is not None:
            Yt = Yt if mean is None else Yt - T.forward(H.turn_back(H.forward(mean)))
            return T.solve(H, system, Yt, lam, noise)
        Rt = H.turn(Yt)
        if not self.prior_is_pooled:
            mean = H.adjoint(system.solve(Rt)[0]) * beyond
        return *system.solve(Rt if mean is None else Rt - H.forward(mean)), True

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        H, (M, N), gamma = self.H, self.shape, prior.gamma
        lam = torch.maximum(prior.lam, c.POOLED_FLOOR * noise_floor(gamma, M))
        used = self._variances(gamma, lam)
        gamma0, lam0 = (a.amin(-1, keepdim=True) for a in used.split([N, M], -1))
        extra = used - torch.cat([gamma0.expand(-1, N), lam0.expand(-1, M)], -1)
        count, most = (extra > 0).sum(-1), self.room + self.room // c.ROWS_TO_A_SENSOR
        d, index = extra.topk(min(int(count.max()), most), sorted=False)
        own, root = d > 0, d.where(d > 0, 1).sqrt()
        T, place, noise = self.T, index, lam0
        if T is not None:
            place = torch.where(index < N, index, N + T.kept[(index - N).clamp_min(0)])
            noise = T.noise(lam0, gamma0 * H.values, d)
        system = Woodbury(H.values, H.shape[0], gamma0, noise, H.choose(place).times(root * own))

        q = torch.zeros_like(extra).scatter(-1, index, system.taken / (root * root))
        idle = torch.ones_like(extra).scatter(-1, index, (~own).to(extra))
        known = q[:, :N], idle[:, :N] * H.seen
        if H.uneven:
            known = self._among_active(system, *known, extra[:, :N])
        of_rows = _shared_out(*known, system.of_rows / gamma0)
        known = q[:, N:] / (1 - q[:, N:] * (noise - lam0)), idle[:, N:]
        q = torch.cat([of_rows, _shared_out(*known, system.of_sensors / noise)], -1)
        delta = torch.cat([gamma, lam.expand(-1, M)], -1) - used
        kept = 1 / (1 + delta * q)
        q, diagonal = (q * kept).split([N, M], -1)

        Vt, Zt, settled = self._solve(system, prior.mean, (delta * kept)[:, None, :N], lam0, noise)
        sensors = H.turn_back(Vt) if T is None else T.forward(H.turn_back(Vt))
        both = torch.cat([H.adjoint(Vt), sensors * kept[:, None, N:]], -1)
        at, exact = index.unsqueeze(1).expand_as(Zt), Zt / root.unsqueeze(1)
        both = both.scatter(-1, at, exact.where(own.unsqueeze(1), both.gather(-1, at)))
        Ut, Vt = both.split([N, M], -1)

        residual = (lam * lam * column_energy(Vt)).sum_to_size(lam.shape)
        noise_share = (lam * diagonal).sum_to_size(lam.shape)
        fit, failed = gamma * column_energy(Ut), system.failed.where((count <= most) & settled, -1)
        found = Posterior(gamma, lam, Ut, fit, gamma * q, Vt, residual, noise_share, None, failed)
        return found._replace(log_det=system.log_det(M)) if T is None else found

    def misfit(self, posterior: Posterior) -> Tensor:
        """For a prior that is pooled."""
        return posterior.misfit(self.snapshots, posterior.log_det)

    def take(self, index: Tensor) -> "Pooled":
        return self._replace(Yh=self.Yh[index])

    def observing(self, Yh: Tensor, snapshots: int) -> "Pooled":
        return self._replace(Yh=Yh, snapshots=snapshots)

"""A Kronecker product of which only TY is measured: some sensors, less any covariates.

T has orthonormal rows, and drops the share f of the M dimensions. The pooled posterior still runs
on all M, as the generalized VAMP of Schniter, Rangan and Fletcher (2016) does. If the other sensors
predict each one with the variance τ, what is lost amounts on average to more noise at all of them:

    1/(τ + λ̃) = (1 − f)/(τ + λ)

That gives the variances, for a T that is like a random one. The mean is exact for any T. With V the
usual Σ̃⁻¹(Ỹ − Hμ), the data Ỹ are filled in until they no longer change:

    P = Ỹ − (τ + λ̃)V        Ỹ ← P + Tᴴ(TY − TP)(τ + λ̃)/(τ + λ)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import abs2, kron_times, matrix_energy
from . import constants as c
from .spectral import Spectral, planes
from .woodbury import Woodbury


class Selection(NamedTuple):
    """T: the rows ``kept`` of the reflection I − VW. Its products are on vectors in rows."""

    kept: Tensor
    Vh: Tensor
    W: Tensor
    """Vᴴ and W: (covariates, M)."""

    @property
    def lost(self) -> float:
        """f."""
        return 1 - len(self.kept) / self.W.shape[1]

    def forward(self, a: Tensor) -> Tensor:
        return (a - a @ self.W.mT.to(a.dtype) @ self.Vh.conj().to(a.dtype))[..., self.kept]

    def adjoint(self, a: Tensor) -> Tensor:
        a = a.new_zeros(*a.shape[:-1], self.W.shape[1]).index_add(-1, self.kept, a)
        return a - a @ self.Vh.mT.to(a.dtype) @ self.W.conj().to(a.dtype)

    def planes(self) -> Tensor:
        """Vᴴ above W, for the kernel."""
        return planes(torch.cat([self.Vh, self.W]))

    def even(self, H: Spectral) -> bool:
        """Whether every column keeps about the usual share of its energy. A blur's do not."""
        mask = H.scale.new_zeros(H.shape[0]).index_fill(0, self.kept, 1)
        A, B = (abs2(a.Hh.detach() @ a.P.detach().mH) for a in (H.A, H.B))
        energy = kron_times(A, B, mask)
        return bool((c.UNDERSTATED * energy >= (1 - self.lost) * H.seen).all())

    def noise(self, lam: Tensor, signal: Tensor, d: Tensor) -> Tensor:
        """λ̃, (B, 1), for the eigenvalues ``signal`` of γ₀HHᴴ and the own variances ``d``."""
        f, M, noise = self.lost, self.W.shape[1], lam + signal.mean(-1, keepdim=True)
        for _ in range(c.CAVITY_STEPS):
            weight = (noise + signal).reciprocal().mean(-1, keepdim=True)
            left = 1 - (d * weight / (1 + d * weight)).sum(-1, keepdim=True) / M
            tau = (1 / (weight * left.clamp_min(f + c.LEAST_IDLE)) - noise).clamp_min(0)
            noise = (lam + f * tau) / (1 - f)
        return noise

    def solve(
        self, H: Spectral, system: Woodbury, Yt: Tensor, lam: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """``system.solve`` for T(Y − Hμ), and whether each problem's filling has settled."""
        M, L = H.shape[0], Yt.shape[1]
        total = (M * noise / system.of_sensors).unsqueeze(-1)
        gain = total / (total - (noise - lam).unsqueeze(-1))
        Rt, goal = H.turn(self.adjoint(Yt)) * gain, c.SOLVE_TOLERANCE**2 * M * L * total[:, 0]
        for _ in range(c.FILLING_STEPS):
            Vt, Zt = system.solve(Rt)
            Pt = Rt - Vt * total
            move = H.turn(self.adjoint(Yt - self.forward(H.turn_back(Pt)))) * gain - Vt * total
            Rt, change = Rt + c.FILLING_DAMPING * move, matrix_energy(move)
            if not (change > goal).any():
                break
        return Vt, Zt, (change <= goal)[:, 0]

    @torch.no_grad()
    def understated(self, H: Spectral, rows: Tensor, snr: Tensor) -> Tensor:
        """These rows' posterior variance under T, over that under a random T. ``snr`` is γ/λ."""
        columns = H.turn_back(H.choose(rows[None]).whole()[0].conj())
        left = self.forward(columns)
        grams = torch.stack([left @ left.mH, (1 - self.lost) * columns @ columns.mH])
        found = torch.linalg.inv_ex(grams + (1 / snr).diag_embed())[0].diagonal(0, 1, 2).real
        return found[0].sum() / found[1].sum()

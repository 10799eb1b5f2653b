"""Where λ starts.

A tenth of Y's power serves while every direction of H carries more than that. Under an
ill-conditioned H it hides the weak directions, and the iteration never finds them again. So there
λ starts just above the largest share of noise that Y allows when all γ are equal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .dictionary import Dictionary
from .linalg import matrix_energy

USUAL_NOISE = 0.1

_WEAK = 0.03
"""A direction with less than this share of the mean eigenvalue of HHᴴ is weak."""
_RATIO = 10**-0.5
"""From one share that is tried to the next, down to 10⁻⁸, or 10⁻⁵ in single precision."""
_HEADROOM = 3.0
_NATS = 2.0


class Spectrum(NamedTuple):
    gram: Tensor
    """HHᴴ, scaled to a mean eigenvalue of one."""
    weak: Tensor
    """Whether H has a weak direction: bool, with H's batch axis if it has one."""


def _factor(gram: Tensor, shift: float) -> tuple[Tensor, Tensor]:
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.cholesky_ex(torch.add(gram, eye, alpha=shift), upper=True)


def spectrum(H: Dictionary) -> Spectrum:
    Hh = H.Hh.detach()
    gram = Hh.mH @ Hh
    gram = gram / gram.diagonal(0, -2, -1).real.mean(-1).clamp_min(1e-30)[..., None, None]
    return Spectrum(gram, _factor(gram, -_WEAK)[1] != 0)


def singular(H: Spectrum) -> Tensor:
    """Whether H has a direction so weak that it may be none."""
    eps = torch.finfo(H.gram.dtype).eps
    return _factor(H.gram, -max(1e-10, 4 * eps) * H.gram.shape[-1])[1] != 0


def first_noise(
    H: Spectrum, Yh: Tensor, spare_rows: int, spare_energy: Tensor | None, *, may_read: bool
) -> Tensor:
    """λ for Y at unit power: (B, 1). Without ``may_read`` it takes no short cut."""
    Yh = Yh.detach()
    usual = torch.full_like(Yh.real[:, 0, :1], USUAL_NOISE)
    if may_read and not H.weak.any():
        return usual
    costs = []
    for rung in range(14 if usual.dtype == torch.float64 else 8):
        share = USUAL_NOISE / _HEADROOM * _RATIO**rung
        factor, failed = _factor(H.gram, share)
        white = torch.linalg.solve_triangular(
            factor, Yh.flatten(0, -factor.ndim), upper=True, left=False
        )
        energy = matrix_energy(white.reshape(Yh.shape))
        log_det = 2 * factor.diagonal(0, -2, -1).real.log().sum(-1, keepdim=True)
        if spare_energy is not None:
            energy = energy + spare_energy.detach() / share
            log_det = log_det + spare_rows * math.log(share)
        cost = log_det + (Yh.shape[-1] + spare_rows) * energy.log()
        costs.append(torch.where((failed == 0).unsqueeze(-1), cost, torch.inf))
    cost = torch.cat(costs, -1)
    highest = (cost < cost.amin(-1, keepdim=True) + _NATS).to(usual.dtype).argmax(-1, keepdim=True)
    return torch.where(H.weak.unsqueeze(-1), usual * _RATIO ** highest.to(usual.dtype), usual)

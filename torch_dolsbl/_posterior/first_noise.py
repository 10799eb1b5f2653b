"""Where λ starts.

A tenth of Y's power serves while every direction of H carries more than that. Under an
ill-conditioned H it hides the weak directions, and the iteration never finds them again. So there
λ starts just above the largest share of noise that Y allows when all γ are equal.

Many weak rows look much like noise, so λ also rises only slowly. Where enough snapshots show that
Y is nearly white, it starts at the share that no sparse signal can account for.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.packed import PackedDictionary
from .._linalg.tensors import matrix_energy
from . import constants as c


class Gram(NamedTuple):
    matrix: Tensor
    """HHᴴ, scaled to a mean eigenvalue of one."""
    weak: Tensor
    """Whether H has a weak direction: bool, with H's batch axis if it has one."""


def _factor(gram: Tensor, shift: float) -> tuple[Tensor, Tensor]:
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.cholesky_ex(torch.add(gram, eye, alpha=shift), upper=True)


def gram_of(H: PackedDictionary) -> Gram:
    Hh = H.Hh.detach()
    gram = Hh.mH @ Hh
    gram = gram / gram.diagonal(0, -2, -1).real.mean(-1).clamp_min(1e-30)[..., None, None]
    return Gram(gram, _factor(gram, -c.WEAK_DIRECTION)[1] != 0)


def singular(H: Gram) -> Tensor:
    """Whether H has a direction so weak that it may be none."""
    eps = torch.finfo(H.matrix.dtype).eps
    return _factor(H.matrix, -max(c.SINGULAR, 4 * eps) * H.matrix.shape[-1])[1] != 0


def white_share(Yh: Tensor) -> Tensor:
    """The share of Y's unit power that must be noise, or the usual start if that is more: (B, 1).

    At most M rows with the share p make tr(C²)/M about 1 + p² or more, for Y's covariance C.
    """
    L, M = Yh.shape[-2:]
    squares = matrix_energy(Yh @ Yh.mH if L < M else Yh.mH @ Yh) / (L * L * M)
    signal = (squares - 1 - (M - c.WHITENESS_MARGIN) / L).clamp_min(1 / L).sqrt()
    return (1 - signal).clamp_min(c.USUAL_NOISE)


def first_noise(
    H: Gram, Yh: Tensor, spare: tuple[int, Tensor | None], usual: Tensor, *, may_read: bool
) -> Tensor:
    """``usual``, (B, 1), lowered where H needs it. Without ``may_read`` it takes no short cut.

    ``spare`` is the number of rows outside H's range that Y has lost, and their energy.
    """
    Yh, (spare_rows, spare_energy) = Yh.detach(), spare
    if may_read and not H.weak.any():
        return usual
    costs = []
    for share in _shares(usual.dtype):
        factor, failed = _factor(H.matrix, share)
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
    return _highest(torch.cat(costs, -1), H.weak, usual)


def first_noise_by_spectrum(values: Tensor, energy: Tensor, usual: Tensor) -> Tensor:
    """``first_noise`` from the eigenvalues of HHᴴ, and Y's energy along each vector: (B, M)."""
    values = values / values.mean()
    shifted = values + values.new_tensor(_shares(usual.dtype)).unsqueeze(-1)
    cost = shifted.log().sum(-1) + len(values) * (energy @ shifted.reciprocal().mT).log()
    return _highest(cost, values.amin() < c.WEAK_DIRECTION, usual)


def _shares(dtype: torch.dtype) -> list[float]:
    rungs = range(c.RUNGS_DOUBLE if dtype == torch.float64 else c.RUNGS_SINGLE)
    return [c.USUAL_NOISE / c.START_HEADROOM * c.RUNG_RATIO**rung for rung in rungs]


def _highest(cost: Tensor, weak: Tensor, usual: Tensor) -> Tensor:
    """Just above the highest of the shares whose cost is near the least."""
    highest = (
        (cost < cost.amin(-1, keepdim=True) + c.START_NATS).to(usual.dtype).argmax(-1, keepdim=True)
    )
    lowered = weak.unsqueeze(-1) & (highest > 0)
    return torch.where(lowered, c.USUAL_NOISE * c.RUNG_RATIO ** highest.to(usual.dtype), usual)

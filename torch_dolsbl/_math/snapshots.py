"""Snapshots that are alike.

The iteration runs on the principal directions of Y's snapshots, and weighs each in every energy: a
direction that holds only noise counts for nothing, and a weak one as much as its errors allow.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import row_energy, thin_qr

_CHANCE = 2.0
"""Independent snapshots spread their powers by up to about this many times L/M."""
_BULK = 16.0
"""From this many directions on, the weaker half is taken for noise at the start."""
_EDGE = 1.0
_GS = 0.2
_PW = 2
_CAP = 1.5
_T = 1.0
_LOW = 0.1


class Weighing(NamedTuple):
    weight: Tensor
    """Of each direction, such that Y has unit energy: (B, C)."""
    count: Tensor
    """How many independent snapshots they are worth: (B, 1)."""
    noise: Tensor
    """The energy of white noise of unit variance: (B, 1)."""
    gain: Tensor
    """The share of each direction of the estimate that is signal, over the strongest's: (B, C)."""


def principal(Yh: Tensor) -> Tensor:
    """The orthonormal P, (B, L, C), for which PᴴYᴴ has orthogonal rows, the weakest first."""
    if Yh.shape[-2] > Yh.shape[-1]:
        Q, R = thin_qr(Yh, with_q=True)
        return Q @ principal(R)
    gram = Yh @ Yh.mH
    values, P = torch.linalg.eigh(gram.detach().nan_to_num(0.0, 0.0, 0.0))
    if not gram.requires_grad:
        return P
    # eigh's own gradient is infinite where two values meet. This term is zero, with that gradient
    # wherever the values differ by more than rounding.
    gap = values.unsqueeze(-2) - values.unsqueeze(-1)
    blur = 10 * torch.finfo(gap.dtype).eps * (values[:, -1:, None] + 1)
    return P + P @ (P.mH @ (gram - gram.detach()) @ P * (gap / (gap * gap + blur * blur)))


def powers(Yh: Tensor, M: int) -> Tensor:
    """Of each direction, for one sensor: (B, C)."""
    return row_energy(Yh) / M + torch.finfo(Yh.dtype).eps ** 2


def alike(power: Tensor, fitted, M: int, L: int) -> Tensor:
    """From 0 to 1, as the powers differ by less or more than chance makes them: (B, 1)."""
    spread = L * (power * power).sum(-1, keepdim=True) / power.sum(-1, keepdim=True) ** 2 - 1
    return 1 - 1 / (1 + (spread * (M / (_CHANCE * L)) * (fitted / (1 + fitted))) ** 4)


def first_level(usual: Tensor, power: Tensor, M: int, L: int) -> Tensor:
    """Where λ starts: well below ``usual``, unless weak directions say more."""
    C, empty = power.shape[-1], power < 10 * torch.finfo(power.dtype).eps * power[:, -1:]
    middle = torch.where(empty, power[:, -1:], power).sort(-1).values[:, C // 4 if C > 4 else 0, None]
    weak = torch.minimum(usual, middle * (min(1, C / _BULK) ** _PW * C / L))
    return torch.lerp((usual * usual.clamp_min(0.1) * (_LOW * 10)).log(), weak.log(), alike(power, 1.0, M, L)).exp()


def most_noise(power: Tensor, M: int, L: int) -> Tensor:
    """The highest λ that the weakest direction allows: (B, 1)."""
    room = (1 - (L / M) ** 0.5) ** 2
    return _CAP * _filled(power).amin(-1, keepdim=True) / max(room, 1e-3)


def _filled(power: Tensor) -> Tensor:
    """Without the directions that are empty but for rounding, as repeated snapshots leave."""
    return torch.where(power < 10 * torch.finfo(power.dtype).eps * power[:, -1:], power[:, -1:], power)


def weigh(power: Tensor, lam: Tensor, unresolved: Tensor, fitted, M: int, L: int) -> Weighing:
    """For noise ``lam``, with the share ``unresolved`` of the signal acting as more noise."""
    if L == 1:
        one = torch.ones_like(power)
        return Weighing(one, one, one, one)
    belief, C = alike(power, fitted, M, L), power.shape[-1]
    lam = lam * (1 + _EDGE * (L / M) ** 0.5) ** 2
    signal = (power - lam).clamp_min(0) + 1e-6 * lam * power
    gain = signal / (signal + _GS * lam)
    gain = gain / (gain.amax(-1, keepdim=True) + 1e-30) + 1e-12
    weight = gain / (lam + _T * unresolved * signal)
    weight = belief * weight / (weight * (power + 1e-12)).sum(-1, keepdim=True) + (1 - belief) / L
    narrow = (gain * gain).sum(-1, keepdim=True) / gain.sum(-1, keepdim=True) ** 2
    count = 1 / (belief * narrow + (1 - belief) / L)
    noise = weight.sum(-1, keepdim=True) + (1 - belief) * (1 - C / L)
    return Weighing(weight, count, noise, 1 - belief * (1 - gain))

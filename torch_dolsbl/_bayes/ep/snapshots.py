"""Snapshots that are alike.

The iteration runs on the principal directions of Y's snapshots, and weighs each in every energy: a
direction that holds only noise counts for nothing, and a weak one as much as its errors allow.
``power`` is each direction's power at one sensor, (B, C), the weakest first.

Noise alone gives powers between λ(1 ± √(L/M))², by the Marchenko–Pastur law.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.posing.problem import Problem
from ..._linalg.jacobi import left_singular
from ..._linalg.tensors import row_energy, running_sum, thin_qr
from ..._posterior.constants import USUAL_NOISE
from ..._posterior.gaussian import Posterior
from ..._posterior.model import Model
from .. import constants as c


class Snapshots(NamedTuple):
    power: Tensor
    spread: Tensor
    floor: Tensor
    """What ``spread`` and ``noise_floor`` say of the powers: (B, 1)."""
    clear: Tensor
    """From 0 to 1, how clearly most directions hold only noise: (B, 1)."""
    weight: Tensor
    """Of each direction, such that Y has unit energy: (B, C)."""
    gain: Tensor
    """The share of each direction that is signal, over the strongest direction's: (B, C)."""
    numbers: Tensor
    """The effective number of snapshots, twice if they are complex: (B, 1)."""
    noise: Tensor
    """The weighted energy of white noise of unit variance: (B, 1)."""
    error: Tensor
    """From the weighted variance of a row to the mean variance of its entries: (B, 1)."""
    dropped: Tensor
    """The share of the L directions that the gains take out: (B, 1)."""


def principal(Yh: Tensor, *, may_read: bool = True) -> Tensor:
    """The orthonormal P, (B, L, C), for which PᴴYᴴ has orthogonal rows, the weakest first."""
    if Yh.shape[-2] > Yh.shape[-1]:
        Q, R = thin_qr(Yh, with_q=True)
        return Q @ principal(R, may_read=may_read)
    gram = Yh @ Yh.mH
    values, P = left_singular(Yh.detach(), may_read=may_read)
    # eigh's own gradient is infinite where two values meet. This term is zero, and has that
    # gradient wherever the values differ by more than rounding.
    gap = values.unsqueeze(-2) - values.unsqueeze(-1)
    blur = 10 * torch.finfo(gap.dtype).eps * (values[:, -1:, None] + 1)
    turn: Tensor = P.mH @ (gram - gram.detach()) @ P * (gap / (gap * gap + blur * blur))
    return P + P @ turn


def powers(Yh: Tensor, M: int) -> Tensor:
    return row_energy(Yh) / M + torch.finfo(Yh.dtype).eps


def edge(lam: Tensor, M: int, L: int) -> Tensor:
    """The most power that noise alone gives a direction."""
    return lam * (1 + (L / M) ** 0.5) ** 2


def filled(power: Tensor) -> Tensor:
    """In ascending order, with the strongest in place of those that are empty but for rounding."""
    empty = power < 10 * torch.finfo(power.dtype).eps * power[:, -1:]
    return torch.where(empty, power[:, -1:], power).sort(-1).values


def spread(power: Tensor, L: int) -> Tensor:
    """How unequal the powers are, in units of what chance allows one independent row."""
    shares = power / power.sum(-1, keepdim=True)
    return ((shares * shares).sum(-1, keepdim=True) - 1 / L) / c.CHANCE_SPREAD


def alike(spread: Tensor, per_source: Tensor | float, M: int) -> Tensor:
    """From 0 to 1, as the powers spread less or more than 1/``per_source`` rows make them."""
    odds = (spread / (per_source + 1 / M)) ** 4
    return odds / (1 + odds)


def first_level(usual: Tensor, power: Tensor, shape: tuple[int, int], L: int) -> Tensor:
    """Where λ starts, (B, 1): below ``usual``, for it rises more surely than it falls.

    As M nears N it does not, for the rows can then pass for noise. Nor does it where N is far above
    M, for some of so many columns fit any noise. Alike snapshots start it near their weak
    directions, lest those be taken for signal.
    """
    (M, N), C = shape, power.shape[-1]
    weak = filled(power)[:, C // 4 if C > 4 else 0, None] * (min(1, C / c.BULK) * C / L)
    wide = min(1 + c.PER_WIDTH * max(0, N / M - c.WIDE), c.WIDEST_START)
    factor = max(USUAL_NOISE * wide, min(1, M / N) ** 4)
    low, bound = (usual * usual.clamp_min(factor)).clamp_max(1), torch.minimum(usual, weak)
    return torch.lerp(low.log(), bound.log(), alike(spread(power, L), 1 / M, M)).exp()


def noise_floor(power: Tensor, M: int, L: int) -> tuple[Tensor, Tensor]:
    """The λ that the weakest directions show, and how many directions stand above it: (B, 1).

    With k directions of signal, the others hold (M − k)(L − k) entries' worth of noise (Kritchman
    and Nadler 2008). k is the least for which the strongest of those stays below the edge.
    """
    power, C = filled(power), power.shape[-1]
    k = torch.arange(C - 1, -1, -1, dtype=power.dtype, device=power.device)
    rows, cols = M - k, L - k
    lam = running_sum(power) * M / (rows * cols)
    below = power * M < c.ABOVE_EDGE * lam * (rows.sqrt() + cols.sqrt()) ** 2
    rank = torch.where(below, k, C - 1).amin(-1, keepdim=True)
    return (lam * (k == rank)).sum(-1, keepdim=True), rank


def weigh(
    old: Snapshots, lam: Tensor, unresolved: Tensor, sources: Tensor, model: Model
) -> Snapshots:
    """For noise ``lam``, with the share ``unresolved`` of the signal acting as more noise."""
    M, L, parts = model.shape[0], model.snapshots, 2 if model.Yh.is_complex() else 1
    power, belief = old.power, alike(old.spread, sources.reciprocal(), M).maximum(old.clear)
    noise, even = edge(lam, M, L), (1 - belief) / L
    signal = torch.addcmul((power - noise).clamp_min(0), noise, power / power[:, -1:], value=1e-6)
    gain = signal / signal.add(noise, alpha=c.FAINT)
    gain = gain / gain[:, -1:]
    errors = torch.addcmul(noise, unresolved, signal)
    weight = gain * (errors[:, :1] / errors)
    weight = torch.addcdiv(even, belief * weight, (weight * power).sum(-1, keepdim=True))
    narrow = (gain * gain).sum(-1, keepdim=True) / gain.sum(-1, keepdim=True) ** 2
    dropped = belief * (1 - gain.sum(-1, keepdim=True) / L)
    gain = torch.addcmul(even * L, belief, gain)

    sums = torch.stack([gain * errors / L, weight * errors, weight]).sum(-1, keepdim=True)
    if missing := L - power.shape[-1]:  # the directions in which Y is zero
        sums = sums + even * missing * torch.stack([noise, noise, torch.ones_like(noise)])
    numbers = parts / torch.addcmul(even, belief, narrow)
    return old._replace(
        weight=weight,
        gain=gain,
        numbers=numbers,
        noise=sums[2],
        error=sums[0] / sums[1],
        dropped=dropped,
    )


def start(problem: Problem) -> tuple[Snapshots, Tensor]:
    """With the level at which the noise starts."""
    model, M = problem.model, problem.model.shape[0]
    power = powers(model.Yh, M)
    level = first_level(problem.lam, power, model.shape, model.snapshots)
    if problem.options.first_noise > 0:
        level = torch.full_like(level, problem.options.first_noise)
    if problem.options.first_level is not None:
        level = problem.options.first_level
    level = problem.noise(level)
    level = level.clamp_min(torch.finfo(level.dtype).eps ** 2)
    one, L, parts = torch.ones_like(level), model.snapshots, 2 if model.Yh.is_complex() else 1
    single = Snapshots(power, 0 * one, power, 0 * one, one, one, parts * one, one, one, 0 * one)
    if L == 1:
        return single, level
    floor, rank = noise_floor(power, M, L)
    height = power[:, -1:] / (c.CLEAR_OF_NOISE * edge(floor, M, L))
    # The mean of a non-negative X's amplitudes holds for the snapshots as they are.
    few = (2 * rank <= power.shape[-1]) & (not problem.options.nonnegative)
    clear = (1 - 1 / (1 + height.clamp_max(1e9) ** 2)) * few
    first = single._replace(spread=spread(power, L), floor=floor, clear=clear)
    return weigh(first, level, one, M * one, model), level


def turning(state: Snapshots, lam: Tensor, M: int) -> Tensor:
    """What a row's |x|² in each direction adds to its variance: (B, C).

    The noise has turned the directions that are kept towards those that are dropped.
    """
    return state.gain * state.gain * lam / (M * state.power) * state.dropped


def _fitted(found: Posterior) -> Tensor:
    """The share of the M dimensions that the rows take: (B, 1)."""
    left = found.noise_share.sum(-1, keepdim=True) / found.Vt.shape[-1]
    return (1 - left).clamp_min(c.LEAST_FITTED)


def learn(
    model: Model,
    old: Snapshots,
    level: Tensor,
    kappa: Tensor,
    found: Posterior,
    gamma: Tensor,
    v: Tensor,
    coherent: Tensor,
) -> Snapshots:
    """The weights for the new noise, ``level`` and ``kappa``, and the new sites' ``gamma``."""
    if model.snapshots == 1:
        return old
    M, v, fitted = model.shape[0], v.squeeze(1), _fitted(found)
    unresolved = (gamma * (v / (v + gamma)) ** 2).sum(-1, keepdim=True) / M + kappa
    # Nearly parallel columns spread the snapshots' powers as fewer rows would.
    sources = M * torch.where(coherent, fitted / 2, fitted)
    return weigh(old, level, unresolved, sources, model)

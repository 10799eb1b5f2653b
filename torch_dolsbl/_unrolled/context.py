"""The layer of ``learn_context``: it reads what kind of problem it has, and remembers.

It does all that ``LearnedPrior`` does, in the leading rows and columns of the same weights. Beyond
that it scales the step's scalars for each problem, sees what the data say of each row alone, and
hands its hidden channels to the next layer. Every input is free of units, and bounded within
what training shows it, so that more snapshots or a higher SNR bring nothing new.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._dolsbl.step import State, bounded
from .._engine.posing.problem import Problem
from .._linalg import tensors
from .._linalg.tensors import abs2, matrix_energy, running_sum
from .._posterior.dense import Dense
from .._posterior.gaussian import Posterior, Prior
from .prior import FAR, NEAR, POOLED, LearnedPrior, context, convolve, random_weight

WIDTH = 16
_FEATURES, _POINTWISE = 8, 2
_CONTEXT = 16
_OUTPUTS, _SCALARS = 5, 7
_LEAST_NOISE, _MOST_NOISE = 1e-6, 4.0
_MOST_SNAPSHOTS = 100
_LIMITS = 3, 3, 3, 3, 0.7, 0.7, 3
"""Of the logarithm of each scalar's factor. The two step lengths would soon overshoot."""

_GAINS = 1 / 4, 1 / 3, 1, 1 / 2, 2, 1 / 4, 1 / 3, 2
_OFFSETS = 1, 0, 0, 0, 0, 1, 0, 0
"""These bring each feature to about ±1."""


class Memory(NamedTuple):
    """A ``State``, the last layer's hidden channels, and constants of the problem's size."""

    z: Tensor
    lam: Tensor
    u: Tensor
    d: Tensor
    hidden: Tensor
    """(B, WIDTH, N)."""
    counts: Tensor
    """The rows within ``NEAR`` and within ``FAR`` of each row: (B, 2, N)."""
    units: Tensor
    """The gain and the offset of each feature: (B, 2, features, 1)."""
    limits: Tensor
    """(B, 7)."""

    @property
    def prior(self) -> Prior:
        return Prior(self.z.exp(), self.lam)

    @classmethod
    def first(cls, state: State) -> "Memory":
        z = state.z
        B, N = z.shape
        running = _running(z.new_ones(N))
        counts = torch.stack([_window(running, NEAR), _window(running, FAR)])
        units = tensors.constants([*_GAINS, *_OFFSETS], z).view(2, -1, 1)
        limits = tensors.constants(_LIMITS, z)
        constants = counts.expand(B, -1, -1), units.expand(B, -1, -1, -1), limits.expand(B, -1)
        return cls(*state, z.new_zeros(()).expand(B, WIDTH, N), *constants)


def _running(a: Tensor) -> Tensor:
    return running_sum(pad(a, (FAR + 1, FAR)))


def _window(running: Tensor, radius: int) -> Tensor:
    """The sums over the rows within ``radius`` of each."""
    N = running.shape[-1] - 2 * FAR - 1
    return running.narrow(-1, FAR + radius + 1, N) - running.narrow(-1, FAR - radius, N)


def _dense(problem: Problem) -> Dense:
    assert isinstance(problem.model, Dense)
    return problem.model


def constant_context(problem: Problem) -> Tensor:
    """``context``, how alike the snapshots and the columns are, and where λ starts: (B, 12)."""
    model = _dense(problem)
    Yh, Hh, one = model.Yh, model.H.Hh, torch.ones_like(problem.y_scale)
    N, M = Hh.shape[-2:]
    # The share of Y's energy in a typical direction: from 1 / L, to 1 for equal snapshots.
    alike = (matrix_energy(Yh @ Yh.mH) + 1e-12) / (matrix_energy(Yh) ** 2 + 1e-12)
    uneven = matrix_energy(Hh.mH @ Hh) * (M / N**2)
    coherence = abs2(torch.linalg.vecdot(Hh[..., 3:, :], Hh[..., :-3, :])).sum(-1, keepdim=True)
    more = (
        one,
        (alike * model.snapshots).clamp_max(_MOST_SNAPSHOTS / 2).log() / 2,
        alike.sqrt(),
        one * uneven.clamp(1, 20).log() / 2,
        one * coherence / N,
        one * (math.log(min(model.snapshots, _MOST_SNAPSHOTS)) / 4),
        (10 * problem.lam.clamp_min(_LEAST_NOISE)).log() / 5,
    )
    return torch.cat([context(problem), *more], -1)


def present_context(problem: Problem, posterior: Posterior) -> Tensor:
    """The constant context, then λ, the rows in use, and the evidence for them: (B, 16)."""
    model = _dense(problem)
    M, L = model.shape[0], model.snapshots
    used = posterior.share.sum(-1, keepdim=True) / M
    # The log-likelihood of each entry of Y, less what it would be if Y were noise alone.
    gain = (1 - model.misfit(posterior) / (M * L)).unsqueeze(-1)
    noise = posterior.lam.clamp_min(_LEAST_NOISE).log() / 5 + 0.6
    for_each_row = gain * math.sqrt(min(L, _MOST_SNAPSHOTS)) / (used + 1 / M)
    evidence = 2 * (torch.cat([gain, for_each_row], -1).asinh() / 2).tanh()
    return torch.cat([problem.constants, noise, 2 * used - 1, evidence], -1)


class ContextPrior(nn.Module):
    """Starts as no correction at all."""

    def __init__(self) -> None:
        super().__init__()
        self.read = random_weight(WIDTH, _FEATURES, 5)
        self.read_bias = random_weight(WIDTH, _CONTEXT)
        self.mix = random_weight(WIDTH, WIDTH)
        self.mix_pooled = random_weight(WIDTH, POOLED + _POINTWISE)
        self.mix_bias = random_weight(WIDTH, WIDTH + _CONTEXT)
        self.write = nn.Parameter(torch.zeros(_OUTPUTS, WIDTH))
        self.write_bias = nn.Parameter(torch.zeros(_OUTPUTS, 1))
        self.recall = nn.Parameter(torch.zeros(WIDTH, WIDTH))
        self.tune = nn.Parameter(torch.zeros(_SCALARS, _CONTEXT))

    @torch.no_grad()
    def imitate(self, other: LearnedPrior) -> None:
        """Make a new layer compute what ``other`` does. Its spare channels stay random."""
        for name, parameter in other.named_parameters():
            old = parameter.detach()
            if name == "mix_bias":  # the hidden channels stand before the context
                old = torch.cat(
                    [pad(old[:, : len(old)], (0, WIDTH - len(old))), old[:, len(old) :]], 1
                )
            new = self.get_parameter(name)[: len(old)].zero_()
            new[:, : old.shape[1]] = old

    def log_factors(self, kind: Tensor, limits: Tensor) -> Tensor:
        """What each problem adds to the logarithms of the step's scalars: (B, 7)."""
        return limits * (kind @ self.tune.to(kind).mT).tanh()

    def forward(
        self, state: State, memory: Memory, posterior: Posterior, kind: Tensor, snapshots: int
    ) -> Memory:
        """Correct ``state``, which a step has just made from ``posterior``."""
        z, share, Ut = state.z, posterior.share, posterior.Ut
        (near_count, far_count), running = memory.counts.unbind(1), _running(z)
        near, far = _window(running, NEAR) / near_count - z, _window(running, FAR) / far_count - z
        weight = share * share + 1e-9
        usual = torch.linalg.vecdot(weight, z).unsqueeze(-1) / weight.sum(-1, keepdim=True)
        to_usual = (usual - z).clamp(-6, 6)

        # Left out of Σ, a row is seen in noise of the variance 1 / q − γ. How much likelier is
        # what is seen if the row has the usual variance of the active rows than if it is zero?
        ratio = (posterior.fit + 1e-12) / (snapshots * share + 1e-9)
        free = (1 - share).clamp_min(1e-3)
        snr = (share / posterior.gamma * usual.exp() / free).clamp_max(1e9)
        nats = snapshots if Ut.is_complex() else snapshots / 2
        log_odds = nats * (ratio / free * snr / (1 + snr) - snr.log1p())
        energy = posterior.fit / posterior.gamma
        aligned = torch.linalg.vecdot(Ut[..., 1:], Ut[..., :-1], dim=-2).real
        aligned = aligned / (energy[..., 1:] + energy[..., :-1] + 1e-9)

        features = [
            z - z.amax(-1, keepdim=True),
            z - posterior.lam.log(),
            ratio.log(),
            far,
            share,
            (share + 1e-4).log(),
            log_odds,
            pad(aligned, (0, 1)),
        ]
        gains, offsets = memory.units.unbind(1)
        seen = torch.addcmul(offsets, torch.stack(features, 1), gains).clamp(-3, 3)

        def each(weight: Tensor) -> Tensor:
            return weight.to(z).expand(z.shape[0], -1, -1)

        hidden = convolve(seen, self.read.to(z)).baddbmm_(each(self.recall), memory.hidden)
        hidden = hidden.add_((kind @ self.read_bias.to(z).mT).unsqueeze(-1)).relu_()
        bias = torch.cat([hidden.mean(-1), kind], -1) @ self.mix_bias.to(z).mT
        pooled = _window(_running(hidden[:, :POOLED]), FAR) / far_count.unsqueeze(1)
        beside = torch.cat([pooled, (free.log() / 2).unsqueeze(1), (to_usual / 3).unsqueeze(1)], 1)
        mixed = torch.baddbmm(bias.unsqueeze(-1), each(self.mix), hidden)
        hidden = mixed.baddbmm_(each(self.mix_pooled), beside).relu_()
        out = torch.baddbmm(self.write_bias.to(z), each(self.write), hidden)

        shift, by_near, by_far, noise_shift, by_usual = out.unbind(1)
        z = z + shift.clamp(-8, 8)
        for gate, distance in (by_near, near), (by_far, far), (by_usual, to_usual):
            z = torch.addcmul(z, gate.clamp(-1, 1), distance)
        lam = (
            state.lam.clamp_max(_MOST_NOISE) * (2 * noise_shift.mean(-1, keepdim=True).tanh()).exp()
        )
        return Memory(bounded(z), lam, state.u, state.d, hidden, *memory[5:])

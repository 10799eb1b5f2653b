"""Sampling the supports where columns are nearly parallel: when it pays, and handing it over.

The posterior then has several modes, this row or that one, which one Gaussian site for each row
cannot say. The sampler is in the kernel, in ``src/bayes/gibbs``. Its model is:

    the support    a Markov chain of two states, with beta priors on its transitions
    an active row  N(0, gₙ I), with log gₙ ~ N(centre, spread²), and both of those unknown.
                   For a non-negative X its mean is κ√gₙ, and not 0
    the noise      N(0, λI), with the prior 1/λ, after the bad sensors of EP are weighed down
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.outcome import Status
from .._engine.posing.chunks import Chunk
from .._engine.runtime import progress
from .._linalg.tensors import abs2, row_energy, row_norm, scale_rows
from .._native import call
from .._native.library import Library
from . import constants as c
from .advice import Failure
from .ep import diagnostics, snapshots
from .ep.options import Options
from .found import Found


class Sampler(NamedTuple):
    library: Library
    program: call.Program
    insists: bool
    """Whether every problem is to be sampled, and not only those where it pays."""


class _Start(NamedTuple):
    """Each problem's options, in the order in which ``gibbs/sampler.h`` reads them."""

    noise: Tensor
    spare_energy: Tensor
    """Of the directions of the snapshots that were dropped."""
    spare_snapshots: Tensor
    budget: Tensor
    variances: Tensor
    """Of the rows that start active, and 0 for the others."""
    kappa: Tensor
    log_odds: Tensor | None


def pays(found: Found, M: int, N: int) -> Tensor:
    """Whether the columns in play are nearly parallel and x is sparse: (B,)."""
    count = found.sure_rows
    sparse = count <= min(c.SPARSE_PER_SENSOR * M, max(c.SPARSE_PER_ROW * N, 2), c.MOST_ACTIVE)
    return diagnostics.parallel(found.diagnostics) & sparse


def possible(found: Found, insists: bool) -> Tensor:
    """The problems for which EP has a start."""
    if insists and (found.p_active.sum(-1) > c.MOST_ACTIVE).any():
        raise RuntimeError(
            f'method="gibbs" cannot run: x has more than {c.MOST_ACTIVE} active rows, which is all '
            'that the sampler holds. Use method="auto"'
        )
    return (found.status != Status.BROKEN) & (found.x != 0).any(-1).any(-1)


def _coarse(a: Tensor) -> Tensor:
    """To the nearest power of √2, so that rounding in EP cannot change a chain's path."""
    return ((2 * a.log2()).round() / 2).exp2()


def _start(found: Found, norms: Tensor, y_scale: Tensor) -> Tensor:
    """The variances of as many of the strongest rows as EP expects, and 0 for the others."""
    power = abs2(found.x * (norms / y_scale).unsqueeze(-1)).sum(-1)
    rank = power.float().argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return power * (
        rank < torch.minimum(found.p_active.sum(-1), 2 * found.sure_rows + 1).round()[:, None]
    )


def _directions(y: Tensor, fitted: Tensor, lam: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The snapshots' principal directions, the strongest last, and how many to keep.

    Those below the Marchenko–Pastur edge are dropped if they are most, and EP has fitted no more in
    them than its ``active`` rows take of any noise. A count of L keeps Y as it is.
    """
    (M, L), P = y.shape[1:], snapshots.principal(y.mH)
    # An eigenvector's phase is arbitrary, and the chains' paths would follow it.
    along = (P * torch.arange(1, L + 1, dtype=lam.dtype).sqrt().unsqueeze(-1)).sum(1, keepdim=True)
    P = P * torch.where(along == 0, 1, along.sgn().conj())
    strong = row_energy((y @ P).mT) > c.ABOVE_EDGE * lam * (M**0.5 + L**0.5) ** 2
    count = strong.sum(-1).clamp_min(1)
    lost = (row_energy((fitted @ P).mT) * ~strong).sum(-1)
    empty = lost < c.NOISE_LIKE * lam[:, 0] * active.clamp_min(1) * (L - count)
    return P, count.where(empty & (2 * count <= L), L)


def _offsets(turn: Tensor | None, B: int, L: int) -> Tensor:
    """κ for each snapshot, or for each direction that they are turned to: (B, directions)."""
    along = torch.ones(B, L, dtype=torch.float64) if turn is None else turn.sum(1)
    mean = c.POSITIVE if along.shape[-1] == 1 else c.POSITIVE_IN_EACH
    return along * (mean * math.sqrt(along.shape[-1] / L / (1 - mean * mean)))


def _unresolved(by_ep: Found, sampled: Found) -> Tensor:
    """Whether Y cannot tell a smooth peak from a spike. EP gives the peak, which is safer."""
    error = sampled.relative_error()
    return (by_ep.diagnostics.error > c.UNRESOLVED) & (error > c.UNRESOLVED_SAMPLED)


def sample(
    chunk: Chunk, found: Found, sampler: Sampler, budget: Tensor, asked: Options
) -> tuple[Found, dict[int, dict[str, Tensor]], Tensor]:
    """The posterior's moments, in double precision, from EP's answers.

    Also, for each problem that now has the sampler's answer, its draws if the program keeps them.
    And last, which problems' chains were stopped by their ``budget`` of work, from which
    their work is taken in place.
    """
    (library, program, insists), (B, M, L) = sampler, chunk.y.shape
    nonnegative, noise_ratio = asked.nonnegative, found.noise_ratio
    noise_ratio = _coarse(noise_ratio).where(noise_ratio > c.SUSPECT_SENSOR, 1.0)
    y, H = chunk.y, chunk.H
    if (noise_ratio > 1).any():
        y, H = (scale_rows(a, noise_ratio.rsqrt()) for a in (y, H))
    y_scale = (row_norm(y.flatten(1)).unsqueeze(-1) / (M * L) ** 0.5).clamp_min(1e-150)
    y, lam = y / y_scale.unsqueeze(-1), found.noise_var.unsqueeze(-1) / y_scale / y_scale
    P, counts = None, torch.full((B,), L)
    if L > 1:
        P, counts = _directions(y, H @ found.x / y_scale.unsqueeze(-1), lam, found.p_active.sum(-1))
    known, first = chunk.noise_var is not None, _start(found, row_norm(H.mT), y_scale)

    draws: dict[int, dict[str, Tensor]] = {}
    H = H.clone()  # the draws keep it, and it may be the caller's
    groups, short = counts.unique().tolist(), torch.zeros(B, dtype=torch.bool)
    for done, count in enumerate(groups):
        index = (counts == count).nonzero()[:, 0]
        own, turn, scale = y[index], None, y_scale[index]
        spare = torch.zeros_like(scale)
        if P is not None and count < L:
            turn = P[index, :, -count:]
            own, spare = own @ turn, row_energy((own - own @ turn @ turn.mH).flatten(1))[:, None]
        noise = lam[index] if known else _coarse(lam[index])
        kappa = _offsets(turn, len(index), L) if nonnegative else scale.new_zeros(len(index), count)
        variances = first[index] / (count + (kappa * kappa).sum(-1, keepdim=True))
        dropped, work = torch.full_like(spare, L - count), budget[index].unsqueeze(-1)
        odds = None if asked.log_odds is None else asked.log_odds[index]
        options = _Start(noise, spare, dropped, work, _coarse(variances), kappa, odds)
        given = own, H if H.ndim == 2 else H[index], (len(index),), noise if known else None
        with progress.part(done / len(groups), (done + 1) / len(groups)):
            ran, _ = call.run(library, program, call.Problems(*given, options), progress.listener())
        x, x_var, level, (p_active, buffer, left) = ran.x, ran.x_var, ran.noise_var, ran.details

        if turn is not None:
            # The noise has tilted each direction towards those that were dropped.
            tilt = level.unsqueeze(-1) / row_energy(own.mT)
            x_var = x_var + (abs2(x) * tilt.unsqueeze(1)).mean(-1) * (L - count)
        x = (x if turn is None else x @ turn.mH) * scale.unsqueeze(-1)
        level = found.noise_var[index] if known else level * scale[:, 0] ** 2
        x_var, gamma = (a * (count / L) * scale * scale for a in (x_var, ran.gamma))
        by_ep = found.take(index)
        short[index], budget[index] = ran.status == Status.UNSOLVED, left[:, 0]
        status = by_ep.status.where((by_ep.status != Status.NONE) | short[index], ran.status)
        new = by_ep._replace(
            x=x,
            x_var=x_var,
            gamma=gamma,
            noise_var=level,
            support=ran.support,
            n_iter=by_ep.n_iter + ran.n_iter,
            converged=status == Status.NONE,
            status=status,
            p_active=p_active,
            sensor_noise=level.unsqueeze(-1) * noise_ratio[index],
        )
        # Rounding can defeat a chain with more rows than sensors and next to no noise.
        sound = (new.x_var + p_active).isfinite().all(-1)
        found = found.put(index, by_ep.flagged(~sound & insists, Failure.UNMIXED))
        if nonnegative and not insists:
            sound = sound & ~_unresolved(by_ep, new)
        found = found.put(index[sound], new.take(sound))
        for i in sound.nonzero()[:, 0].tolist():
            b = int(index[i])
            if not buffer.shape[-1]:
                draws[b] = {}
                continue
            states = buffer[i, 1 : 1 + int(buffer[i, 0])].clone()
            draws[b] = {"states": states, "y": own[i], "H": H if H.ndim == 2 else H[b]}
            draws[b] |= {"scale": scale[i], "kappa": kappa[i]} | (
                {} if turn is None else {"turn": turn[i], "tilt": tilt[i]}
            )
    return found, draws, short

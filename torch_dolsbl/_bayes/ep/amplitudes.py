"""The prior on the amplitudes: row n is √g θₙ, and θ is a unit first-order autoregression.

That is θₙ₊₁ = ρθₙ + √(1 − |ρ|²) w. In a wideband problem each row has one more, along the
frequencies, whose ρ turns with the delay of that row's path.

For a non-negative X the row is √g (m + σθₙ), still of unit power, with a mean m so far above σ that
it is seldom below zero. Together with the levels that is about a log-normal law.

Each row sends θₙ a Gaussian message. Messages are held as one tensor (B, 1 + L, N): the precision
first, then the precision times the mean for each snapshot.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.tensors import abs2
from ..._posterior.model import Model
from .. import constants as c
from . import energies
from .lines import Directions, Lines, by_direction
from .sites import Cavity
from .snapshots import Snapshots
from .tilted import Predicted, Tilted


class Amplitudes(NamedTuple):
    overlap: Tensor
    correlation: Tensor
    """The mean |hₙᴴhₙ₊₁|² of neighbouring columns, and ρ, in each direction: (B, D, 1)."""
    messages: Tensor
    ends: Tensor
    """The messages that enter the segments of all directions."""
    mean: Tensor
    """m for each direction of the snapshots, (B, C, 1). It has no entries if X may be negative."""
    across: Tensor | None = None
    """In a wideband problem, each row's ρ from one frequency to the next: (B, 1, N)."""


def unit(like: Tensor) -> Tensor:
    """N(0, 1) as a message like those of ``like``: (1 + L,)."""
    return torch.eye(like.shape[-2], dtype=like.dtype, device=like.device)[0]


def smooth(messages: Tensor, rho: Tensor, ends: Tensor, lines: Lines) -> tuple[Tensor, Tensor]:
    """A Kalman smoother for θₙ₊₁ = ρθₙ + innovation, with ρ (B, 1, 1).

    Returns what the other rows of its line add to each row's N(0, 1), and the next ``ends``.
    """
    prior = unit(messages)
    local = lines.fold(messages).unflatten(-1, (lines.steps, -1)).movedim(-2, 0)
    local = torch.stack([local, local.flip(0)], 2)
    kept = abs2(rho).unsqueeze(1)
    fresh, first = 1 - kept, prior.real.unsqueeze(-1)
    turn = first + (1 - first) * torch.stack([rho, rho.conj()], 1)
    passed = [ends]
    for own in local:
        both = passed[-1] + own
        passed.append(both * (turn / torch.addcmul(kept, fresh, both[:, :, :1].real)))
    leaving = passed.pop()
    ends = lines.hand_on(leaving[:, 0], leaving[:, 1], prior, prior)
    forward, backward = torch.stack(passed, -2).unbind(1)
    return lines.unfold((forward + backward.flip(-2)).flatten(-2)) - 2 * first, ends


def correlation(
    r: Tensor, energy: Tensor, v: Tensor, power: Tensor, weight: Tensor, count: Tensor, lines: Lines
) -> Tensor:
    """The ρ that the cavities suggest, (B, 1, 1), shrunk to zero where it is not significant.

    ``r`` is x plus noise of variance ``v``, and x has about the variance ``power``. ``energy`` is
    the mean of |r|² under the snapshots' ``weight``, which stands for ``count`` real numbers.
    """
    total = power + v
    signal, excess = lines.split(power / total), lines.split((energy - v) / total)
    scaled = lines.split(r * (power.sqrt() / total))

    def summed(a: Tensor) -> Tensor:
        return a.sum((-2, -1)).unsqueeze(-1)

    product = (summed(scaled[..., 1:] * scaled[..., :-1].conj()) * weight).sum(1, keepdim=True)
    both = torch.addcmul(excess[..., 1:] * signal[..., :-1], excess[..., :-1], signal[..., 1:])
    size = abs2(product)
    bound = torch.maximum(summed(both.clamp_min(0)) / 2, (size + 1e-20).sqrt() / c.MOST_CORRELATION)
    chance = c.SIGNIFICANT * summed(signal[..., 1:] * signal[..., :-1]) / count + 1e-9
    size = size * size
    return product * (size / (torch.addcmul(size, chance, chance) * bound))


def _swapped(a: Tensor, run: int) -> Tensor:
    """(problems × run, C, n) as (problems × n, C, run): frequencies for rows, or the reverse."""
    return a.unflatten(0, (-1, run)).transpose(1, 3).flatten(0, 1)


def _from_other_bands(messages: Tensor, rho: Tensor, bands: int) -> Tensor:
    chains, lines = _swapped(messages, bands), Lines((1, bands), whole=True)
    ends = unit(chains).unsqueeze(-1).expand(len(chains), 2, -1, 1)
    added, _ = smooth(chains, _swapped(rho, bands)[..., :1], ends, lines)
    return _swapped(added, messages.shape[-1])


def _across_bands(cavity: Cavity, power: Tensor, weights: Snapshots, bands: int) -> Tensor:
    """The ρ that each row's cavities suggest."""
    N = power.shape[-1]
    r, energy, v, power = (_swapped(a, bands) for a in (cavity.r, cavity.energy, cavity.v, power))
    weight, count = (
        _swapped(a.unsqueeze(-1).expand(-1, -1, N), bands)[..., :1]
        for a in (weights.weight, weights.numbers)
    )
    rho = correlation(r, energy, v, power, weight, count, Lines((1, bands)))
    return _swapped(rho.expand(-1, -1, bands), N)


def start(
    model: Model, directions: Directions, along: Tensor, power: Tensor, bands: int = 1
) -> Amplitudes:
    """``along`` is the unit vector of equal snapshots in the principal directions, or empty."""
    (B, C), N, D = model.Yh.shape[:2], model.shape[1], len(directions)
    overlap = torch.stack([model.overlap(lines.lag) for lines in directions], -1).expand(B, D)
    messages, segments = model.Yh.new_zeros(B, 1 + C, N), sum(a.segments for a in directions)
    ends = unit(messages).unsqueeze(-1).expand(B, 2, -1, segments)
    mean = (c.POSITIVE * along * power.sqrt() if along.numel() else along).unsqueeze(-1)
    # With several snapshots, each frequency has principal directions of its own.
    across = messages[:, :1] if bands > 1 and model.snapshots == 1 else None
    rho = messages.new_zeros(B, D, 1)
    return Amplitudes(overlap.unsqueeze(-1), rho, messages, ends, mean, across)


def _left(state: Amplitudes, weight: Tensor) -> Tensor:
    """σ², the power that the mean leaves: (B, 1, 1)."""
    return 1 - energies.energy(state.mean, weight)


def coherent(state: Amplitudes) -> Tensor:
    """Whether neighbouring columns are nearly parallel: (B, D, 1)."""
    return state.overlap > c.COHERENT


def predict(
    state: Amplitudes, directions: Directions, weight: Tensor, seen: Tensor, bands: int = 1
) -> Predicted:
    """A row that no sensor has ``seen`` gets no mean."""
    total, ends = unit(state.messages).unsqueeze(-1), []
    for d, entering in enumerate(by_direction(state.ends, directions)):
        rho = state.correlation[:, d, None]
        added, leaving = smooth(state.messages, rho, entering, directions[d])
        total = total + added
        ends.append(leaving)
    if state.across is not None:
        total = total + _from_other_bands(state.messages, state.across, bands)
    kappa = total[:, :1].real.reciprocal()
    eta = total[:, 1:] * kappa
    if state.mean.numel():
        left = _left(state, weight)
        eta, kappa = state.mean * seen.unsqueeze(1) + left.sqrt() * eta, left * kappa
    return Predicted(eta, kappa, torch.cat(ends, -1))


def learn(
    k: int,
    old: Amplitudes,
    predicted: Predicted,
    cavity: Cavity,
    tilt: Tilted,
    weights: Snapshots,
    step: Tensor,
    rate: Tensor,
    directions: Directions,
    bands: int = 1,
) -> Amplitudes:
    """The next messages to θ, and the next ρ."""
    messages, rho = tilt.moments.message, old.correlation
    left = _left(old, weights.weight) if old.mean.numel() else None
    if left is not None:
        precision = messages[:, :1]
        shift = left.sqrt() * (messages[:, 1:] - precision * old.mean)
        messages = torch.cat([left * precision, shift], 1)
    if k > c.LEARN_FROM:
        messages = torch.addcmul(old.messages, step, messages - old.messages)
    if k >= c.LEARN_FROM:
        # Overlapping columns share some errors, and more snapshots do not average that out.
        counts = torch.add(
            weights.numbers.unsqueeze(-1).reciprocal(), old.overlap, alpha=2
        ).reciprocal()
        rows = cavity.r, cavity.energy, cavity.v, tilt.power, weights.weight.unsqueeze(-1)
        each = zip(counts.split(1, 1), directions, strict=True)
        seen = torch.cat([correlation(*rows, *given) for given in each], 1) * ~coherent(old)
        if left is not None:  # the mean alone makes neighbours alike
            seen = (1 - (1 - seen) / left).clamp_min(0)
        rho = torch.addcmul(rho, rate, seen - rho)
        if old.across is not None and left is None:
            seen = _across_bands(cavity, tilt.power, weights, bands)
            old = old._replace(across=torch.addcmul(old.across, rate, seen - old.across))
    return old._replace(correlation=rho, messages=messages, ends=predicted.ends)

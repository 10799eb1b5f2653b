"""The tilted distribution of each row: its cavity N(r, v) times its true prior.

Row n is √g θ. Given the level g, and θ predicted as N(η, κ), the cavity's mean has the likelihood
N(r; √g η, gκ + v). The chain of ``levels`` turns these into weights, and the tilted distribution is
the mixture of one Gaussian for each level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.records import mapped
from .. import constants as c
from . import levels
from .energies import energy, inner
from .hints import Groups, Ties, favoured, over_bands
from .lines import Directions, Lines, by_direction
from .sites import Cavity

_LONG = 1 << 14
"""From this many rows on, the levels are weighed in single precision."""
_STRETCH = 1 << 11
"""Segments of a chain that a CPU takes at once, so that the levels' arrays stay in cache."""
_NO_TIES = Ties()


class Predicted(NamedTuple):
    """Each θ given the other rows."""

    eta: Tensor
    kappa: Tensor
    ends: Tensor
    """The messages that enter the segments in the next pass."""


class Moments(NamedTuple):
    score: Tensor
    """The mean is r − v score."""
    variance: Tensor
    message: Tensor
    """To θ, as ``amplitudes`` holds messages."""


class Tilted(NamedTuple):
    moments: Moments
    rows: Tensor
    """Each row's variance, mean level and probability of being active: (B, 3, N)."""
    passed: levels.Passed

    @property
    def power(self) -> Tensor:
        return self.rows[:, 1:2]


class _Levels(NamedTuple):
    g: Tensor
    """(B, LEVELS, 1)."""
    visible: Tensor
    numbers: Tensor
    """How many independent real numbers a row is taken to hold: (B, 1, 1)."""
    transitions: Tensor
    initial: Tensor
    ties: Ties


class _Weighed(NamedTuple):
    sums: Tensor
    """What ``level_sums`` gives, in the precision of the passes: (B, 5, N)."""
    means: Tensor
    """Of ``g`` and of ``visible``: (B, 2, N)."""
    counts: Tensor
    ends: Tensor


def surprise(g: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """−log p(r | level) of one complex entry, and 1 / its variance gκ + v.

    θ is predicted as N(η, κ), and ``rows`` holds κ, v, |r|², Re rη* and |η|²: (B, 5, rows).
    """
    one = torch.ones_like(g)
    total = torch.cat([g, one], -1) @ rows[:, :2]
    precision = total.reciprocal()
    distance = torch.cat([one, -2 * _root(g), g], -1) @ rows[:, 2:]
    return torch.addcmul(total.log(), distance, precision), precision


def _root(g: Tensor) -> Tensor:
    return torch.cat([g[:, :1], g[:, 1:].sqrt()], 1)


def level_sums(g: Tensor, weights: Tensor, precision: Tensor) -> Tensor:
    """The means of √gᵖ / (gκ + v)² over the levels, for p from 0 to 4: (B, 5, rows)."""
    root = _root(g)
    powers = torch.cat([torch.ones_like(g), root, g, g * root, g * g], -1)
    return powers.mT @ (weights * precision * precision)


def moments(r: Tensor, eta: Tensor, rows: Tensor, sums: Tensor) -> Moments:
    """Average over the levels. Each level's means of x and θ are linear in (r − √g η)/(gκ + v)."""
    kappa, v, rr, re, ee = rows.split(1, 1)
    means = torch.addcmul(kappa * sums[:, 2:], v, sums[:, :3])
    plain, root, full = means.split(1, 1)
    # The variance over the levels of ar − bη, for (a, b) = (plain, root) and for (root, full).
    a, b = means[:, :2], means[:, 1:]
    spread = rr * torch.addcmul(sums[:, 0:3:2], a, a, value=-1)
    spread = torch.addcmul(spread, re, torch.addcmul(sums[:, 1:4:2], a, b, value=-1), value=-2)
    spread = torch.addcmul(spread, ee, torch.addcmul(sums[:, 2:5:2], b, b, value=-1)).clamp_min(0)

    variance = v * torch.addcmul(kappa * full, v, spread[:, :1])
    unsure = torch.minimum(spread[:, 1:], full)
    gain = torch.addcmul(v * plain, kappa, unsure).reciprocal()
    shift = torch.addcmul((root * gain) * r, unsure * gain, eta, value=-1)
    message = torch.cat([(full - unsure) * gain, shift], 1)
    return Moments(torch.addcmul(plain * r, root, eta, value=-1), variance, message)


def _joined(stretches: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.cat(a, -1) if len(a) > 1 else a[0] for a in zip(*stretches, strict=True)]


def _likelihood(given: _Levels, rows: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """With the precision of ``surprise``. ``real`` is 0 for the rows that pad a segment.

    After the five that ``surprise`` takes, ``rows`` may hold each row's prior log odds.
    """
    cost, precision = surprise(given.g, rows[:, :5])
    found = given.ties.tied(cost * (given.numbers / -2 * real))
    odds = rows[:, 5:] * real if rows.shape[1] > 5 else None
    return levels.likelihood(favoured(found, odds)), precision


def _means(given: _Levels, weights: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    plain = torch.cat([given.g, given.visible], -1).mT @ weights
    return level_sums(given.g, weights, precision), plain


def _chain(given: _Levels, rows: Tensor, real: Tensor, ends: Tensor, lines: Lines) -> _Weighed:
    size = _STRETCH if rows.is_cpu else lines.segments
    folded = rows, real, lines.linked(rows)
    stretches = (a.unflatten(-1, (lines.steps, -1)).split(size, -1) for a in folded)
    found = []
    for *stretch, entering in zip(*stretches, ends.split(size, -1), strict=True):
        rows, real, linked = (a.flatten(-2) for a in stretch)
        seen, precision = _likelihood(given, rows, real)
        passed = levels.passes(seen, given.transitions[:, 0], entering, linked)
        means = (
            a.unflatten(-1, (lines.steps, -1)) for a in _means(given, passed.weights, precision)
        )
        found.append((*means, passed.counts.unsqueeze(-1), *passed.leaving))
    sums, plain, counts, forward, backward = _joined(found)
    ends = lines.hand_on(forward, backward, given.initial, torch.ones_like(given.initial))
    return _Weighed(sums.flatten(-2), plain.flatten(-2), counts.sum(-1).unsqueeze(1), ends)


def _grid(
    given: _Levels, rows: Tensor, real: Tensor, ends: Tensor, directions: Directions
) -> _Weighed:
    seen, precision = _likelihood(given, rows, real)
    first, second = directions
    each = seen, second.fold(first.unfold(seen), 1.0)
    entering = by_direction(ends, directions)
    along, down = (
        levels.passes(each[d], given.transitions[:, d], entering[d], lines.linked(rows))
        for d, lines in enumerate(directions)
    )
    weights = levels.crossed(seen, along.context, first.fold(second.unfold(down.context), 1.0))
    outer = given.initial, torch.ones_like(given.initial)
    ends = torch.cat(
        [first.hand_on(*along.leaving, *outer), second.hand_on(*down.leaving, *outer)], -1
    )
    return _Weighed(
        *_means(given, weights, precision), torch.stack([along.counts, down.counts], 1), ends
    )


def _grouped(given: _Levels, rows: Tensor, ends: Tensor, groups: Groups) -> _Weighed:
    """Groups have no neighbours, so each takes its level as a row does that follows an idle one."""
    seen, precision = _likelihood(given, rows, rows.new_ones(()))
    weights = seen * given.transitions[:, 0, 0].unsqueeze(-1)
    weights = weights / weights.sum(1, keepdim=True)
    counts = pad((weights @ groups.shares(weights))[:, None, None], (0, 0, 0, c.LEVELS - 1))
    return _Weighed(*_means(given, weights, precision), counts, ends)


def _weigh(
    given: _Levels, rows: Sequence[Tensor], ends: Tensor, directions: Directions
) -> _Weighed:
    """One pass each way along all lines. ``rows`` are those that ``_likelihood`` takes."""
    if given.ties.groups is not None:
        return _grouped(given, torch.cat(list(rows), 1), ends, given.ties.groups)
    lines, N = directions[0], rows[0].shape[-1]
    # On long chains the arrays over the levels take most of the time and the memory.
    dtype = torch.float32 if N >= _LONG else ends.dtype
    given = mapped(lambda a: a.to(dtype), given)
    folded = lines.fold(torch.cat([a.to(dtype) for a in rows], 1), 1.0)
    folds = given, folded, lines.fold(folded.new_ones(N)), ends.to(dtype)
    found = _chain(*folds, lines) if len(directions) == 1 else _grid(*folds, directions)
    rest = lines.unfold(found.means), found.counts, found.ends
    return _Weighed(lines.unfold(found.sums), *(a.to(ends.dtype) for a in rest))


def _in_stretches(r: Tensor, eta: Tensor, rows: Sequence[Tensor], sums: Tensor) -> Moments:
    size = _STRETCH * c.SEGMENT if r.is_cpu else r.shape[-1]
    stretches = zip(*(a.split(size, -1) for a in (r, eta, sums, *rows)), strict=True)
    found = [
        moments(r, eta, torch.cat(rows, 1), sums.to(rows[0].dtype))
        for r, eta, sums, *rows in stretches
    ]
    return Moments(*_joined(found))


def tilt(
    cavity: Cavity,
    theta: Predicted,
    chain: levels.Chain,
    weight: Tensor,
    numbers: Tensor,
    directions: Directions,
    ties: Ties = _NO_TIES,
    log_odds: Tensor | None = None,
) -> Tilted:
    """``numbers`` is how many independent real numbers a row is taken to hold: (B, 1, 1)."""
    r, v, typical, eta = cavity.r, cavity.v, cavity.typical, theta.eta
    rows = [theta.kappa, v, cavity.energy, inner(r, eta, weight), energy(eta, weight)]
    typical, excess = (over_bands(a, ties.bands) for a in (typical, cavity.energy - v))
    g = levels.spaced(typical, excess.amax(-1, keepdim=True).clamp_min(0))
    visible = levels.visible(g, typical, numbers * ties.size)
    given = _Levels(g, visible, numbers, chain.transitions, chain.initial, ties)
    odds = [] if log_odds is None else [log_odds.unsqueeze(1).to(v)]
    sums, means, counts, ends = _weigh(given, rows + odds, chain.ends, directions)
    found = _in_stretches(r, eta, rows, sums)
    return Tilted(
        found, torch.cat([found.variance, means], 1), levels.Passed(counts, ends, visible)
    )

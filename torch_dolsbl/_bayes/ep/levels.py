"""The prior on the variances: each row has one of a few levels, which form a Markov chain.

Level 0 is zero, and the others are evenly spaced in log g. The transitions start near
exp(−τ|Δ log g|), the prior of He and Joseph (2026). The forward-backward
algorithm weighs the levels, and EM learns the transitions from their expected counts.

Arrays over levels and rows are (B, LEVELS, rows), with the rows folded as ``Lines`` folds them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._posterior.model import Model
from .. import constants as c
from .lines import Directions

_RESCALED_EVERY = 3
"""A step can shrink a message by ``NEVER`` over the levels, and single precision holds three."""


class Chain(NamedTuple):
    """For each of the D directions in which rows have neighbours."""

    first: Tensor
    transitions: Tensor
    """Before anything was learned, and now: (B, D, LEVELS, LEVELS)."""
    initial: Tensor
    """The initial distribution, just before a line starts: (B, LEVELS)."""
    ends: Tensor
    """The messages that enter the segments of all directions: (B, 2, LEVELS, segments)."""


class Passed(NamedTuple):
    """What the passes of one iteration leave for the next."""

    counts: Tensor
    ends: Tensor
    visible: Tensor


class Passes(NamedTuple):
    """What a forward and a backward pass find."""

    weights: Tensor
    """Each row's probabilities of the levels."""
    context: Tensor
    """The same but for the row's own likelihood, and up to a factor."""
    counts: Tensor
    """The expected number of each transition: (B, from, to)."""
    leaving: tuple[Tensor, Tensor]
    """The messages that leave the segments, forward and backward: (B, LEVELS, segments)."""


def _normalized(a: Tensor, dim: int = -1) -> Tensor:
    return a / a.sum(dim, keepdim=True)


def spaced(typical: Tensor, strongest: Tensor) -> Tensor:
    """The levels, (B, LEVELS, 1), from below the cavities' variance to above the strongest row."""
    high = torch.add(c.TOP_PER_ROW * strongest, typical, alpha=c.TOP_PER_CAVITY)
    low = torch.minimum(c.LOWEST_LEVEL * typical, high * math.exp(-c.LEAST_SPAN))
    rungs = torch.linspace(0, 1, c.LEVELS - 1, dtype=low.dtype, device=low.device).unsqueeze(-1)
    return pad(low * (high / low) ** rungs, (0, 0, 1, 0))


def first_transitions(density: float, ends: float, like: Tensor) -> Tensor:
    """exp(−τ|Δ log g|), with about this share of the rows active.

    ``ends`` is the chance that a block ends.
    """
    rung = torch.arange(c.LEVELS - 1, dtype=like.dtype, device=like.device)
    distance = (rung.unsqueeze(-1) - rung).abs()
    moves = (-c.LEVEL_DECAY * distance).softmax(-1)
    on = ends * density / (1 - density)
    from_zero = pad(torch.full_like(moves[:1], on / (c.LEVELS - 1)), (1, 0), value=1 - on)
    return torch.cat([from_zero, pad((1 - ends) * moves, (1, 0), value=ends)])


def learned(counts: Tensor, first: Tensor) -> Tensor:
    """The transitions that the counts suggest. All levels share what they see of blocks' ends."""
    active = counts[..., 1:, :].sum(-2, keepdim=True)
    ends = first[..., 1:2, :1]
    off = active[..., :1].add(ends, alpha=c.PRIOR_COUNT) / (
        active.sum(-1, keepdim=True) + c.PRIOR_COUNT
    )
    moves = first[..., 1:, 1:] * ((1 - off) / (1 - ends))
    rows = torch.cat([off.expand_as(moves[..., :1]), moves], -1)
    usual = torch.cat([first[..., :1, :], rows], -2)
    return _normalized(torch.add(counts, usual, alpha=c.PRIOR_COUNT)) + c.NEVER


def visible(g: Tensor, typical: Tensor, numbers: Tensor) -> Tensor:
    """From 0 to 1, how far rows of so many real ``numbers`` tell each level from zero."""
    ratio = (g / typical).clamp_max(1e3)
    height = (ratio * ratio * (c.VISIBLE_BASE + c.VISIBLE_PER_NUMBER * numbers)) ** 2
    return height / (1 + height)


def initial_distribution(density: float, like: Tensor) -> Tensor:
    """The probabilities of the levels just before a line starts: (LEVELS,)."""
    return pad(like.new_full((c.LEVELS - 1,), density / (c.LEVELS - 1)), (1, 0), value=1 - density)


def likelihood(log_likelihood: Tensor) -> Tensor:
    return log_likelihood.softmax(1) + c.NEVER**2


def passes(seen: Tensor, T: Tensor, ends: Tensor, linked: Tensor) -> Passes:
    """Forward and backward along the segments, for likelihoods ``seen`` and transitions ``T``.

    ``ends`` enter the segments, (B, 2, LEVELS, segments), and ``linked`` is ``Lines.linked``.
    """
    each, Tt = seen.unflatten(-1, (-1, ends.shape[-1])), T.mT
    # Both directions take the same step, m ← A(m ∘ seen), and so go as one batch.
    steps = torch.cat([each, each.flip(-2)]).unbind(-2)
    A, B = torch.cat([Tt, T]), T.shape[0]
    message, earlier, later = torch.cat([torch.bmm(Tt, ends[:, 0]), ends[:, 1]]), [ends[:, 0]], []
    for t, own in enumerate(steps, 1):
        later.append(message[B:])
        both = message * own
        if t % _RESCALED_EVERY == 0:
            both = both / both.detach().sum(1, keepdim=True)
        earlier.append(both[:B])
        message = torch.bmm(A, both)
    leaving = _normalized(earlier.pop(), 1), _normalized(message[B:], 1)
    before, after = (
        _normalized(torch.cat(earlier, -1), 1),
        _normalized(torch.cat(later[::-1], -1), 1),
    )
    del earlier, later, steps

    context = torch.bmm(Tt, before) * after
    joint = context * seen
    scale = joint.sum(1, keepdim=True).reciprocal()
    counts = T * torch.bmm(before, (after * seen * (scale * linked)).mT)
    return Passes(joint * scale, context, counts, leaving)


def crossed(seen: Tensor, along: Tensor, down: Tensor) -> Tensor:
    """The weights of a grid's cells, from the contexts that their row and their column give.

    The two are independent witnesses. They hear nothing of each other, for messages that go round
    the grid's loops count the same evidence many times, and freeze whole regions at one level.
    """
    along, down = _normalized(along, 1), _normalized(down, 1)
    common = (along + down).mean(-1, keepdim=True)
    return _normalized(seen * (along * down / common + c.NEVER**2), 1)


def start(model: Model, directions: Directions, *, nonnegative: bool) -> Chain:
    (M, N), B, D, like = model.shape, model.Yh.shape[0], len(directions), model.Yh.real
    density = min(0.5, c.FIRST_DENSITY * D * M / N)
    ends = c.POSITIVE_BLOCK_ENDS if nonnegative else c.BLOCK_ENDS
    first = first_transitions(density, ends, like).expand(B, D, -1, -1)
    initial = initial_distribution(density, like)
    entering = torch.stack([initial, torch.ones_like(initial)]).unsqueeze(-1)
    segments = sum(lines.segments for lines in directions)
    return Chain(first, first, initial.expand(B, -1), entering.expand(B, -1, -1, segments))


def favour_idle(counts: Tensor, left: Tensor) -> Tensor:
    """Add the sampler's belief that blocks are rare, so that weak data give a sparse answer.

    It fades as the rows leave less of the M dimensions, (B, 1), to the noise: the data then decide.
    """
    stays, starts = counts[..., :1, :1], counts[..., :1, 1:].sum(-1, keepdim=True)
    added = stays * (c.IDLE_STAYS * left * left)[..., None, None] * starts / (starts + c.FEW_STARTS)
    return counts + pad(added, (0, c.LEVELS - 1, 0, c.LEVELS - 1))


def learn(
    k: int, old: Chain, passed: Passed, noise: Tensor, left: Tensor | None, rate: Tensor
) -> Chain:
    """Many rows at a level too low to see look like noise, and EM hardly moves between the two.

    The more of Y's power the ``noise`` has, (B, 1), the more such rows are counted as idle.
    ``left`` is for ``favour_idle``, if that is wanted.
    """
    if k < c.LEARN_FROM:
        return old._replace(ends=passed.ends)
    lost = (c.TO_NOISE * noise).clamp_max(1).unsqueeze(-1) * (1 - passed.visible.mT)
    moved = passed.counts * lost.unsqueeze(1)
    counts = passed.counts - moved + pad(moved.sum(-1, keepdim=True), (0, c.LEVELS - 1))
    counts = counts if left is None else favour_idle(counts, left)
    transitions = torch.lerp(old.transitions, learned(counts, old.first), rate.unsqueeze(-1))
    return old._replace(transitions=transitions, ends=passed.ends)

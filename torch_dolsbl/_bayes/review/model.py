"""Doubts about the model: the precision, the bad sensors, a constant in Y, and the sign of X."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.inputs.batch import Batch
from ..._engine.outcome import Status
from ..._engine.posing.chunks import Chunk
from ..._engine.posing.problem import prepare
from ..._linalg.tensors import abs2, matrix_energy, row_norm
from .. import constants as c
from ..advice import Failure
from ..ep import diagnostics as tests
from ..ep.options import NEEDS
from ..evidence import gain_of_an_intercept
from ..found import Found
from .choice import Doubted, Review, choose, hedged


def _in_double(doubted: Doubted) -> Found:
    chunk, found, run = doubted.in_double()
    return run(chunk, found, new_H=True)


def _with_good_sensors(doubted: Doubted) -> Found:
    """Retry without outlier detection, which can mistake a short pulse for bad sensors."""
    chunk, found, run = doubted
    other = run(chunk, bad_sensors=False)
    as_quiet = other.noise_var < c.AS_QUIET * found.noise_var
    if chunk.noise_var is not None:
        as_quiet = other.diagnostics.misfit < c.AS_QUIET * found.diagnostics.misfit
    odds = doubted.gain(other) + c.FOR_GOOD_SENSORS * as_quiet
    # Counts have no noise where they are zero, which must not make all the others look bad.
    power, bad = abs2(chunk.y).mean(-1), found.noise_ratio > c.SUSPECT_SENSOR
    dark = (power < c.DARK * power.mean(-1, keepdim=True)) & ~bad
    counts = (dark.sum(-1) > c.DARK_SHARE * dark.shape[-1]) & (bad.sum(-1) > 1)
    odds = torch.where(counts, odds.clamp_min(0), odds)
    # Prefer an answer with a signal to one that explains all of Y by bad sensors.
    erased = as_quiet & tests.error_exceeds_x(found.diagnostics)
    erased = erased & (other.diagnostics.error < c.POOR_ERROR)
    return choose(found, other, torch.where(erased, odds.clamp_min(c.FOR_GOOD_SENSORS), odds))


def _without(bad: Tensor, doubted: Doubted) -> Found:
    """The answers with these sensors left out, whose noise is then what they miss the fit by."""
    chunk, found, run = doubted
    counts = (~bad).sum(-1)
    for count in counts[2 * counts > bad.shape[-1]].unique().tolist():
        index = (counts == count).nonzero()[:, 0]
        some, kept = chunk.take(index), (~bad[index]).nonzero()[:, 1].view(-1, count, 1)
        y, H = (a.expand(len(index), -1, -1).take_along_dim(kept, 1) for a in (some.y, some.H))
        other = run(some._replace(y=y, H=H), new_H=True)
        level = other.sensor_noise.amin(-1, keepdim=True)
        missed = abs2(some.y - some.H @ other.x).mean(-1)
        missed = missed.where(missed > c.SUSPECT_SENSOR * level, level)
        lam = missed.scatter(1, kept[..., 0], other.sensor_noise)
        at_stake = (lam > c.SUSPECT_SENSOR * level).sum(-1).to(lam)
        diagnostics = other.diagnostics._replace(at_stake=at_stake)
        found = found.put(index, other._replace(sensor_noise=lam, diagnostics=diagnostics))
    return found


def _without_bad_sensors(doubted: Doubted) -> Found:
    """Retry without the bad sensors, whose interference has shaped the start and the first rows.

    Go on while that shows more of them. For one alone it loses as often as it gains.
    """
    before = torch.zeros_like(doubted.found.sensor_noise, dtype=torch.bool)
    for _ in range(c.DELETIONS):
        bad = doubted.found.noise_ratio > c.SUSPECT_SENSOR
        if not (more := (bad & ~before).any(-1, keepdim=True)).any():
            break
        other = _without(bad | ~more, doubted)
        better = ((doubted.gain(other) > c.DELETION_NATS) & other.converged).nonzero()[:, 0]
        doubted, before = doubted._replace(found=doubted.found.put(better, other.take(better))), bad
    return doubted.found


def _with_an_intercept(doubted: Doubted) -> Found:
    """Retry with a column of ones, in case many rows are making up for a constant in Y."""
    chunk, found, run = doubted
    wider = chunk._replace(H=pad(chunk.H, (0, 1), value=1.0))
    own = found._replace(x=pad(found.x, (0, 0, 0, 1)), x_var=pad(found.x_var, (0, 1)))
    other = run(wider, own._replace(support=pad(found.support, (0, 1))), new_H=True)
    gain = Doubted(wider, own, run).gain(other)
    constant, other = abs2(other.x[:, -1]).mean(-1), other._replace(x=other.x[:, :-1])
    moved, claimed = abs2(other.x - found.x).mean(-1).sum(-1), found.x_var.sum(-1)
    apart = moved > c.APART * torch.minimum(claimed, other.x_var[:, :-1].sum(-1))
    large = constant > c.LEAST_OFFSET * abs2(chunk.y).mean((1, 2))
    offset = (gain > c.REFUTED_NATS) & apart & large
    found = hedged(found, other, torch.where(offset, 0.0, -torch.inf))
    return found.flagged(offset, Failure.OFFSET)


def _with_either_sign(doubted: Doubted) -> Found:
    """Told that x is non-negative, EP can take a negative row for noise or for bad sensors."""
    other = doubted.run(doubted.chunk, either_sign=True)
    sure = other.below_zero & (other.diagnostics.error < c.POOR_ERROR)
    refuted = sure & (doubted.gain(other) > c.REFUTED_NATS)
    found = hedged(doubted.found, other, torch.where(refuted, 0.0, -torch.inf))
    return found.flagged(refuted, Failure.NEGATIVE)


def of_the_sign(review: Review, found: Found) -> Found:
    """Whether Y bears out that x is non-negative."""
    doubt = (found.diagnostics.error > c.POOR_ERROR) | tests.bad_sensors(found.diagnostics)
    # On nearly parallel columns, an x of either sign is never sure.
    return review.look(
        found,
        doubt & ~tests.parallel(found.diagnostics),
        _with_either_sign,
        "with x of either sign (the fit is poor)",
    )


@torch.no_grad()
def _may_hold_a_constant(review: Review, found: Found) -> Tensor:
    """Whether Y has far more energy along the constant than equal variances would put there, and
    also more than the rows that were found account for."""
    chunk = review.chunk
    y = chunk.y / row_norm(chunk.y.flatten(1)).view(-1, 1, 1)
    usual = (abs2(chunk.H.sum(-2) / row_norm(chunk.H.mT).clamp_min(1e-30))).mean(-1)
    doubt = matrix_energy(y.sum(1, keepdim=True))[:, 0] > c.MEAN_STANDS_OUT * usual
    if len(index := (doubt & (found.status == Status.NONE)).nonzero()[:, 0]):
        variances = found.power[index], found.sensor_noise[index]
        gain = gain_of_an_intercept(chunk.take(index), *variances, pools=review.run.pooled)
        doubt[index] = gain > c.INTERCEPT_NATS
    return doubt


@torch.no_grad()
def _bad_sensors_matter(chunk: Chunk, found: Found) -> Tensor:
    """A few of a tall H's do not, if no x could explain them: the others then determine x."""
    doubt, (M, N) = tests.bad_sensors(found.diagnostics), chunk.H.shape[-2:]
    if M <= N or not doubt.any():
        return doubt
    basis = prepare(Batch(chunk.y, chunk.H, None, validate=False), chunk, NEEDS, 0).basis
    assert basis is not None
    bad = found.noise_ratio > c.SUSPECT_SENSOR
    left = ((chunk.y - chunk.H @ found.x) * bad.unsqueeze(-1)).mH
    inside, whole = (row_norm(a.flatten(1)) for a in (left @ basis, left))
    return doubt & (((inside / whole) ** 2 > c.IN_RANGE) | (bad.sum(-1) > c.MANY_BAD * M))


def of_the_model(review: Review, found: Found, to_be_sampled: Tensor) -> Found:
    """Whether the precision is enough, which sensors are bad, and whether Y holds a constant."""
    chunk = review.chunk
    if chunk.y.dtype.to_real() == torch.float32:
        rounded = tests.rounded(found.diagnostics)
        rounded = rounded & tests.weak_direction(chunk.H) if rounded.any() else rounded
        near = to_be_sampled & (found.diagnostics.rounding > c.NEAR_FLOOR)
        broken = found.status == Status.BROKEN
        found = found._replace(status=found.status.masked_fill(broken, Status.NONE))
        found = review.look(
            found, rounded | near | broken, _in_double, "in double precision (rounding matters)"
        )
    bad = _bad_sensors_matter(chunk, found)
    several = bad & ((found.noise_ratio > c.SUSPECT_SENSOR).sum(-1) > 1)
    found = review.look(found, several, _without_bad_sensors, "without the sensors that seem bad")
    found = review.look(
        found,
        bad & tests.bad_sensors(found.diagnostics),
        _with_good_sensors,
        "with all sensors good (some seem bad)",
    )
    return review.look(
        found,
        _may_hold_a_constant(review, found),
        _with_an_intercept,
        "with an intercept (the mean of y stands out)",
    )

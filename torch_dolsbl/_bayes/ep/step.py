"""The state of expectation propagation, where it starts, and one iteration.

EP is Minka's (2001), and Hernández-Lobato and others (2015) apply it to sparse regression. Passing
messages in turn between the linear model and a Markov prior is the turbo scheme of Som, Potter and
Schniter. Each part of the state belongs to the file of its name.
"""

from typing import NamedTuple

from torch import Tensor

from ..._engine.posing.problem import Problem
from ..._posterior.gaussian import Posterior, Prior
from .. import constants as c
from . import (
    amplitudes,
    answer,
    caution,
    damping,
    diagnostics,
    levels,
    noise,
    sites,
    snapshots,
    tilted,
)
from .hints import Ties
from .lines import Directions


class State(NamedTuple):
    """An iterate. Variances are under the snapshots' weights, unless a part says otherwise."""

    sites: sites.Sites
    noise: noise.Noise
    snapshots: snapshots.Snapshots
    chain: levels.Chain
    amplitudes: amplitudes.Amplitudes
    answer: answer.Answer
    step: Tensor
    """The damping: the share of the way that the last update went, (B, 1, 1)."""
    last: diagnostics.Last
    bands: int
    """So many problems in a run are the frequencies of one."""

    @property
    def prior(self) -> Prior:
        return Prior(self.sites.gamma, self.noise.lam, self.sites.mean)


def start(problem: Problem, directions: Directions) -> State:
    """Equal variances, and no correlation."""
    model = problem.model
    weights, level = snapshots.start(problem)
    first = sites.start(model, problem.options.first_gamma)
    return State(
        first,
        noise.start(problem, level, weights),
        weights,
        levels.start(model, directions, nonnegative=problem.options.nonnegative),
        amplitudes.start(model, directions, problem.constants.equal, weights.power, problem.bands),
        answer.start(first.mean),
        damping.start(level, bold=problem.constants.bold),
        diagnostics.Last._make(level for _ in diagnostics.Last._fields),
        problem.bands,
    )


def step(k: int, problem: Problem, old: State, found: Posterior, directions: Directions) -> State:
    """The numbers are those of "An iteration" in docs/bayes.md."""
    model, weights = problem.model, old.snapshots
    seen = problem.constants.seen
    # 1. The cavities.
    cavity = sites.cavity(found, old.sites, weights.weight, model.shape, problem.bands)
    if cautious := problem.constants.cautious:
        least = caution.least_noise(k, found, cavity) / weights.noise
        found, cavity = caution.widened(k, found, cavity, weights.numbers)
    # 2. Each amplitude, as the other rows predict it.
    predicted = amplitudes.predict(old.amplitudes, directions, weights.weight, seen, old.bands)
    # 3. The tilted distributions: each row under its cavity and its true prior.
    hints = Ties(problem.options.groups, problem.bands), problem.options.log_odds
    tilt = tilted.tilt(
        cavity, predicted, old.chain, weights.weight, weights.numbers[..., None], directions, *hints
    )
    error = answer.predicted_error(tilt, cavity, seen)
    # 4. The sites move towards the tilted moments.
    x = old.sites.mean.addcmul(found.Ut, found.gamma.unsqueeze(1))
    size = damping.adapt(
        k, old.step, x - old.answer.iterate.x, old.answer.moved, weights.weight, error
    )
    # After a slow start, rows that find no room are real. The posterior then gives the problem up.
    (score, variance, _), room = (
        tilt.moments,
        model.shape[1] - 1 if cautious else model.variances[0],
    )
    new = sites.update(cavity, score, variance, tilt.power, size, room, seen[:, None])
    # 5. What is learned.
    rate = damping.learning_rate(size)
    # A non-negative X is often a broad spectrum, and a run from low noise is to find more rows.
    sparse = not (problem.options.nonnegative or problem.options.first_noise == c.LOW_NOISE)
    left = found.noise_share.sum(-1, keepdim=True) / model.shape[0] if sparse else None
    chain = levels.learn(k, old.chain, tilt.passed, old.noise.level, left, rate)
    theta = amplitudes.learn(
        k, old.amplitudes, predicted, cavity, tilt, weights, size, rate, directions, old.bands
    )
    sensors = noise.learn(problem, old.noise, weights, found, cavity.scale, rate)
    if cautious:
        ratio = old.noise.ratio if k < c.TRUSTED_SENSORS else sensors.ratio
        sensors = sensors._replace(level=problem.noise(sensors.level.maximum(least)), ratio=ratio)
    coherent = amplitudes.coherent(theta).any(1)
    reweighed = snapshots.learn(
        model, weights, sensors.level, sensors.kappa, found, new.gamma, cavity.v, coherent
    )
    sensors = noise.weighted(sensors, reweighed, model)
    # 6. The answer so far, and how far it has moved.
    rise = (sensors.as_white(reweighed) / old.noise.as_white(weights)).log()
    latest = answer.record(k, old.answer, x, tilt, error, weights.weight, old.step, rise)
    last = diagnostics.Last.of(found, cavity, weights.numbers)
    return State(new, sensors, reweighed, chain, theta, latest, size, last, old.bands)

"""One iteration of expectation propagation, under the priors of ``levels`` and ``amplitudes``."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.estimate import trouble_of
from .._engine.problem import Problem
from .._math import amplitudes, levels, sensors, sites, snapshots
from .._math.lines import Lines
from .._math.posterior import Posterior, Prior
from .._math.snapshots import Weighing

LEARN_FROM = 2
"""The first iteration that learns the transitions and the correlation."""
_STRIDE, _SHORTEST, _LONGEST = 0.6, 0.2, 0.8
"""How far the moments move: at first, and the bounds as oscillation shortens it."""
_ADAPT_FROM, _ADAPT = 4, 0.4
_DENSITY = 0.6
"""Active rows for each measurement, before anything is learned."""
_MOST_SNAPSHOTS = 5.0
"""The cavities' variance is not known well enough for more snapshots to sharpen a likelihood."""
_BAR = 0.5
_VIS = 1.0


class Belief(NamedTuple):
    """An iterate. Variances are under the snapshots' weights, but for ``level``.

    D is the number of directions, and the last axis of an ``ends`` runs over the segments of all.
    """

    gamma: Tensor
    lam: Tensor
    mean: Tensor
    """The rows' stand-ins and each sensor's noise."""
    level: Tensor
    """The noise that most sensors share: (B, 1)."""
    power: Tensor
    weight: Tensor
    count: Tensor
    noise: Tensor
    gain: Tensor
    """The snapshots' powers and their ``Weighing``."""
    first_transitions: Tensor
    transitions: Tensor
    """(B, D, LEVELS, LEVELS)."""
    level_ends: Tensor
    across: Tensor
    """What a grid's columns tell its rows: (B, LEVELS, rows), or (B, 1, 1)."""
    correlation: Tensor
    may_correlate: Tensor
    """(B, D, 1)."""
    messages: Tensor
    amplitude_ends: Tensor
    stride: Tensor
    """(B, 1, 1)."""
    x: Tensor
    moved: Tensor
    """The linear posterior's mean, and its last change: (B, C, N)."""
    rows: Tensor
    """Each row's variance, its mean level, and the probability that it is active: (B, 3, N)."""
    error: Tensor
    """The squared error that those variances claim: (B, 1, 1)."""
    change: Tensor
    xbar: Tensor
    rbar: Tensor
    cbar: Tensor
    trouble: Tensor

    @property
    def prior(self) -> Prior:
        return Prior(self.gamma, self.lam, self.mean)


def _density(problem: Problem) -> float:
    M, N = problem.model.shape
    return min(0.5, _DENSITY * M / N)


def start(problem: Problem, directions: tuple[Lines, ...]) -> Belief:
    """Equal variances, and no correlation."""
    model, D = problem.model, len(directions)
    (M, N), (B, C), L = model.shape, model.Yh.shape[:2], model.snapshots
    power = snapshots.powers(model.Yh, M)
    level = problem.noise(snapshots.first_level(problem.lam, power, M, L))
    level = level.clamp_min(torch.finfo(level.dtype).eps)
    weighing = snapshots.weigh(power, level, torch.ones_like(level), 1.0, M, L)
    first = levels.first_transitions(_density(problem), power).expand(B, D, -1, -1)
    segments = sum(lines.segments for lines in directions)
    outset = levels.outset(_density(problem), power).unsqueeze(-1)
    overlap = torch.stack([model.overlap(lines.lag) for lines in directions], -1).expand(B, D)
    x, messages = model.Yh.new_zeros(B, C, N), model.Yh.new_zeros(B, 1 + C, N)
    return Belief(
        power.new_full((B, N), 0.9 * min(M, N) / N),
        (level * weighing.noise).expand(B, model.variances[1]),
        x,
        level,
        power,
        *weighing,
        first_transitions=first,
        transitions=first,
        level_ends=torch.stack([outset, torch.ones_like(outset)]).expand(B, -1, -1, segments),
        across=power.new_ones(B, 1, 1),
        correlation=x.new_zeros(B, D, 1),
        may_correlate=(overlap < amplitudes.COHERENT).unsqueeze(-1),
        messages=messages,
        amplitude_ends=amplitudes.unit(messages).unsqueeze(-1).expand(B, 2, -1, segments),
        stride=power.new_full((B, 1, 1), _STRIDE),
        x=x,
        moved=x,
        rows=power.new_zeros(B, 3, N),
        error=power.new_ones(B, 1, 1),
        change=power.new_ones(B),
 xbar=x, rbar=power.new_zeros(B,3,N), cbar=power.new_ones(B),
        trouble=power.new_zeros(B, dtype=torch.int64),
    )


def _each(ends: Tensor, directions: tuple[Lines, ...]) -> tuple[Tensor, ...]:
    return ends.split([lines.segments for lines in directions], -1)


def _predict(state: Belief, directions: tuple[Lines, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """The mean η and the variance κ of each θ given the other rows, and the next ends."""
    total, ends = amplitudes.unit(state.messages).unsqueeze(-1), []
    for d, entering in enumerate(_each(state.amplitude_ends, directions)):
        c = state.correlation[:, d, None]
        added, leaving = amplitudes.smooth(state.messages, c, entering, directions[d])
        total = total + added
        ends.append(leaving)
    kappa = total[:, :1].real.reciprocal()
    return total[:, 1:] * kappa, kappa, torch.cat(ends, -1)


def _weigh_levels(
    seen: Tensor, state: Belief, outset: Tensor, directions: tuple[Lines, ...]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The rows' weights, the transitions' counts, the next ends, and the next ``across``."""
    T, ends = state.transitions, _each(state.level_ends, directions)
    if len(directions) == 1:
        found = levels.passes(seen, T[:, 0], ends[0], outset, directions[0])
        return found.weights, found.counts.unsqueeze(1), found.ends, state.across
    rows, columns = directions
    along = levels.passes(seen * state.across, T[:, 0], ends[0], outset, rows)
    told = columns.fold(rows.unfold(seen), 1.0) * levels.crossing(along.context, rows, columns)
    down = levels.passes(told, T[:, 1], ends[1], outset, columns)
    weights = (along.weights + rows.fold(columns.unfold(down.weights))) / 2
    counts, leaving = torch.stack([along.counts, down.counts], 1), (along.ends, down.ends)
    return weights, counts, torch.cat(leaving, -1), levels.crossing(down.context, columns, rows)


def _average(
    problem: Problem, state: Belief, row: sites.Cavity, numbers, directions: tuple[Lines, ...]
) -> tuple[Belief, sites.Moments, Tensor, Tensor]:
    """Each row under its true prior: the moments, |r|², and the transitions' counts."""
    lines, weight = directions[0], state.weight.unsqueeze(-1)
    eta, kappa, amplitude_ends = _predict(state, directions)
    energy = sites.energy(row.r, weight)
    rows = [kappa, row.v, energy, sites.inner(row.r, eta, weight), sites.energy(eta, weight)]
    stacked = torch.cat(rows, 1)

    typical = 1 / row.v.reciprocal().mean(-1, keepdim=True)
    g = levels.ladder(typical, (energy - row.v).amax(-1, keepdim=True).clamp_min(0))
    cost, precision = sites.log_likelihood(g, lines.fold(stacked, 1.0))
    sharpness = numbers.unsqueeze(-1) / -2
    seen = levels.likelihood(cost * (sharpness * lines.fold(torch.ones_like(energy[:1]))))
    del cost
    outset = levels.outset(_density(problem), g)
    weights, counts, level_ends, across = _weigh_levels(seen, state, outset, directions)

    found = sites.moments(
        row.r, eta, stacked, lines.unfold(sites.level_sums(g, weights, precision))
    )
    # A level below the cavities' variance cannot be told from zero.
    visible = 1 - 1 / (1 + (g / (_VIS * typical * (-sharpness).rsqrt())).clamp_max(1e3) ** 4)
    means = lines.unfold(torch.cat([g, visible], -1).mT @ weights)
    state = state._replace(
        level_ends=level_ends,
        across=across,
        amplitude_ends=amplitude_ends,
        rows=torch.cat([found.variance, means], 1),
        error=found.variance.sum(-1, keepdim=True) + typical,
    )
    return state, found, energy, counts


def _parts(state: Belief) -> int:
    return 2 if state.x.is_complex() else 1


def _numbers(state: Belief) -> Tensor:
    """How many independent real numbers a row or a sensor holds: (B, 1)."""
    return state.count * _parts(state)


def _noise(
    problem: Problem, state: Belief, posterior: Posterior, scale: Tensor, pace: Tensor
) -> tuple[Tensor, Tensor]:
    """The next common level, and each sensor's variance over it."""
    lam, share, count = posterior.lam, posterior.noise_share, _numbers(state)
    residual = sites.energy(posterior.Vt, state.weight.unsqueeze(-1)).squeeze(1)
    residual = lam * lam * residual.sum_to_size(lam.shape)
    # The back end raises a λ that the dtype does not resolve.
    old = torch.maximum(
        state.level * state.noise, torch.where(lam > state.lam, lam, 0).amax(-1, keepdim=True)
    )
    wanted = old if problem.noise_known else sensors.common_level(old, lam, residual, share, count)
    growth = 1 if problem.noise_known else scale**_ML * wanted / old + 1e-6
    level = old * growth ** (pace / 2)
    if lam.shape[-1] == 1:
        return level / state.noise, torch.ones_like(lam)
    count = count.clamp_max(_MOST_SNAPSHOTS * _parts(state))
    wanted = wanted + 1e-6 * old
    each = sensors.each_level(wanted, lam * scale, residual, share, count) / wanted
    return level / state.noise, torch.lerp((lam / old).log(), each.log(), pace / 2).exp()


def step(
    k: int, problem: Problem, old: Belief, posterior: Posterior, directions: tuple[Lines, ...]
) -> Belief:
    (M, N), weight = problem.model.shape, old.weight.unsqueeze(-1)
    row = sites.cavity(posterior, old.mean, weight, max(M - N, 0))
    fitted = (1 - posterior.noise_share.sum(-1, keepdim=True) / M).clamp_min(0.01)
    numbers = torch.minimum(_numbers(old), _MOST_SNAPSHOTS * _parts(old) * fitted**-_TP)
    state, found, energy, counts = _average(problem, old, row, numbers, directions)
    power = state.rows[:, 1:2]

    x = old.mean + posterior.Ut * posterior.gamma.unsqueeze(1)
    moved, stride = x - old.x, old.stride
    size = sites.energy(moved, weight).sum(-1, keepdim=True)
    change = torch.maximum(
        (size / state.error).sqrt(), _BAR * (state.error / old.error).log().abs() / 2
    )
    change = (change * (_STRIDE / stride) ** _HONEST).detach().flatten()
    if k >= _ADAPT_FROM:
        both = size * sites.energy(old.moved, weight).sum(-1, keepdim=True)
        turn = sites.inner(moved, old.moved, weight).sum(-1, keepdim=True) / state.error
        cosine = turn * (both / state.error**2 + 1e-12).rsqrt()
        stride = (stride * (_ADAPT * (cosine - _BIAS)).exp()).clamp(
            _SHORTEST, _LONGEST * min(1, _LATE / k)
        )
    pace = (stride / _STRIDE).clamp_max(1)

    gamma, mean = sites.stand_in(
        row, found, torch.maximum(power, energy), stride, problem.model.variances[0]
    )
    gamma = gamma * row.scale ** (pace - 1)
    messages = found.message
    if k > LEARN_FROM:
        messages = old.messages + (_AR * stride) * (messages - old.messages)
    if k >= LEARN_FROM:
        count = _numbers(old).unsqueeze(-1)
        cavities = row.r, energy, row.v, power, weight, count
        c = torch.cat([amplitudes.correlation(*cavities, lines) for lines in directions], 1)
        T = levels.learned(counts, old.first_transitions)
        state = state._replace(
            transitions=torch.lerp(old.transitions, T, pace.unsqueeze(-1)),
            correlation=old.correlation + pace * (c * old.may_correlate - old.correlation),
        )

    level, excess = _noise(problem, old, posterior, row.scale[:, 0], pace[:, 0])
    level = torch.minimum(level, snapshots.most_noise(old.power, M, problem.model.snapshots))
    level = problem.noise(level).clamp_min(torch.finfo(level.dtype).eps ** 2)
    rise = (_RISE * (level / old.level).log() / pace[:, 0]).detach().flatten()
    change = torch.maximum(change, rise)
    if k <= _RETRY and problem.model.snapshots > 1 and not problem.noise_known:
        weakest = snapshots._filled(old.power).amin(-1, keepdim=True)
        stuck = (state.error[:, 0] > _STUCK * sites.energy(x, weight).sum(-1)) & (weakest < 0.03) & (snapshots.alike(old.power, 1.0, M, problem.model.snapshots) > 0.5) & (problem.model.snapshots < 10)
        change = change + stuck[:, 0]
        if k == _RETRY:
            level = torch.where(stuck, _DEEP * weakest, level)
    weighing = Weighing(old.weight, old.count, old.noise, old.gain)
    if problem.model.snapshots > 1:
        unresolved = (gamma * (row.v / (row.v + gamma)) ** 2).sum(-1) / M
        weighing = snapshots.weigh(old.power, level, unresolved, fitted, M, problem.model.snapshots)
    n = max(1, k + 1 - _AVERAGE_FROM)
    off = x - old.xbar
    apart = sites.energy(off, weight)
    rows = state.rows + torch.cat([apart * (1 - 1 / n), torch.zeros_like(state.rows[:, 1:])], 1)
    cbar = (apart.sum(-1, keepdim=True) / state.error).sqrt().detach().flatten() / n * _AV + (0 if n >= _AVN else 1e9)
    return state._replace(
        xbar=old.xbar + off / n, rbar=old.rbar + (rows - old.rbar) / n, cbar=cbar.maximum(rise),
        gamma=gamma.squeeze(1),
        lam=level * weighing.noise * excess,
        mean=mean,
        level=level,
        **weighing._asdict(),
        messages=messages,
        stride=stride,
        x=x,
        moved=moved,
        change=change,
        trouble=trouble_of(posterior),
    )


_HONEST = 1.0
_RISE = 0.5
_ML = 1.0
_BIAS = 0.0
_LATE = 1000
_AR = 0.83
_TP = 1.0
_AVERAGE_FROM = 16
_AVN = 12
_AV = 1.0
_RETRY = 8
_STUCK = 0.1
_DEEP = 1e-3

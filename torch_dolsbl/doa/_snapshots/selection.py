"""Model selection: drop, narrow and add sources, one at a time.

Over the number K of sources it descends

    cost(K) + Σₙ₌₁ᴷ penalty(n),

where the cost is the negative log-likelihood after a fit. With one frequency and many snapshots
the penalty is ``NATS_PER_SOURCE`` + log(the number of beams). Every move is tried at once on all
the problems of a batch that it applies to.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry.sensors import Sensors
from . import constants
from .likelihood import CovarianceModel, Field, fit, put, scan, take, wald_statistic


class Search(NamedTuple):
    """The parts of a model are the noises, E extended sources, their E points, and other points."""

    field: Field
    v: Tensor
    """The grid."""
    H: Tensor
    level: Tensor
    """The power by which each frequency was divided, (B, F)."""
    noises: int
    most: int
    """How many sources the data can determine."""


def most_sources(field: Field) -> int:
    """Each takes a power and a direction from the covariance, or a value from each snapshot."""
    sensors, L = field.sensors, float(field.snapshots.sum())
    M, D = len(sensors.places), min(2, len(sensors.axes))
    if len(field.wavenumbers) > 1:
        return 2 * M
    if L <= 2 * M:
        return max(1, min(M - 1, int(M * L / (L + D))))
    return max(1, min(4 * M, 2 * sensors.baselines() // (1 + D)))


def beams(sensors: Sensors) -> float:
    """How many independent directions noise is looked at in."""
    return float(max(len(sensors.places), (2 / sensors.beam) ** min(2, len(sensors.axes))))


def penalty(field: Field, nth: Tensor) -> Tensor:
    """What the nth source must gain, in nats.

    Its power is free at every frequency. And where there are few snapshots, the sources use up the
    values from which the noise is known, so that chance gains more.
    """
    sensors, more = field.sensors, len(field.wavenumbers) - 1
    nats = constants.NATS_PER_SOURCE + math.log(beams(sensors)) + more / 4 + 2 * math.sqrt(more)
    spare = (len(sensors.places) - nth).clamp_min(1) * field.snapshots.sum()
    left = (spare - nth * min(2, len(sensors.axes)) / 2).clamp_min(spare / 4)
    return nats * (spare / left).sqrt()


def counts(search: Search, model: CovarianceModel) -> Tensor:
    return model.on[:, search.noises :].sum(-1)


def totals(search: Search, model: CovarianceModel, index: Tensor | slice = slice(None)) -> Tensor:
    """Each part's power over all frequencies, in the caller's units: (B, J + K)."""
    return (model.power * search.level[index].unsqueeze(-1)).sum(1)


def audible(search: Search, model: CovarianceModel, index: Tensor | slice = slice(None)) -> Tensor:
    """Which sources are strong enough to be listed, (B, J + K)."""
    heard = model.power * search.level[index].unsqueeze(-1)
    diffuse = heard[..., 1 : search.noises].sum(-1, keepdim=True)
    heard[..., : search.noises] = 0
    power = heard.sum(1, keepdim=True)
    strongest = power.amax(-1, keepdim=True)
    loud = (power > constants.DYNAMIC_RANGE * strongest)[:, 0]
    if search.noises == 1:
        return loud
    weak = power < constants.ECHO_POWER * strongest
    echoes = diffuse + (heard * weak).sum(-1, keepdim=True) - heard
    # Only what is heard at a source's own frequencies counts against it.
    weight = heard / power.clamp_min(1e-300)
    own, diffuse, echoes = ((weight * part).sum(1) for part in (heard, diffuse, echoes * weak))
    over = own / diffuse.clamp_min(1e-300)
    loud &= (own >= constants.ECHO_POWER * echoes) & (over >= constants.OVER_DIFFUSE / 2)
    return loud & ((over * loud).clamp_max(1).norm(dim=-1, keepdim=True) >= constants.OVER_DIFFUSE)


def _rows(index: Tensor) -> Tensor:
    return torch.arange(len(index), device=index.device)


def drop(search: Search, model: CovarianceModel) -> None:
    """Take out the least certain sources, as far as they are not worth their penalty."""
    index, best = _rows(model.R), model.cost.clone()
    trial = take(model, index)
    while (some := counts(search, trial) > 0).any():
        index, trial, best = index[some], take(trial, some), best[some]
        scores = wald_statistic(search.field, trial).masked_fill(~trial.on, torch.inf)
        weakest = search.noises + scores[:, search.noises :].argmin(-1)
        trial.power[_rows(index), :, weakest] = 0
        trial = fit(search.field, trial)
        # ``best`` is the cost at which this many sources would be as good as the best so far.
        nats = penalty(search.field, counts(search, trial) + 1)
        best = best + nats
        better = trial.cost < best
        put(model, index[better], take(trial, better))
        best = torch.minimum(best, trial.cost)
        # Waves that fit noise together may each look worth keeping, so a near miss goes on.
        hopeful = trial.cost < best + constants.NEAR_MISS * nats
        index, trial, best = index[hopeful], take(trial, hopeful), best[hopeful]


def _as_point(search: Search, model: CovarianceModel, part: Tensor) -> CovarianceModel:
    rows, power = _rows(part), model.power.clone()
    power[rows, :, part + model.J - search.noises] = power[rows, :, part]
    power[rows, :, part] = 0
    return fit(search.field, model._replace(power=power))


def narrow(search: Search, model: CovarianceModel) -> None:
    """Make a point of each extended source that a point explains as well."""
    for part in range(search.noises, model.J):
        if len(index := model.on[:, part].nonzero()[:, 0]):
            trial = _as_point(search, take(model, index), torch.full_like(index, part))
            good = trial.cost < model.cost[index] + constants.NATS_PER_EXTENT
            put(model, index[good], take(trial, good))


def one_more(search: Search, model: CovarianceModel) -> tuple[CovarianceModel, Tensor, Tensor]:
    """The model with the best further wave, not yet fitted; what it gains; and its part."""
    gain, power = scan(search.field, model, search.H)
    for part in range(search.noises, model.J):
        if len(index := model.on[:, part].nonzero()[:, 0]):
            beam = (search.H.conj() * (model.fixed[index, :, part] @ search.H)).real.sum((1, 2))
            low, high = beam.aminmax(dim=-1, keepdim=True)
            gain[index] *= beam <= low + constants.BESIDE_EXTENDED * (high - low)
    gain, best = gain.max(-1)
    first = 2 * model.J - search.noises
    rows, free = _rows(best), first + model.on[:, first:].int().argmin(-1)
    model = model._replace(v=model.v.clone(), power=model.power.clone())
    model.v[rows, free - model.J] = search.v[best]
    model.power[rows, :, free] = power[rows, :, best].clamp_min(1e-6 * constants.DYNAMIC_RANGE)
    return model, gain, free


def with_room(search: Search, model: CovarianceModel, waves: int = 1) -> CovarianceModel:
    """The model with free parts for so many more waves in every problem."""
    more = waves - int((~model.on[:, 2 * model.J - search.noises :]).sum(-1).min())
    if more <= 0:
        return model
    v = torch.cat([model.v, search.v[:1].expand(len(model.v), more, -1)], 1)
    return model._replace(v=v, power=torch.nn.functional.pad(model.power, (0, more)))


def add(search: Search, model: CovarianceModel) -> tuple[CovarianceModel, Tensor]:
    """Add the waves that the grid's solver missed. Also gives the problems that changed."""
    index, changed = _rows(model.R), torch.zeros_like(model.cost, dtype=torch.bool)
    faint = torch.zeros_like(index)
    for _ in range(constants.MOST_ADDED):
        index = index[counts(search, model)[index] < search.most]
        if not len(index):
            break
        model = with_room(search, model)
        trial, gain, part = one_more(search, take(model, index))
        hopeful = gain > penalty(search.field, counts(search, trial)) / constants.GAIN_OF_FITTING
        if not len(index := index[hopeful]):
            break
        trial = fit(search.field, take(trial, hopeful))
        good = trial.cost < model.cost[index] - penalty(search.field, counts(search, trial))
        faint[index] += ~audible(search, trial, index)[_rows(index), part[hopeful]]
        index = index[good]
        put(model, index, take(trial, good))
        changed[index] = True
        index = index[faint[index] < (constants.MOST_FAINT if search.noises > 1 else 1)]
    return model, changed.nonzero()[:, 0]


def fill(search: Search, model: CovarianceModel, count: int) -> CovarianceModel:
    """Add waves, or split extended sources in two, until there are ``count`` sources."""
    while len(index := (counts(search, model) < count).nonzero()[:, 0]):
        model = with_room(search, model)
        before = take(model, index)
        put(model, index, fit(search.field, one_more(search, before)[0]))
        for part in range(search.noises, model.J):
            if len(wide := before.on[:, part].nonzero()[:, 0]):
                point = _as_point(search, take(before, wide), torch.full_like(wide, part))
                pair = fit(search.field, one_more(search, point)[0])
                good = pair.cost < model.cost[index[wide]]
                put(model, index[wide[good]], take(pair, good))
    return model


def settle(search: Search, start: CovarianceModel) -> CovarianceModel:
    """From the hills of a spectrum to the sources that are there."""
    model = fit(search.field, start)
    power = totals(search, model)
    diffuse, direct = power[:, 1 : search.noises].sum(-1), power[:, search.noises :].sum(-1)
    for part in range(search.noises, model.J):
        if len(
            index := ((diffuse > constants.REVERBERANT * direct) & model.on[:, part]).nonzero()[
                :, 0
            ]
        ):
            point = _as_point(search, take(model, index), torch.full_like(index, part))
            put(model, index, point)
    drop(search, model)
    narrow(search, model)
    model, changed = add(search, model)
    # A point that was wide may now have a twin, and a new wave may have made another needless.
    again = torch.cat([changed, start.on[:, search.noises : start.J].any(-1).nonzero()[:, 0]])
    if len(again := again.unique()):
        some = take(model, again)
        drop(search, some)
        narrow(search, some)
        put(model, again, some)
    return model

"""Which sources the likelihood bears out: drop, narrow and add them, one at a time.

Every move is tried at once on all the problems of a batch that it applies to.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._fit import Field, Scene, certainty, fit, put, scan, take
from ._sources import RANGE

_NATS_PER_SOURCE = 6.0
"""Beyond what the best direction in noise gains. Noise gets past it a few times in a thousand."""
_NATS_PER_EXTENT = 5.0
_MOST_ADDED = 6
_MOST_FAINT = 3
"""In a room, a wave may be too faint to list until the next one has joined it."""
_BESIDE = 0.1
"""No wave is added where an extended source's beam pattern is above this share of its peak."""
_OVER_DIFFUSE = 0.17
"""A diffuse field is never even. Sources have this share of its power together, and half each."""
_ECHO = 0.4
"""An echo has under this share of the strongest source's power, and of all the other echoes'."""
_REVERBERANT = 0.1
"""Above this share of diffuse power, a wide hill is a source and its echoes, or two sources."""


class Search(NamedTuple):
    """The parts of a scene are the noises, E extended sources, their E points, and other points."""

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


def price(field: Field, nth: Tensor) -> Tensor:
    """What the nth source must gain, in nats.

    Its power is free at every frequency. And where there are few snapshots, the sources use up the
    values from which the noise is known, so that chance gains more.
    """
    sensors, more = field.sensors, len(field.wavenumbers) - 1
    beams = max(len(sensors.places), (2 / sensors.beam) ** min(2, len(sensors.axes)))
    nats = _NATS_PER_SOURCE + math.log(beams) + more / 4 + 2 * math.sqrt(more)
    spare = (len(sensors.places) - nth).clamp_min(1) * field.snapshots.sum()
    left = (spare - nth * min(2, len(sensors.axes)) / 2).clamp_min(spare / 4)
    return nats * (spare / left).sqrt()


def _counts(search: Search, scene: Scene) -> Tensor:
    return scene.on[:, search.noises :].sum(-1)


def totals(search: Search, scene: Scene, index: Tensor | slice = slice(None)) -> Tensor:
    """Each part's power over all frequencies, in the caller's units: (B, J + K)."""
    return (scene.power * search.level[index].unsqueeze(-1)).sum(1)


def audible(search: Search, scene: Scene, index: Tensor | slice = slice(None)) -> Tensor:
    """Which sources are strong enough to be listed, (B, J + K)."""
    heard = scene.power * search.level[index].unsqueeze(-1)
    diffuse = heard[..., 1 : search.noises].sum(-1, keepdim=True)
    heard[..., : search.noises] = 0
    power = heard.sum(1, keepdim=True)
    strongest = power.amax(-1, keepdim=True)
    loud = (power > RANGE * strongest)[:, 0]
    if search.noises == 1:
        return loud
    weak = power < _ECHO * strongest
    echoes = diffuse + (heard * weak).sum(-1, keepdim=True) - heard
    # Only what is heard at a source's own frequencies counts against it.
    weight = heard / power.clamp_min(1e-300)
    own, diffuse, echoes = ((weight * part).sum(1) for part in (heard, diffuse, echoes * weak))
    over = own / diffuse.clamp_min(1e-300)
    loud &= (own >= _ECHO * echoes) & (over >= _OVER_DIFFUSE / 2)
    return loud & ((over * loud).clamp_max(1).norm(dim=-1, keepdim=True) >= _OVER_DIFFUSE)


def _rows(index: Tensor) -> Tensor:
    return torch.arange(len(index), device=index.device)


def drop(search: Search, scene: Scene) -> None:
    """Take out the least certain sources, as far as they are not worth their price."""
    index, best = _rows(scene.R), scene.cost.clone()
    trial = take(scene, index)
    while (some := _counts(search, trial) > 0).any():
        index, trial, best = index[some], take(trial, some), best[some]
        scores = certainty(search.field, trial).masked_fill(~trial.on, torch.inf)
        weakest = search.noises + scores[:, search.noises :].argmin(-1)
        trial.power[_rows(index), :, weakest] = 0
        trial = fit(search.field, trial)
        # ``best`` is the cost at which this many sources would be as good as the best so far.
        nats = price(search.field, _counts(search, trial) + 1)
        best = best + nats
        better = trial.cost < best
        put(scene, index[better], take(trial, better))
        best = torch.minimum(best, trial.cost)
        # Waves that fit noise together may each look worth keeping, so a near miss goes on.
        hopeful = trial.cost < best + 1.5 * nats
        index, trial, best = index[hopeful], take(trial, hopeful), best[hopeful]


def _as_point(search: Search, scene: Scene, part: Tensor) -> Scene:
    rows, power = _rows(part), scene.power.clone()
    power[rows, :, part + scene.J - search.noises] = power[rows, :, part]
    power[rows, :, part] = 0
    return fit(search.field, scene._replace(power=power))


def narrow(search: Search, scene: Scene) -> None:
    """Make a point of each extended source that a point explains as well."""
    for part in range(search.noises, scene.J):
        if len(index := scene.on[:, part].nonzero()[:, 0]):
            trial = _as_point(search, take(scene, index), torch.full_like(index, part))
            good = trial.cost < scene.cost[index] + _NATS_PER_EXTENT
            put(scene, index[good], take(trial, good))


def _one_more(search: Search, scene: Scene) -> tuple[Scene, Tensor, Tensor]:
    """The scene with the best further wave, not yet fitted; what it gains; and its part."""
    gain, power = scan(search.field, scene, search.H)
    for part in range(search.noises, scene.J):
        if len(index := scene.on[:, part].nonzero()[:, 0]):
            beam = (search.H.conj() * (scene.fixed[index, :, part] @ search.H)).real.sum((1, 2))
            low, high = beam.aminmax(dim=-1, keepdim=True)
            gain[index] *= beam <= low + _BESIDE * (high - low)
    gain, best = gain.max(-1)
    first = 2 * scene.J - search.noises
    rows, free = _rows(best), first + scene.on[:, first:].int().argmin(-1)
    scene = scene._replace(v=scene.v.clone(), power=scene.power.clone())
    scene.v[rows, free - scene.J] = search.v[best]
    scene.power[rows, :, free] = power[rows, :, best].clamp_min(1e-6 * RANGE)
    return scene, gain, free


def _with_room(search: Search, scene: Scene) -> Scene:
    """The scene with a free part for one more wave in every problem."""
    if not scene.on[:, 2 * scene.J - search.noises :].all(-1).any():
        return scene
    v = torch.cat([scene.v, search.v[:1].expand(len(scene.v), 1, -1)], 1)
    return scene._replace(v=v, power=torch.nn.functional.pad(scene.power, (0, 1)))


def add(search: Search, scene: Scene) -> tuple[Scene, Tensor]:
    """Add the waves that the grid's solver missed. Also gives the problems that changed."""
    index, changed = _rows(scene.R), torch.zeros_like(scene.cost, dtype=torch.bool)
    faint = torch.zeros_like(index)
    for _ in range(_MOST_ADDED):
        index = index[_counts(search, scene)[index] < search.most]
        if not len(index):
            break
        scene = _with_room(search, scene)
        trial, gain, part = _one_more(search, take(scene, index))
        hopeful = gain > price(search.field, _counts(search, trial)) / 3
        if not len(index := index[hopeful]):
            break
        trial = fit(search.field, take(trial, hopeful))
        good = trial.cost < scene.cost[index] - price(search.field, _counts(search, trial))
        faint[index] += ~audible(search, trial, index)[_rows(index), part[hopeful]]
        index = index[good]
        put(scene, index, take(trial, good))
        changed[index] = True
        index = index[faint[index] < (_MOST_FAINT if search.noises > 1 else 1)]
    return scene, changed.nonzero()[:, 0]


def fill(search: Search, scene: Scene, count: int) -> Scene:
    """Add waves, or split extended sources in two, until there are ``count`` sources."""
    while len(index := (_counts(search, scene) < count).nonzero()[:, 0]):
        scene = _with_room(search, scene)
        before = take(scene, index)
        put(scene, index, fit(search.field, _one_more(search, before)[0]))
        for part in range(search.noises, scene.J):
            if len(wide := before.on[:, part].nonzero()[:, 0]):
                point = _as_point(search, take(before, wide), torch.full_like(wide, part))
                pair = fit(search.field, _one_more(search, point)[0])
                good = pair.cost < scene.cost[index[wide]]
                put(scene, index[wide[good]], take(pair, good))
    return scene


def settle(search: Search, start: Scene) -> Scene:
    """From the hills of a spectrum to the sources that are there."""
    scene = fit(search.field, start)
    power = totals(search, scene)
    diffuse, direct = power[:, 1 : search.noises].sum(-1), power[:, search.noises :].sum(-1)
    for part in range(search.noises, scene.J):
        if len(index := ((diffuse > _REVERBERANT * direct) & scene.on[:, part]).nonzero()[:, 0]):
            point = _as_point(search, take(scene, index), torch.full_like(index, part))
            put(scene, index, point)
    drop(search, scene)
    narrow(search, scene)
    scene, changed = add(search, scene)
    # A point that was wide may now have a twin, and a new wave may have made another needless.
    again = torch.cat([changed, start.on[:, search.noises : start.J].any(-1).nonzero()[:, 0]])
    if len(again := again.unique()):
        some = take(scene, again)
        drop(search, some)
        narrow(search, some)
        put(scene, again, some)
    return scene

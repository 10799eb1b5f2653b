"""One snapshot of a short array, with the noise unknown.

There a few equal sources hide each other: none stands out while the others count as noise. So
several waves are added before any is judged. With K waves in D dimensions, the residual of least
squares has a = M − K(1 + D/2) complex degrees of freedom. If j of the waves fit only noise, then at
given directions they would shrink it by a factor that follows Beta(a, j(1 + D/2)): the F test. The
directions are chosen among so many beams, which multiplies the chance by C(beams, j).
"""

import torch
from torch import Tensor

from ..._linalg.tensors import abs2
from . import constants, selection
from .likelihood import CovarianceModel, fit, put, take
from .selection import Search


def _residual(search: Search, model: CovarianceModel) -> Tensor:
    """The power outside the span of the model's waves: (B,)."""
    A = search.field.sensors.waves(model.v, search.field.wavenumbers)[:, 0]
    A, R = A * model.on[:, None, model.J :], model.R[:, 0]
    outside = torch.eye(A.shape[1]).to(A) - A @ torch.linalg.pinv(A)
    return abs2(outside @ R).sum((1, 2)) + constants.LOADING


def _chance(search: Search, ratio: Tensor, count: Tensor, added: Tensor) -> Tensor:
    """That noise alone lets the last ``added`` of ``count`` waves shrink the residual so far."""
    from scipy.special import betainc, comb

    sensors = search.field.sensors
    each = 1 + min(2, len(sensors.axes)) / 2
    left = (len(sensors.places) - each * count).cpu()
    j = added.cpu().numpy()
    tail = betainc(left.clamp_min(1e-9).numpy(), each * j, ratio.clamp_max(1).cpu().numpy())
    return torch.from_numpy(tail * comb(round(selection.beams(sensors)), j)).to(ratio)


def look_ahead(search: Search, model: CovarianceModel) -> CovarianceModel:
    """The model with the fewest further waves after which no more are significant."""
    model = selection.with_room(search, model, constants.LOOK_AHEAD)
    index = (~model.on[:, search.noises : model.J].any(-1)).nonzero()[:, 0]
    trial = take(model, index)
    best, held = _residual(search, trial), torch.zeros_like(index)
    for step in range(1, constants.LOOK_AHEAD + 1):
        room = selection.counts(search, trial) < search.most
        index, trial, best, held = index[room], take(trial, room), best[room], held[room]
        if not len(index):
            break
        trial = fit(search.field, selection.one_more(search, trial)[0])
        residual, count = _residual(search, trial), selection.counts(search, trial)
        good = _chance(search, residual / best, count, step - held) < constants.BY_CHANCE
        put(model, index[good], take(trial, good))
        best, held = residual.where(good, best), held.masked_fill(good, step)
    return model

"""The noise: a level λ that most sensors share, the error of H, and more for each bad sensor.

With Y = (H + E)X + W, the term EX is noise with the time course of the signal. So a principal
direction of the snapshots with the power p has the noise λ + κp, where κ is the squared relative
error of H: the model of errors in variables. Where the error is in the sensors' gains, each sensor
has a share of κ that follows its own power.

Under the snapshots' weights their sum follows MacKay's fixed point, λ ← ‖Y − HX‖² / (Lλ tr Σ⁻¹).
κ is what the weak directions show not to be λ. To test a sensor, the others predict it with the
error vₘ/(Σ⁻¹)ₘₘ, which is usual or comes from a wider law.

``residual`` is λₘ²|vₘ|² and ``share`` is λₘ(Σ⁻¹)ₘₘ, for each sensor or for all together: (B, G).
``count`` is how many real numbers stand behind a sensor's residual: (B, 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.posing.problem import Problem
from ..._linalg.tensors import abs2
from ..._posterior.gaussian import Posterior
from ..._posterior.model import Model
from .. import constants as c
from .energies import energy
from .hints import over_bands
from .snapshots import Snapshots


class Noise(NamedTuple):
    level: Tensor
    """What most sensors share, in Y's own units and not under the snapshots' weights: (B, 1)."""
    kappa: Tensor
    of_gains: Tensor
    """κ, and the share of it that is in the gains: (B, 1)."""
    common: Tensor
    """λ and κ together, under the weights: (B, 1)."""
    ratio: Tensor
    """Each sensor's variance over a good one's."""
    power: Tensor
    """Of Y at each sensor, under the weights."""
    shape: Tensor
    """A good sensor's variance over ``common``."""
    lam: Tensor
    """Each sensor's variance, under the weights."""
    may_fail: Tensor
    """The sensors that can be found bad."""
    stake: Tensor
    """How much speaks for a second look if a sensor is bad. A total of 1 does."""
    misfit: Tensor
    """The level that the last residual showed, over the one in use: (B, 1)."""

    def as_white(self, weights: Snapshots) -> Tensor:
        """The white noise that λ and κ amount to."""
        return self.level + self.kappa / weights.noise


def start(problem: Problem, level: Tensor, weights: Snapshots) -> Noise:
    model, (M, N) = problem.model, problem.model.shape
    shape, peaks = (level.shape[0], model.variances[1]), model.peaks()
    may_fail = (peaks < (c.ALONE if M < N else c.ALONE_IN_A_BASIS)) & problem.options.bad_sensors
    # Pooled columns are far from parallel: only one that lies in the bad sensors passes for them.
    stake = (
        (2 * peaks).clamp_min(1 / (c.FEW_BAD * M)) if model.variances[0] < N else level.new_ones(())
    )
    one = torch.ones_like(level)
    each, may_fail, stake = (a.expand(shape) for a in (one, may_fail, stake))
    of_gains = one * (0.5 if _knows_gains(model) else 0)
    common = level * weights.noise
    sensors = each, each, each, common.expand(shape), may_fail, stake
    return Noise(level, 0 * one, of_gains, common, *sensors, one)


def _knows_gains(model: Model) -> bool:
    """The other posteriors give all good sensors one variance."""
    return model.variances[0] == model.shape[1] and model.variances[1] > 1 and model.snapshots > 1


def common_level(level: Tensor, seen: Tensor, free: Tensor, count: Tensor) -> Tensor:
    """MacKay's update, for the residual that is ``seen`` in so many ``free`` dimensions."""
    reserve = c.NOISE_RESERVE / count
    return level * (seen / free * torch.add(free, reserve, alpha=2) / (free + reserve) + 1e-6)


def _across_bands(level: Tensor, numbers: Tensor, problem: Problem) -> Tensor:
    """Shrink each frequency's level, from so many real ``numbers``, towards their mean.

    The logs have the variance 2/numbers by chance, and keep the share of their spread that is
    beyond that (Efron and Morris 1973). A few sensors say little of one frequency's noise.
    """
    unit = over_bands(problem.y_scale, problem.bands).clamp_min(1e-30)
    unit = (problem.y_scale / unit).square().clamp_min(1e-20)
    own, weight = level * unit, numbers / over_bands(numbers, problem.bands)
    apart = (own / over_bands(weight * own, problem.bands)).log()
    spread = over_bands(weight * (apart * apart - 2 / numbers), problem.bands).clamp_min(0)
    return level * (-apart / (1 + spread * numbers / 2)).exp()


def each_level(
    level: Tensor, lam: Tensor, residual: Tensor, share: Tensor, count: Tensor
) -> Tensor:
    """Each sensor's variance, from how far the others' prediction of it misses."""
    usual = torch.addcmul(level, lam, (share.reciprocal() - 1).clamp_min(0))
    ratio = (residual / (share * share * usual)).clamp_min(1)
    over = ratio - 1
    usual_part = torch.sigmoid(count * (over - ratio.log()) / -2 - c.BAD_LOG_ODDS) * over
    beyond = (over - usual_part) / (1 + usual_part)
    return torch.addcmul(level, usual, beyond)


def _split(
    problem: Problem, weights: Snapshots, total: Tensor, in_top: Tensor
) -> tuple[Tensor, Tensor]:
    """λ and κ from their ``total`` under the weights.

    ``in_top`` is the strongest direction's residual over the weighted one.
    """
    white, h = total / weights.noise, c.EDGE_HEADROOM
    # Up to h times the floor all is λ. Far above that, λ is the floor itself.
    floor = problem.noise(weights.floor)
    level = torch.minimum(white, floor * (1 + (h - 1) * (h * floor / white).clamp_max(1)))
    # Coloured noise has weak directions too, but leaves no more in the strongest than in any other.
    least = white * (1 - h * in_top / weights.power[:, -1:])
    if problem.noise_known:  # white noise of the given level leaves no direction so weak
        least = least * (h * weights.floor < problem.lam)
    level = torch.maximum(level, least)
    return level, ((white - level) * weights.noise).clamp_max(c.LARGEST_KAPPA)


def _of_gains(old: Noise, seen: Tensor, free: Tensor, rate: Tensor) -> Tensor:
    """The share rises if the residual is larger than expected at the sensors where Y is strong."""
    weights = torch.stack([old.power, torch.ones_like(old.power)], -1) / old.shape.unsqueeze(-1)
    sums = torch.stack([seen, free], 1) @ weights + 1e-12
    strong, every = (sums[:, 0] / sums[:, 1]).split(1, -1)
    share = old.of_gains
    odds = share * (strong / every).clamp(0.01, 100) ** (c.GAINS_PACE * rate)
    new = (odds / (odds + 1 - share)).clamp(1 - c.MOST_OF_GAINS, c.MOST_OF_GAINS)
    return new.where(old.kappa > 0, share)


def learn(
    problem: Problem, old: Noise, weights: Snapshots, found: Posterior, scale: Tensor, rate: Tensor
) -> Noise:
    """``weighted`` completes it, once the weights are new too. ``scale`` is the cavities'."""
    lam, share, count, shape = found.lam, found.noise_share, weights.numbers, old.shape
    scale, rate = scale[:, 0], rate[:, 0]
    residual = lam * lam * energy(found.Vt, weights.weight).squeeze(1).sum_to_size(lam.shape)
    # The posterior raises a λ that the dtype does not resolve.
    raised = torch.where(lam > old.lam, lam / shape, 0).amax(-1, keepdim=True)
    before = torch.maximum(old.common, raised)
    trust = (before * shape / lam) ** 2  # noisy sensors count little
    each = trust * residual / lam, trust * share
    seen, free = (a.sum(-1, keepdim=True) for a in each)
    shown = common_level(before, seen, free, count * problem.bands**0.5)
    if problem.bands > 1:
        shown = _across_bands(shown, free * count, problem)
    misfit = scale * shown / before
    total, new = before * misfit ** (rate / 2), old
    level = white = total / weights.noise
    if weights.power.shape[-1] > 1:
        top = (trust * lam * abs2(found.Vt[:, -1]).sum_to_size(lam.shape)).sum(-1, keepdim=True)
        level, kappa = _split(problem, weights, total, top / (seen + 1e-30))
        of_gains = _of_gains(old, *each, rate) if _knows_gains(problem.model) else old.of_gains
        new = old._replace(kappa=kappa, of_gains=of_gains)
    level = problem.noise(level).clamp_min(torch.finfo(lam.dtype).eps ** 2)
    if problem.noise_known and weights.power.shape[-1] > 1:
        # κ must not hide a noise that is given too low.
        suspect = (c.EDGE_HEADROOM * white > weights.floor) | (new.kappa > c.USUAL_KAPPA)
        suspect = suspect & (weights.floor > c.MISFIT * problem.lam)
        misfit = torch.where(suspect, misfit.maximum(white / level), misfit)
    new = new._replace(level=level, misfit=misfit)
    if lam.shape[-1] == 1:
        return new
    good = (shown.where(new.kappa > 0, before) if problem.noise_known else shown) * shape
    wanted = (each_level(good, lam * scale, residual, share, count) / good).log() * old.may_fail
    return new._replace(ratio=torch.lerp((lam / (before * shape)).log(), wanted, rate / 2).exp())


def weighted(new: Noise, weights: Snapshots, model: Model) -> Noise:
    common, power, shape = torch.addcmul(new.kappa, new.level, weights.noise), new.power, new.shape
    if _knows_gains(model):
        power = energy(model.Yh, weights.weight).squeeze(1)
        shape = torch.lerp(torch.ones_like(power), power, new.kappa * new.of_gains / common)
    return new._replace(common=common, power=power, shape=shape, lam=common * new.ratio * shape)

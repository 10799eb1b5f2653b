"""The noise: one level that most sensors share, and a higher one for each sensor that is bad.

The common level follows MacKay's fixed point, λ ← ‖Y − HX‖² / (Lλ tr Σ⁻¹). To test a sensor,
the others predict it with the error vₘ/(Σ⁻¹)ₘₘ, which is usual or comes from a wider law.

``residual`` is λₘ²|vₘ|² and ``share`` is λₘ(Σ⁻¹)ₘₘ, for each sensor or for all together: (B, G).
``count`` is how many real numbers stand behind a sensor's residual: (B, 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.posing.problem import Problem
from ..._posterior.gaussian import Posterior
from .. import constants as c
from .energies import energy
from .snapshots import Snapshots


class Noise(NamedTuple):
    level: Tensor
    """What most sensors share, in Y's own units and not under the snapshots' weights: (B, 1)."""
    lam: Tensor
    """Each sensor's variance."""
    may_fail: Tensor
    """The sensors that can be found bad."""
    stake: Tensor
    """How much speaks for a second look if a sensor is bad. A total of 1 does."""
    misfit: Tensor
    """The level that the last residual showed, over the one in use: (B, 1)."""


def start(problem: Problem, level: Tensor, weights: Snapshots) -> Noise:
    model, (M, N) = problem.model, problem.model.shape
    shape, peaks = (level.shape[0], model.variances[1]), model.peaks()
    may_fail = (peaks < c.ALONE) & problem.options.bad_sensors
    # Pooled columns are far from parallel: only one that lies in the bad sensors passes for them.
    stake = (
        (2 * peaks).clamp_min(1 / (c.FEW_BAD * M)) if model.variances[0] < N else level.new_ones(())
    )
    lam = (level * weights.noise).expand(shape)
    return Noise(level, lam, may_fail.expand(shape), stake.expand(shape), torch.ones_like(level))


def common_level(
    level: Tensor, lam: Tensor, residual: Tensor, share: Tensor, count: Tensor
) -> Tensor:
    """MacKay's update, in which noisy sensors count little."""
    trust = (level / lam) ** 2
    free, reserve = (trust * share).sum(-1, keepdim=True), c.NOISE_RESERVE / count
    ratio = (trust * residual / lam).sum(-1, keepdim=True) / free
    return level * ratio * torch.add(free, reserve, alpha=2) / (free + reserve)


def each_level(
    level: Tensor, lam: Tensor, residual: Tensor, share: Tensor, count: Tensor
) -> Tensor:
    """Each sensor's variance, from how far the others' prediction of it misses."""
    usual = torch.addcmul(level, lam, (share.reciprocal() - 1).clamp_min(0))
    ratio = (residual / (share * share * usual)).clamp_min(1)
    over = ratio - 1
    usual_part = torch.sigmoid(count * (over - ratio.log()) / -2 - c.BAD_LOG_ODDS) * over
    excess = (over - usual_part) / (1 + usual_part)
    return torch.addcmul(level, usual, excess)


def learn(
    problem: Problem, old: Noise, weights: Snapshots, found: Posterior, scale: Tensor, rate: Tensor
) -> Noise:
    """With ``lam`` over the common level, until ``weighted``. ``scale`` is the cavities'."""
    lam, share, count = found.lam, found.noise_share, weights.numbers
    scale, rate = scale[:, 0], rate[:, 0] / 2
    residual = lam * lam * energy(found.Vt, weights.weight).squeeze(1).sum_to_size(lam.shape)
    raised = torch.where(lam > old.lam, lam, 0).amax(-1, keepdim=True)  # by the posterior's floor
    before = torch.maximum(old.level * weights.noise, raised)
    shown = common_level(before, lam, residual, share, count).add(before, alpha=1e-6)
    misfit, common = scale * shown / before, before if problem.noise_known else shown
    level = problem.noise(torch.minimum(before * misfit**rate / weights.noise, weights.most_noise))
    level = level.clamp_min(torch.finfo(lam.dtype).eps ** 2)
    if lam.shape[-1] == 1:
        return old._replace(level=level, lam=torch.ones_like(lam), misfit=misfit)
    each = each_level(common, lam * scale, residual, share, count) / common
    excess = torch.lerp((lam / before).log(), each.log() * old.may_fail, rate).exp()
    return old._replace(level=level, lam=excess, misfit=misfit)


def weighted(new: Noise, weights: Snapshots) -> Noise:
    return new._replace(lam=new.level * weights.noise * new.lam)

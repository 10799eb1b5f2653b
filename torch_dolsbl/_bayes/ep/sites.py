"""The sites: a Gaussian N(μₙ, γₙ) in place of each row's prior, and the cavities that they leave.

With U and q of the linear posterior, row n's cavity is N(rₙ, vₙ) for

    rₙ = μₙ + uₙ/qₙ        vₙ = 1/qₙ − γₙ

and EP (Minka 2001) sets the site so that site × cavity has the tilted mean and variance. We damp
those moments, since damping μ and γ diverges, and we scale the cavities to the residual.
Arrays are (B, 1, N), or (B, C, N) where they have an entry for each snapshot.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._posterior.gaussian import Posterior
from ..._posterior.model import Model
from ..._posterior.pooling import pool
from .. import constants as c
from .damping import learning_rate
from .energies import energy
from .hints import over_bands


class Sites(NamedTuple):
    gamma: Tensor
    """(B, N)."""
    mean: Tensor


class Cavity(NamedTuple):
    """What the data and the other rows say of a row: r = x + noise of variance v."""

    r: Tensor
    v: Tensor
    energy: Tensor
    """|r|²."""
    gamma: Tensor
    u: Tensor
    """The linear posterior's mean is r − vu."""
    scale: Tensor
    """What v and γ were multiplied by, where more residual is left than they explain: (B, 1, 1)."""
    typical: Tensor
    """The harmonic mean of v: (B, 1, 1)."""


def start(model: Model, gamma: Tensor | None = None) -> Sites:
    """With no mean, and equal variances unless they are given."""
    (M, N), (B, C) = model.shape, model.Yh.shape[:2]
    if gamma is None:
        gamma = model.Yh.real.new_full((B, N), min(M, N) / N)
    return Sites(gamma, model.Yh.new_zeros(B, C, N))


def cavity(
    found: Posterior, sites: Sites, weight: Tensor, shape: tuple[int, int], bands: int = 1
) -> Cavity:
    """Take each row's own site out of the linear posterior."""
    gamma, share = found.gamma.unsqueeze(1), found.share.unsqueeze(1)
    q = share / gamma
    v = (1 - share).clamp_min(c.LEAST_LEFT) / q.add(q.mean(-1, keepdim=True) + 1, alpha=1e-12)
    r = torch.addcmul(sites.mean, found.Ut, gamma + v)
    # |uₙ|² has the mean qₙ. Rows that are fitted freely say little of that, and count little.
    left = (v * energy(found.Ut, weight)).sum(-1, keepdim=True)
    belief = c.SCALE_COUNT + max(shape[0] - shape[1], 0)
    left, expected = (over_bands(a, bands) for a in (left, (v * q).sum(-1, keepdim=True)))
    scale = ((left + belief) / (expected + belief)).clamp_min(1)
    typical = scale / v.reciprocal().mean(-1, keepdim=True)
    return Cavity(
        r,
        v * scale,
        energy(r, weight),
        gamma * scale,
        found.Ut * scale.reciprocal(),
        scale,
        typical,
    )


def update(
    cavity: Cavity,
    score: Tensor,
    variance: Tensor,
    power: Tensor,
    step: Tensor,
    room: int,
    seen: Tensor,
) -> Sites:
    """The sites that move the linear posterior's moments towards the tilted ones by ``step``.

    The tilted mean is r − v score. Without ``room`` for all, the idle rows that are ``seen`` share
    one γ, and it is their mean variance that is matched.
    """
    v, widest = cavity.v, c.WIDEST * torch.maximum(power, cavity.energy)
    if room == 0:
        variance, widest = variance.mean(-1, keepdim=True), widest.mean(-1, keepdim=True)
    wanted = torch.minimum(variance / v, (widest / (widest + v)).clamp_max(c.SUREST))
    share = torch.lerp(cavity.gamma / (cavity.gamma + v), wanted, step)
    gamma = pool(share, v, seen, room) if room < v.shape[-1] else v * share / (1 - share)
    total = gamma + v
    mean = torch.addcmul(cavity.r, total, torch.addcmul(cavity.u, step, score - cavity.u), value=-1)
    return Sites((gamma * cavity.scale ** (learning_rate(step) - 1)).squeeze(1), mean)

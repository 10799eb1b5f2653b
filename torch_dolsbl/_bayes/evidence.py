"""How well an answer explains Y, on one scale for answers from different runs.

Take each row's second moment as its γ. The Gaussian likelihood of these γ flatters an answer with
many rows, since each γ was fitted. So, as in EP's estimate of the evidence, each row's own factor
is exchanged for one under a prior that all rows share, a mixture π of variance levels g:

    log p(Y) ≈ log N(Y; 0, Σ) + Σₙ log [Σₖ πₖ N(rₙ; 0, gₖ + vₙ) / N(rₙ; 0, γₙ + vₙ)]

That is exact for orthogonal columns. π is fitted by EM, and pays ½ log(1 + count) for each level.
Bad sensors pay for their places and their variances.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Needs, compress, pose, prepare_matrix
from .._linalg.tensors import scale_rows
from .._posterior.gaussian import Prior
from .._posterior.model import Model
from . import constants as c
from .ep import levels

_WHITE = Needs(first_noise=False, distinct_rows=False)
_EM_STEPS = 12


class NoiseScaled(NamedTuple):
    """Problems whose sensors are divided by their noise, for priors in the caller's units."""

    model: Model
    lam: Tensor
    x_scale: Tensor

    @classmethod
    def of(cls, y: Tensor, H: Tensor, lam: Tensor, *, compressed: bool = False) -> "NoiseScaled":
        """``lam`` is each sensor's: (B, M). A ``compressed`` model serves for all but x itself."""
        y, H = (scale_rows(a, lam.rsqrt()) for a in (y, H.expand(len(y), -1, -1)))
        chunk = Chunk(slice(None), y, H, None)
        problem = pose(chunk, prepare_matrix(H, _WHITE, 1), _WHITE, (), may_read=True)
        model = (compress(problem) if compressed else problem).model
        return cls(model, problem.y_scale.clamp_min(1e-30) ** -2, problem.x_scale)

    def prior(self, gamma: Tensor) -> Prior:
        gamma = gamma * self.x_scale.clamp_min(1e-150) ** -2
        return Prior(gamma.clamp_min(1e-9 * self.lam), self.lam)


def _under_a_shared_prior(energy: Tensor, v: Tensor, gamma: Tensor, numbers: int) -> Tensor:
    """The sum over n. Arrays are (B, 1, N), and ``energy`` is the mean of |r|²."""

    def log_likelihood(g: Tensor) -> Tensor:
        return ((g + v).log() + energy / (g + v)) * (-numbers / 2)

    typical = 1 / v.reciprocal().mean(-1, keepdim=True)
    g = levels.spaced(typical, (energy - v).amax(-1, keepdim=True).clamp_min(0))
    ratios = log_likelihood(g) - log_likelihood(gamma)
    most = ratios.amax(1, keepdim=True)
    seen, N = (ratios - most).exp() + c.NEVER**2, v.shape[-1]
    counts = levels.initial_distribution(0.5, v).expand(len(v), 1, -1) * N
    for _ in range(_EM_STEPS):
        counts = counts * ((counts @ seen).reciprocal() @ seen.mT)
    each = (counts @ seen / N).log() + most.clamp_max(c.MOST_GAIN)
    return each.sum((1, 2)) - counts.log1p().sum((1, 2)) / 2


def _price_of_bad_sensors(lam: Tensor) -> Tensor:
    """Each run of neighbours pays for its place, and each sensor for its variance."""
    bad = lam > c.SUSPECT_SENSOR * lam.amin(-1, keepdim=True)
    count, runs = bad.sum(-1).to(lam), (bad[:, 0] + (bad[:, 1:] & ~bad[:, :-1]).sum(-1)).to(lam)
    return runs * (lam.shape[-1] / runs.clamp_min(1)).log() + c.NATS_PER_SENSOR * count


@torch.no_grad()
def log_evidence(y: Tensor, H: Tensor, power: Tensor, lam: Tensor) -> Tensor:
    """(B,), for each row's second moment ``power``, (B, N), and each sensor's ``lam``, (B, M)."""
    L, parts = y.shape[-1], 2 if y.is_complex() else 1
    posed = NoiseScaled.of(y, H, lam, compressed=True)
    (model, unit, _), found = posed, posed.model.infer(posed.prior(power), accurate=True)
    gamma = found.gamma
    gaussian = model.misfit(found) + L * (lam / unit).log().sum(-1)

    q = (found.share / gamma).clamp_min(1e-30)
    v = (1 - found.share).clamp_min(c.LEAST_LEFT) / q
    energy, v, gamma = (a.unsqueeze(1) for a in (found.fit / (L * gamma * q * q), v, gamma))
    shared = _under_a_shared_prior(energy, v, gamma, min(parts * L, c.MOST_NUMBERS))
    total = shared - gaussian * (parts / 2) - _price_of_bad_sensors(lam)
    return total.nan_to_num(-torch.inf, -torch.inf)

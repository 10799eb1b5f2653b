"""log p(Y | H) from an answer, for the caller and for comparing the answers of different runs.

Take each row's second moment as its γ. The Gaussian likelihood of these γ flatters an answer with
many rows, since each γ was fitted. So, as in EP's estimate of the evidence, each row's own factor
is exchanged for one under a prior that all rows share, a mixture π of variance levels g:

    log p(Y) ≈ log N(Y; 0, Σ) + Σₙ log [Σₖ πₖ N(rₙ; 0, gₖ + vₙ) / N(rₙ; 0, γₙ + vₙ)]

That is exact for orthogonal columns. π is fitted by EM, and pays ½ log(1 + count) for each level.
Bad sensors pay for their places and their variances.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._engine import records
from .._engine.inputs.batch import Batch
from .._engine.posing import chunks, known_variances
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Problem, compress
from .._linalg.tensors import abs2
from . import constants as c
from .ep import levels
from .ep.hints import Ties, favoured, over_bands
from .ep.options import NEEDS, Options
from .found import Found
from .verdict import claimed_residual

_EM_STEPS, _FIRST_COUNT = 12, 10
_MOST_ENTRIES = 1 << 25


def _mixture(seen: Tensor, shares: Tensor) -> Tensor:
    """π as counts, (B, 1, LEVELS). It starts sparse, since faint levels leave it slowly."""
    total = shares.sum(-1, keepdim=True)
    counts = levels.initial_distribution(min(0.5, _FIRST_COUNT / seen.shape[-1]), seen) * total
    for _ in range(_EM_STEPS):
        counts = counts * ((shares / (counts @ seen)) @ seen.mT)
    return counts


def _under_a_shared_prior(
    energy: Tensor, v: Tensor, gamma: Tensor, numbers: int, ties: Ties, log_odds: Tensor | None
) -> Tensor:
    """The sum over n. Arrays are (B, 1, N), and ``energy`` is the mean of |r|².

    Each frequency of a wideband problem gets an equal part of the sum.
    """

    def log_likelihood(g: Tensor) -> Tensor:
        return ((g + v).log() + energy / (g + v)) * (-numbers / 2)

    typical = over_bands(1 / v.reciprocal().mean(-1, keepdim=True), ties.bands)
    strongest = over_bands(energy - v, ties.bands).amax(-1, keepdim=True).clamp_min(0)
    g = levels.spaced(typical, strongest)
    ratios = favoured(ties.tied(log_likelihood(g) - log_likelihood(gamma)), log_odds)
    most = ratios.amax(1, keepdim=True)
    seen, one = (ratios - most).exp() + c.NEVER**2, torch.ones_like(v)
    shares = one if ties.groups is None else one * ties.groups.shares(v)
    allowed = one.expand_as(seen) if log_odds is None else favoured(0 * ratios, log_odds).exp()
    counts = _mixture(seen.detach(), shares)
    # The odds give each row a mixture of its own: π times what is allowed, over its sum.
    gains = most.clamp_max(c.MOST_GAIN * ties.bands / shares)
    each = ((counts @ seen) / (counts @ allowed)).log() + gains
    return ((each * shares).sum((1, 2)) - counts.log1p().sum((1, 2)) / 2) / ties.bands


def _price_of_bad_sensors(lam: Tensor) -> Tensor:
    """Each run of neighbours pays for its place, and each sensor for its variance."""
    bad = lam > c.SUSPECT_SENSOR * lam.amin(-1, keepdim=True)
    count, runs = bad.sum(-1).to(lam), (bad[:, 0] + (bad[:, 1:] & ~bad[:, :-1]).sum(-1)).to(lam)
    return runs * (lam.shape[-1] / runs.clamp_min(1)).log() + c.NATS_PER_SENSOR * count


def _posed(chunk: Chunk, lam: Tensor, pools: bool) -> Iterator[tuple[slice, Problem]]:
    known = chunk._replace(noise_var=lam.amin(-1, keepdim=True))
    return known_variances.posed(known, NEEDS, pools=pools)


def _log_evidence(
    problem: Problem, power: Tensor, lam: Tensor, ties: Ties, log_odds: Tensor | None
) -> Tensor:
    model, prior = compress(problem).model, known_variances.prior(problem, power, lam)
    L, parts = model.snapshots, 2 if model.Yh.is_complex() else 1
    found = model.infer(prior, accurate=True)
    unit = 2 * problem.y_scale[:, 0].where(problem.y_scale[:, 0] > 0, 1).log()
    gaussian = model.misfit(found) + L * model.shape[0] * (unit + math.log(2 * math.pi / parts))

    gamma = found.gamma
    q = (found.share / gamma).clamp_min(torch.finfo(gamma.dtype).tiny ** 0.25)
    v = (1 - found.share).clamp_min(c.LEAST_LEFT) / q
    energy, v, gamma = (a.unsqueeze(1) for a in (found.fit / (L * gamma * q * q), v, gamma))
    odds = None if log_odds is None else log_odds.unsqueeze(1).to(v)
    shared = _under_a_shared_prior(energy, v, gamma, min(parts * L, c.MOST_NUMBERS), ties, odds)
    total = shared - gaussian * (parts / 2) - _price_of_bad_sensors(lam)
    return total.nan_to_num(-torch.inf, -torch.inf).masked_fill(found.failed != 0, -torch.inf)


def log_evidence(
    chunk: Chunk, power: Tensor, lam: Tensor, options: Options, *, pools: bool = False
) -> Tensor:
    """(B,), for each row's second moment ``power``, (B, N), and each sensor's ``lam``, (B, M)."""
    ties, odds = Ties(options.groups, chunk.bands), options.for_each(chunk.bands).log_odds
    found = []
    for span, problem in _posed(chunk, lam, pools):
        own = None if odds is None else odds[span]
        found.append(_log_evidence(problem, power[span], lam[span], ties, own))
    return torch.cat(found)


def check_size(batch: Batch) -> None:
    if batch.operator is not None and math.prod(batch.operator.shape) > _MOST_ENTRIES:
        raise TypeError(
            f"log_evidence needs H as a matrix, and an operator of shape {batch.operator.shape} "
            "is too large to be made one unasked"
        )


def of_the_answer(batch: Batch, found: Found, options: Options) -> Tensor:
    """For the caller, in the batch's shape. The gradient holds the answer's variances fixed."""
    batch = batch.formed()
    ratio = found.noise_ratio.nan_to_num(1.0, 1.0)
    ratio = ratio.where(ratio > c.SUSPECT_SENSOR, 1)
    if batch.noise_var is None:  # the error of H counts as noise
        lam = claimed_residual(batch, found).div(ratio).mean(-1, keepdim=True) * ratio
    else:
        lam = batch.noise_var.unsqueeze(-1) * ratio
    power, lam = (chunks.flat(batch, a).double() for a in (found.power, lam))

    def work(span: slice) -> Tensor:
        chunk = chunks.cut(batch, span).promoted(torch.float64)
        own = [a.unflatten(0, (-1, batch.bands))[span].flatten(0, 1) for a in (power, lam)]
        return log_evidence(chunk, own[0], own[1], records.taken(options, span))

    numbers = 2 * (chunks.footprint(batch, white_noise=False) + 6 * c.LEVELS * power.shape[-1])
    return torch.cat([*chunks.in_spans(batch, numbers, work)]).view(batch.shape).to(found.x_var)


@torch.no_grad()
def gain_of_an_intercept(chunk: Chunk, gamma: Tensor, lam: Tensor, *, pools: bool) -> Tensor:
    """The nats that a column of ones would gain, were the other variances to stay: (B,).

    With u = 1ᴴΣ⁻¹Y, q = 1ᴴΣ⁻¹1 and z = ‖u‖²/(Lq), its best variance gains L(z − 1 − log z), and
    half of that for real data (Tipping and Faul 2003).
    """
    L, gains = chunk.y.shape[-1], []
    for span, problem in _posed(chunk, lam, pools):
        model, prior = problem.model, known_variances.prior(problem, gamma[span], lam[span])
        Vt = model.observing(torch.ones_like(model.Yh[:, :1]), 1).infer(prior).Vt
        z = abs2((model.Yh * Vt).sum(-1)).mean(-1) / Vt.sum((1, 2)).real
        z = z.nan_to_num(1.0).clamp_min(1)
        gains.append(z - 1 - z.log())
    return torch.cat(gains) * (L if chunk.y.is_complex() else L / 2)

"""A few numbers from EP's last iteration, which say whether its answer needs a second look.

They cost O(N), so that a problem that needs none pays nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.posing.problem import Needs, prepare_matrix
from ..._posterior.gaussian import Posterior, noise_floor
from .. import constants as c
from .answer import Answer
from .noise import Noise
from .sites import Cavity


class Diagnostics(NamedTuple):
    """Each is (B,), and the kernel gives them in this order."""

    noise_dimensions: Tensor
    """λ tr Σ⁻¹: how many of the M dimensions the rows leave to the noise."""
    noise_numbers: Tensor
    """The real numbers in those, over all snapshots that count."""
    error: Tensor
    """The squared error that the variances predict, over the energy of x."""
    inflation: Tensor
    """The largest cavity variance over the typical one. A column that the active ones explain with
    R² has 1/(1 − R²), as the variance inflation factor of regression."""
    rounding: Tensor
    """The least λ that the dtype resolves, over the one that is wanted."""
    misfit: Tensor
    """The noise that the residual shows, over the level in use."""
    at_stake: Tensor
    """The sum of the bad sensors' stakes."""


class Last(NamedTuple):
    """What they need of an iteration's posterior, cavities and snapshots."""

    gamma: Tensor
    residual: Tensor
    noise_share: Tensor
    failed: Tensor
    v: Tensor
    typical: Tensor
    numbers: Tensor

    @classmethod
    def of(cls, found: Posterior, cavity: Cavity, numbers: Tensor) -> "Last":
        linear = found.gamma, found.residual, found.noise_share, found.failed
        return cls(*linear, cavity.v[:, 0], cavity.typical[:, 0], numbers)


def measure(last: Last, seen: Tensor, noise: Noise, answer: Answer, M: int) -> Diagnostics:
    """``seen`` is 0 for a column of zeros."""
    dimensions, least = last.noise_share.sum(-1, keepdim=True), noise.ratio.amin(-1, keepdim=True)
    inflation = (last.v * seen).amax(-1, keepdim=True) / last.typical
    rounding, error = (
        noise_floor(last.gamma, M) / (least * noise.common),
        answer.relative_error[:, 0],
    )
    stake = (noise.stake * (noise.ratio > c.SUSPECT_SENSOR * least)).sum(-1, keepdim=True)
    each = dimensions, dimensions * last.numbers, error, inflation, rounding, noise.misfit, stake
    return Diagnostics(*torch.cat(each, -1).detach().unbind(-1))


def bad_sensors(d: Diagnostics) -> Tensor:
    return d.at_stake >= 1


def few_noise_numbers(d: Diagnostics, M: int) -> Tensor:
    """So little is left to the noise that its level is an open question."""
    crowded = (d.noise_dimensions < c.CROWDED * M) & (d.noise_numbers < c.SOME_NUMBERS)
    poor = (d.noise_numbers < c.FEW_NUMBERS) & (d.error > c.POOR_ERROR)
    return crowded | poor | (d.noise_numbers < c.HANDFUL)


def error_exceeds_x(d: Diagnostics) -> Tensor:
    return d.error > 1


def maybe_overfitted(d: Diagnostics, M: int) -> Tensor:
    """The rows take a good part of Y, and yet are not known."""
    return error_exceeds_x(d) & (d.noise_dimensions < (1 - c.EXPLAINED / 3) * M)


def unsure_noise(d: Diagnostics, M: int, L: int) -> Tensor:
    """Signal may have been taken for noise. With several snapshots, a weak direction of them."""
    weak = (d.noise_dimensions < M / 2) & (d.noise_numbers < c.SOME_NUMBERS) & (L > 1)
    return (few_noise_numbers(d, M) | weak | error_exceeds_x(d)) & ~rounded(d)


def maybe_noiseless(d: Diagnostics, M: int, N: int) -> Tensor:
    poor = (d.error > c.POOR_ERROR) | (M >= N)
    return ((few_noise_numbers(d, M) & poor) | error_exceeds_x(d)) & ~rounded(d)


def wrong_level(d: Diagnostics, M: int) -> Tensor:
    """Of a noise that was given: the residual is another, or many rows have taken it up."""
    crowded = d.noise_dimensions < c.CROWDED * M
    return crowded | (d.misfit > c.MISFIT) | ((d.misfit * c.MISFIT < 1) & ~rounded(d))


def weak_direction(H: Tensor) -> Tensor:
    gram = prepare_matrix(H.detach(), Needs(), 1).gram
    assert gram is not None
    return gram.weak


def rounded(d: Diagnostics) -> Tensor:
    return d.rounding > c.AT_FLOOR


def parallel(d: Diagnostics) -> Tensor:
    return d.inflation > c.INFLATED


def maybe_not_sparse(d: Diagnostics) -> Tensor:
    return (parallel(d) & (d.error > c.POOR_ERROR)) | error_exceeds_x(d)

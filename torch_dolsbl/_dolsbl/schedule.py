"""Where the fast step starts, and how its scalars reach their final values.

A full prior at the start prunes true rows, and a λ that falls too early collapses. So the prior is
ramped in, while z takes long steps and λ short ones. A small ρ lets z move quickly, but leaves
ADMM ringing along flat stretches, so after the ramp ρ grows for the problems that still run.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.posing.problem import Problem
from .._posterior.constants import USUAL_NOISE
from . import constants as c
from .differences import Differences
from .step import Penalty, Setting, State

_NEGLIGIBLE = 1e-12


class Options(NamedTuple):
    """Each problem's, in the order in which the kernel reads them."""

    tau: Tensor
    a0: Tensor


def ramp(tau: Tensor, a0: Tensor, rho: float | None = None) -> Tensor:
    """Each iteration's scalars, (..., SCHEDULE_LENGTH, 7), in the order of ``setting``."""
    elapsed = torch.arange(1, c.SCHEDULE_LENGTH + 1, dtype=tau.dtype, device=tau.device) / c.RAMP
    t, growth = elapsed.clamp_max(1), elapsed.clamp_min(1) ** 2
    tau, a = tau.unsqueeze(-1), (a0 + 1).clamp_min(_NEGLIGIBLE).unsqueeze(-1)
    penalty = c.RHO_PER_TAU * tau * growth if rho is None else torch.full_like(tau, rho)
    early = 1 - t**4
    columns = (
        tau * t,
        penalty.clamp_min(_NEGLIGIBLE) * t,
        a * t**c.HYPERPRIOR_DELAY,
        c.FIRST_B_FACTOR ** (1 - t),
        1 + c.EXTRA_STEP * early,
        c.FIRST_NOISE_STEP**early,
        a,
    )
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def setting(scalars: Tensor, problem: Problem, lam: Tensor, b0: float | None = None) -> Setting:
    """One row of a ramp, (B, 7), as the step's setting at the current noise level ``lam``."""
    tau, rho, a, b_factor, step, noise_step, noise_a = scalars.view(-1, 1, 7).unbind(-1)
    if b0 is None:
        # Idle rows settle at b₀. Together they must stay well below λ, or they stand in for it.
        M, N = problem.model.shape
        b, noise_b = lam * min(c.B_PER_NOISE, c.IDLE_POWER * M / N), lam * _NEGLIGIBLE
        b = b if b.shape[-1] == 1 else b.mean(-1, keepdim=True)
    else:
        b, noise_b = (
            (b0 / scale.clamp_min(1e-18) ** 2).clamp(1e-30, 1e30)
            for scale in (problem.x_scale[..., :1], problem.y_scale)
        )
    return Setting(Penalty(tau, rho, step), a, b * b_factor, noise_a, noise_b, noise_step)


def start(problem: Problem, D: Differences) -> State:
    """Equal variances that explain the power of Y that λ leaves."""
    M, N = problem.model.shape
    z = torch.full_like(problem.x_scale, math.log(M / N))
    if not problem.noise_known:
        z = z + ((1 - problem.lam.amin(-1, keepdim=True)) / (1 - USUAL_NOISE)).clamp_max(1).log()
    zero = D(z)
    return State(z, problem.lam, zero, zero)

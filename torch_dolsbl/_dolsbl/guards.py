"""What keeps ``DoLSBL``'s noise estimate from collapsing, and how it tells that it has failed."""

from enum import IntEnum

import torch
from torch import Tensor

from .._engine.outcome import Estimate, Status
from .._engine.posing.problem import Problem
from .._linalg.tensors import column_energy
from .._posterior.constants import USUAL_NOISE
from .._posterior.gaussian import Posterior
from .._posterior.model import Model
from . import constants as c
from .differences import Differences
from .step import Penalty, Setting, State, fast_step


class Failure(IntEnum):
    """The statuses of this method."""

    COLLAPSED = 3
    """The noise estimate has fallen far below what the data can show."""
    DENSE_SUPPORT = 4
    """As many rows are active as there are measurements."""


ADVICE: dict[IntEnum, str] = {
    Failure.COLLAPSED: (
        "have a noise estimate that collapsed, so x fits the noise. Pass noise_var if you know "
        "it, or try BayesDoLSBL"
    ),
    Failure.DENSE_SUPPORT: (
        "have as many active rows as measurements, so the data do not determine x, though many "
        "snapshots may show its support. Try "
        'BayesDoLSBL or tau="auto", a basis in which x is sparser, or more measurements'
    ),
}


def patient(b: Tensor, first_noise: Tensor, elapsed: float) -> Tensor:
    """b₀ when the share ``elapsed`` of the ramp has gone, as if λ had started at its usual value.

    b₀ follows λ. Where λ starts low, rows that are pruned early would fall too far to come back.
    """
    lowered = (USUAL_NOISE / first_noise.mean(-1, keepdim=True)).clamp_min(1)
    return b * lowered ** (1 - elapsed**4)


def wary(penalty: Penalty, lam: Tensor, D: Differences) -> Penalty:
    """More TV for real data whose noise is strong and unknown.

    The cost counts a real measurement as a complex one, twice what it is worth. Lone rows then
    fit the noise, λ falls, and more follow. Blocks lose little by a higher price on lone rows.
    """
    factor = 1 + (c.WARY_FACTOR - 1) * (lam.mean(-1, keepdim=True) / c.WARY_FROM).clamp_max(1)
    most = (c.WARY_TAU / D.axes / penalty.tau.clamp_min(1e-12)).clamp_min(1)
    factor = torch.minimum(factor, most)
    return Penalty(penalty.tau * factor, penalty.rho * factor, penalty.step)


def starved(model: Model, posterior: Posterior) -> Tensor:
    """Whether the variance that all rows have in common has taken the place of the noise.

    For M < N the two explain Y about equally well, and a weak hyperprior lets λ slide to zero.
    """
    M, N = model.shape
    common = posterior.gamma.amin(-1, keepdim=True) * (N / M if M < N else 0)
    return (posterior.noise_share < c.STARVED_SHARE * M) & (
        common > c.STARVED_FACTOR * posterior.lam
    )


def guarded_step(
    k: int, problem: Problem, state: State, posterior: Posterior, scalars: Setting, D: Differences
) -> State:
    """The fast step of iteration ``k``, under these guards."""
    model = problem.model
    if k < c.RAMP:
        scalars = scalars._replace(b=patient(scalars.b, problem.lam, k / c.RAMP))
        return fast_step(state, posterior, scalars, D, model.snapshots)
    if not posterior.Ut.is_complex():
        scalars = scalars._replace(penalty=wary(scalars.penalty, posterior.lam, D))
    state = fast_step(state, posterior, scalars, D, model.snapshots)
    return state._replace(lam=state.lam.maximum(posterior.lam * starved(model, posterior)))


def judged(estimate: Estimate, posterior: Posterior, model: Model, noise_known: bool) -> Estimate:
    """``estimate``, with the failures that show in it.

    A signal that decays has many active rows and is still recovered. What tells a failure from it
    is the energy left outside the M/2 strongest rows, which is about the error that is made.
    """
    (M, N), L = model.shape, model.snapshots
    if not 1 < M < N:
        return estimate
    slack = c.DENSE_SLACK / (L * L) if N >= 2 * M else 0.0
    dense = estimate.support.sum(-1) >= M * (1 - slack)
    collapsed = (posterior.noise_share[:, 0] < c.LEAST_NOISE_SHARE) & (not noise_known)
    energy = column_energy(estimate.xt.detach())
    strong = energy.topk((M + 1) // 2, sorted=False).values.sum(-1)
    spread = strong < (1 - c.DENSE_TAIL) * energy.sum(-1)
    status = torch.where(dense & spread, Failure.DENSE_SUPPORT.value, Status.NONE.value)
    status = torch.where(collapsed, Failure.COLLAPSED.value, status)
    return estimate._replace(status=estimate.status.where(estimate.status != 0, status))

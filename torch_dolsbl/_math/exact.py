"""Step 1 of the paper's ADMM, solved to its minimum by Newton's method."""

from typing import NamedTuple

import torch
from torch import Tensor

from .cost import surrogate
from .differences import Differences
from .linalg import abs2, row_energy
from .posterior import Model, Posterior, infer
from .step import State, coupling

_MAX_STEPS = 100
# Convergence is quadratic, so a step of this size leaves an error of about its square.
_LAST_STEP = 3e-4


class Subproblem(NamedTuple):
    """Minimize g(z, β | Θ) + (ρ/2)‖Dz − u + d‖², which is convex and smooth."""

    model: Model
    energy: Tensor
    a: float
    rho: float
    noise_known: bool


def _value(sub: Subproblem, state: State, posterior: Posterior) -> Tensor:
    gap = Differences()(state.z) - state.u + state.d
    return surrogate(sub.model, posterior, sub.energy, sub.a) + sub.rho / 2 * row_energy(gap)


def _newton_step(sub: Subproblem, state: State, posterior: Posterior) -> Tensor:
    model, D = sub.model, Differences()
    gamma, lam, T = posterior.gamma, posterior.lam, posterior.whitener
    N, L = gamma.shape[-1], model.snapshots
    slope = L * torch.cat([posterior.share, posterior.noise_share], -1)
    pull = sub.energy / torch.cat([gamma, lam], -1)
    gradient = slope + sub.a - pull
    gradient[:, :N] += sub.rho * coupling(state, D)

    # With Σ = Σᵢ Sᵢ, the Hessian of log|Σ| is diag(tr Σ⁻¹Sᵢ) − [tr Σ⁻¹SᵢΣ⁻¹Sⱼ].
    W = (model.Hh @ T) * gamma.sqrt().unsqueeze(-1)
    hessian = gamma.new_empty(len(gamma), N + 1, N + 1)
    hessian[:, :N, :N] = abs2(W @ W.mH)
    hessian[:, :N, N] = hessian[:, N, :N] = lam * row_energy(W @ T.mH)
    hessian[:, N, N] = lam[:, 0] ** 2 * row_energy((T @ T.mH).flatten(-2)) + model.spare_rows
    hessian *= -L
    hessian.diagonal(0, -2, -1).add_(slope + pull)
    eye = torch.eye(N, dtype=gamma.dtype, device=gamma.device)
    hessian[:, :N, :N] += sub.rho * D.adjoint(D(eye))

    free = N if sub.noise_known else N + 1
    factor = torch.linalg.cholesky_ex(hessian[:, :free, :free]).L
    half = torch.linalg.solve_triangular(factor, -gradient[:, :free, None], upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
    return torch.nn.functional.pad(step, (0, N + 1 - free))


def minimize(sub: Subproblem, state: State, posterior: Posterior, *, may_read: bool) -> State:
    """Solve from ``state``, whose posterior is given. Without ``may_read`` it never exits early."""
    value = _value(sub, state, posterior)
    for _ in range(_MAX_STEPS):
        step = _newton_step(sub, state, posterior)
        size = step.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        # Exponentials bend away from their quadratic model; this length is exact for a single one.
        step = step * torch.where(size > 0.5, size.log1p() / size, 1.0)
        if may_read and not (size > _LAST_STEP).any():
            return _moved(state, step)
        for _ in range(30 if may_read else 2):
            trial = _moved(state, step)
            posterior = infer(sub.model, trial.z.exp(), trial.lam)
            new_value = _value(sub, trial, posterior)
            rose = new_value > value + 1e-9 * value.abs()
            if may_read and not rose.any():
                break
            step = torch.where(rose.unsqueeze(-1), step / 2, step)
        state, value = trial, new_value
    return state


def _moved(state: State, step: Tensor) -> State:
    return state._replace(z=state.z + step[:, :-1], lam=state.lam * step[:, -1:].exp())

"""The fast MM/ADMM step on z = log γ and λ.

The cost, its bound in Θ and ADMM's steps on u and d are those of He and Joseph (2026). Unlike
them, we also bound log|Σ| by its tangent, and take one linearized step on z. With
r = (‖θₙ‖² + b₀)/γₙ and c = Lγₙqₙ + a:

    z ← z − [c − r + ρ Dᵀ(Dz − u + d)] / [logarithmic mean of c and r + 3ρ]
    λ ← (‖Y − HΘ‖² + b₀) / (Lλ tr Σ⁻¹ + a)
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._posterior.gaussian import Posterior, Prior
from .constants import NEARLY_EQUAL, Z_RANGE
from .differences import Differences


class State(NamedTuple):
    """An iterate, with ADMM's auxiliary variable u and scaled dual d."""

    z: Tensor
    lam: Tensor
    u: Tensor
    d: Tensor

    @property
    def prior(self) -> Prior:
        return Prior(self.z.exp(), self.lam)


class Penalty(NamedTuple):
    """The scalars of an ADMM iteration, each broadcasting over the batch."""

    tau: Tensor
    rho: Tensor
    step: Tensor
    """Step length in z; at 1, and with no TV, the step is MacKay's fixed point."""


class Setting(NamedTuple):
    """The scalars of one step. ``a`` is a₀ + 1 and ``b`` is b₀, for γ and for λ."""

    penalty: Penalty
    a: Tensor
    b: Tensor
    noise_a: Tensor
    noise_b: Tensor
    noise_step: Tensor


def bounded(z: Tensor) -> Tensor:
    """Keep z where sums of e^(±2z) are representable."""
    limit = Z_RANGE * math.log(torch.finfo(z.dtype).max)
    return z.clamp(-limit, limit)


def coupling(state: State, D: Differences) -> Tensor:
    """The gradient of ½‖Dz − u + d‖²."""
    return D.adjoint(D(state.z) - state.u + state.d)


def shrink(Dz: Tensor, d: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """ADMM's steps 2 and 3: u ← S(Dz + d) and d ← d + Dz − u."""
    v = Dz + d
    d = v.clamp(-threshold, threshold)
    return v - d, d


def descend(state: State, r: Tensor, c: Tensor, penalty: Penalty, D: Differences) -> State:
    """One linearized ADMM iteration on Σ(cz + Ee^(−z)) + τ‖Dz‖₁, given r = Ee^(−z)."""
    tau, rho, step = penalty
    excess = r - c
    # The logarithmic mean (r − c) / log(r / c), continued smoothly through r = c.
    mean = torch.add(excess.abs(), c, alpha=NEARLY_EQUAL) / ((r / c).log().abs() + NEARLY_EQUAL)
    descent = torch.addcmul(excess, rho, coupling(state, D), value=-1)
    z = bounded(torch.addcdiv(state.z, descent, mean / step + rho * D.curvature))
    return State(z, state.lam, *shrink(D(z), state.d, tau / rho))


def fast_step(
    state: State, posterior: Posterior, setting: Setting, D: Differences, snapshots: int
) -> State:
    """Bound log|Σ| by its tangent, take one step on z, u and d, then update λ."""
    s = setting
    r = torch.addcdiv(posterior.fit, s.b, posterior.gamma)
    c = torch.add(s.a, posterior.share, alpha=snapshots)
    z, _, u, d = descend(state, r, c, s.penalty, D)

    noise_slope = torch.add(s.noise_a, posterior.noise_share, alpha=snapshots)
    target = (posterior.residual + s.noise_b) / noise_slope
    return State(z, posterior.lam * (target / posterior.lam) ** s.noise_step, u, d)

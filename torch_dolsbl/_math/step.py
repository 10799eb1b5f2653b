"""The fast MM/ADMM step on z = log γ and λ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .differences import Differences
from .posterior import Posterior

_NEARLY_EQUAL = 1e-3


class State(NamedTuple):
    """An iterate, with ADMM's auxiliary variable u and scaled dual d."""

    z: Tensor
    lam: Tensor
    u: Tensor
    d: Tensor


class Penalty(NamedTuple):
    """The scalars of an ADMM iteration, each broadcasting over the batch."""

    tau: Tensor
    rho: Tensor
    stride: Tensor
    """Step length in z; at 1, and with no TV, the step is MacKay's fixed point."""


class Setting(NamedTuple):
    """The scalars of one step. ``a`` is a₀ + 1 and ``b`` is b₀, for γ and for λ."""

    penalty: Penalty
    a: Tensor
    b: Tensor
    noise_a: Tensor
    noise_b: Tensor
    noise_stride: Tensor


def bounded(z: Tensor) -> Tensor:
    """Keep z where sums of e^(±2z) are representable."""
    limit = 0.4 * math.log(torch.finfo(z.dtype).max)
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
    tau, rho, stride = penalty
    excess = r - c
    # The logarithmic mean (r − c) / log(r / c), continued smoothly through r = c.
    mean = torch.add(excess.abs(), c, alpha=_NEARLY_EQUAL) / ((r / c).log().abs() + _NEARLY_EQUAL)
    descent = torch.addcmul(excess, rho, coupling(state, D), value=-1)
    z = bounded(torch.addcdiv(state.z, descent, torch.add(mean / stride, rho, alpha=D.damping)))
    return State(z, state.lam, *shrink(D(z), state.d, tau / rho))


def fast_step(
    state: State, posterior: Posterior, setting: Setting, D: Differences, snapshots: int
) -> State:
    """Bound log|Σ| by its tangent, take one step on z, u and d, then update λ."""
    shape, s = state.z.shape, setting
    # Summing to z's shape pools the frequencies of a wideband problem.
    r = torch.addcdiv(posterior.fit.sum_to_size(shape), s.b, posterior.gamma)
    c = torch.add(s.a, posterior.share.sum_to_size(shape), alpha=snapshots)
    z, _, u, d = descend(state, r, c, s.penalty, D)

    noise_slope = torch.add(s.noise_a, posterior.noise_share, alpha=snapshots)
    target = (posterior.residual + s.noise_b) / noise_slope
    return State(z, posterior.lam * (target / posterior.lam) ** s.noise_stride, u, d)

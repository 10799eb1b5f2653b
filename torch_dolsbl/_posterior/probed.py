"""The posterior for any operator, by conjugate gradients and random probes.

With A = diag(γ)⁻¹ + HᴴH/λ, the posterior mean solves

    Ax = μ/γ + HᴴY/λ

A draw of its error solves the same with √γ a for μ and √λ b for Y, which is the sampler of
Papandreou and Yuille (2010) with random signs in a and b. Such draws give q. Lin, Song, Bilgic and
Ba (arXiv:2105.10439) run SBL on conjugate gradients and probes too. A's diagonal undoes the range
of γ, which would make Σ itself slow to solve with.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linalg import conjugate
from .._linalg.probes import cavity_variances, signs
from .._linalg.tensors import matrix_energy, row_energy, scale_columns
from . import constants as c
from .gaussian import Prior
from .matrix_free import LinearSolution, MatrixFree
from .survey import MeasuredOperator

_BESIDE_THE_STEPS = 7
"""The most products for each vector that a solve takes before and after conjugate gradients."""


class Inverse(torch.autograd.Function):
    """Gives a solution the gradient of A⁻¹r, where its residual r carries the graph."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.solve(gradient.resolve_conj().contiguous()), None


class System(NamedTuple):
    """A. Budgets and costs are in products for each row of the right-hand side."""

    H: MeasuredOperator
    gamma: Tensor
    lam: Tensor

    def solve(self, b: Tensor, goal: Tensor, budget: float) -> tuple[Tensor, bool, float]:
        """A ⪰ diag(γ)⁻¹, so Σ γ|r|² ≤ ``goal`` bounds the error in A's norm."""
        H, gamma, lam = self
        precision = 1 / gamma

        def apply(x: Tensor) -> Tensor:
            return H.adjoint(H.forward(x) / lam).add_(scale_columns(x, precision))

        diagonal, allowed = precision + H.seen / lam, int(budget * len(b) / 2)
        x, reached, applied = conjugate.solve(apply, b, diagonal, gamma, goal, allowed)
        return x, reached, 2 * applied / len(b)

    def solve_for_gradient(self, costs: list[float], place: int, b: Tensor) -> Tensor:
        """A backward pass meets the solves last to first, and all of them share one budget."""
        size = row_energy(scale_columns(b, self.gamma.sqrt())).unsqueeze(-1)
        budget = c.GRADIENT_BUDGET - sum(costs[place + 1 :])
        x, reached, costs[place] = self.solve(b, c.GRADIENT_TOLERANCE**2 * size, budget)
        if not reached:
            raise FloatingPointError(
                "the gradient's linear solves used up their budget of products, most likely "
                "because H is ill-conditioned for so little noise. Pass a larger noise_var"
            )
        return x


class _Probes(NamedTuple):
    a: Tensor
    b: Tensor
    back: Tensor
    """Hᴴb, with no graph."""


class _Start(NamedTuple):
    """The last solution, and what gives its residual under a new prior with no product."""

    x: Tensor
    back: Tensor
    """Hᴴ(data − Hx)."""
    lam: Tensor


@dataclass
class Probed(MatrixFree):
    """A ``Model`` of one problem. Each solve starts from the last."""

    start: _Start | None = None
    name = "probed"

    @cached_property
    def _probes(self) -> _Probes:
        (M, N), least = self.shape, 1 if self.H.mixes else c.LEAST_PROBES
        count = c.POOLED_SENSORS // M if self.H.mixes else c.PROBED_ROWS // N
        count = min(c.MOST_PROBES, max(least, count))
        b = signs(count, M, self.Yh, seed=5)
        with torch.no_grad():
            return _Probes(signs(count, N, self.Yh, seed=4), b, self.H.adjoint(b))

    def _solve(self, prior: Prior, budget: float) -> tuple[LinearSolution, float]:
        H, (M, N), L = self.H, self.shape, self.Yh.shape[1]
        (a, b, b_back), gamma, lam = self._probes, prior.gamma[0], prior.lam[0]
        if N > M:
            rest = (gamma * H.seen).kthvalue(N - M).values
            lam = torch.maximum(lam, c.BELOW_THE_REST * rest)
        system = System(H, gamma.detach(), lam.detach())
        mean = a.new_zeros(L, N) if prior.mean is None else prior.mean[0]
        mean = torch.cat([mean, scale_columns(a, gamma.sqrt())])
        data = torch.cat([self.Yh[0].conj(), b * lam.sqrt()])

        def pulls(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """V, and U as the data and as the prior give it. At the solution the two agree."""
            Vt = (data - H.forward(x)) / lam
            return Vt, H.adjoint(Vt), scale_columns(x - mean, 1 / gamma)

        with torch.no_grad():
            if self.start is None:
                x, residual = mean, pulls(mean)[1]
            else:
                x, back, before = self.start
                back = torch.cat([back[:L], back[L:] + b_back * (lam.sqrt() - before.sqrt())])
                residual = back / lam - scale_columns(x - mean, 1 / gamma)
            goal = gamma.new_full((len(x), 1), c.SOLVE_TOLERANCE**2 * M)
            left = budget - 2 * _BESIDE_THE_STEPS  # the next solve must fit too, if only to fail
            step, reached, cost = system.solve(residual, goal, left)
            x = x + step
        Vt, by_data, by_prior = pulls(x)
        self.start = _Start(x, (by_data * lam).detach(), lam.detach())
        if by_data.requires_grad or by_prior.requires_grad:
            # The graph must not hold this model, which holds the graph.
            costs = self.ledger.gradients
            invert = partial(system.solve_for_gradient, costs, len(costs))
            costs.append(0)
            x = Inverse.apply(x, by_data - by_prior, invert)
            Vt, by_data, by_prior = pulls(x)
        # What is left of the residual spoils the first for active rows, and the second for idle.
        Ut = by_prior + scale_columns(by_data - by_prior, lam / (lam + gamma * H.seen))

        v = cavity_variances(x[L:], Ut[L:], gamma, H.seen, alike=H.mixes)
        noise_share = lam * matrix_energy(Vt[None, L:]) / len(b)
        used, complete = prior._replace(lam=lam[None]), reached and left >= 0
        return LinearSolution(
            used, Ut[:L], v, Vt[:L], noise_share, complete
        ), cost + _BESIDE_THE_STEPS

"""The posterior for any operator, by conjugate gradients and random probes.

With A = diag(γ)⁻¹ + HᴴH/λ, the posterior mean solves

    Ax = μ/γ + HᴴY/λ

A draw of its error solves the same with √γ a for μ and √λ b for Y, which is the sampler of
Papandreou and Yuille (2010) with random signs in a and b. Such draws give q. Lin, Song, Bilgic and
Ba (arXiv:2105.10439) run SBL on conjugate gradients and probes too. A's diagonal undoes the range
of γ, which would make Σ itself slow to solve with.

A problem starts with few probes, and one cavity variance for all rows. Each solve checks that
against its own draws. Where the check fails, more probes join and each row gets its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linalg import conjugate
from .._linalg.probes import signs
from .._linalg.tensors import matrix_energy, row_energy
from . import constants as c
from .cavities import Cavities
from .gaussian import Prior
from .matrix_free import LinearSolution, MatrixFree
from .pooling import typical_cavity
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

    def solve(
        self, b: Tensor, variance: Tensor, goal: Tensor, budget: float
    ) -> tuple[Tensor, bool, float]:
        """Until Σ variance |r|² ≤ ``goal``.

        That is about the error in A's norm if ``variance`` is A⁻¹'s diagonal, and bounds it for γ.
        """
        H, gamma, lam = self
        precision = 1 / gamma

        def apply(x: Tensor) -> Tensor:
            return H.adjoint(H.forward(x) / lam).add_(x * precision)

        diagonal, allowed = precision + H.seen / lam, int(budget * len(b) / 2)
        x, reached, applied = conjugate.solve(apply, b, diagonal, variance, goal, allowed)
        return x, reached, 2 * applied / len(b)

    def solve_for_gradient(self, costs: list[float], place: int, b: Tensor) -> Tensor:
        """A backward pass meets the solves last to first, and all of them share one budget."""
        size = row_energy(b * self.gamma.sqrt()).unsqueeze(-1)
        budget = c.GRADIENT_BUDGET - sum(costs[place + 1 :])
        goal = c.GRADIENT_TOLERANCE**2 * size
        x, reached, costs[place] = self.solve(b, self.gamma, goal, budget)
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
    """Hᴴb."""


class _Start(NamedTuple):
    """The last solution, and what gives its residual under a new prior with no product."""

    x: Tensor
    back: Tensor
    """Hᴴ(data − Hx)."""
    mean: Tensor
    lam: Tensor
    v: Tensor
    common: Tensor
    """The cavity variances that were used, and the one that suits all rows."""


@dataclass
class Probed(MatrixFree):
    """A ``Model`` of one problem. Each solve starts from the last."""

    start: _Start | None = None
    probes: _Probes | None = None
    name = "probed"

    def _enough_probes(self, numbers: int) -> bool:
        """Add probes until each row gets so many real numbers. True if it had them."""
        (M, N), old = self.shape, self.probes
        have = 0 if old is None else len(old.a)
        more = math.ceil(numbers / (2 if self.Yh.is_complex() else 1)) - have
        if more <= 0:
            return True
        a, b = signs(more, N, self.Yh, seed=1000 + have), signs(more, M, self.Yh, seed=2000 + have)
        new = _Probes(a, b, self.H.adjoint(b))
        self.probes = new if old is None else _Probes(*map(torch.cat, zip(old, new, strict=True)))
        return False

    def _solve(self, prior: Prior, budget: float) -> tuple[LinearSolution, float]:
        prior, spent = prior._replace(lam=self._raised(prior)), 0.0
        self._enough_probes(min(c.MOST_PROBES, math.ceil(c.PROBED_SENSORS / self.shape[0])))
        while True:
            found, cavities, cost = self._draw(prior, budget - spent)
            spent, understated = spent + cost, cavities.understated()
            if not (found.complete and understated > c.UNDERSTATED):
                return found, spent
            numbers = c.MOST_PROBES if understated > c.FAR_UNDERSTATED else c.OWN_PROBES
            self.ledger.alike = False
            if self._enough_probes(numbers):
                return found._replace(v=cavities.each()), spent

    def _raised(self, prior: Prior) -> Tensor:
        """λ, or more where the rows' own errors hide it and it would only slow the solve."""
        (M, N), gamma, lam = self.shape, prior.gamma * self.H.seen, prior.lam
        if N > M:
            lam = torch.maximum(lam, c.BELOW_THE_REST * gamma.kthvalue(N - M).values)
        if not self.anneals:
            return lam
        v = typical_cavity(gamma, lam, M) if self.start is None else self.start.common
        return torch.maximum(
            lam, c.FIRST_FLOOR * c.FLOOR_DECAY**self.ledger.solves * v.clamp_max(1)
        )

    def _resumed(
        self, mean: Tensor, data: Tensor, gamma: Tensor, lam: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Where a solve starts, Hᴴ(data − Hx) there, and a guess at the cavity variances."""
        assert self.probes is not None
        H, L, start = self.H, self.Yh.shape[1], self.start
        if start is None:
            x, back, v = mean, mean[:0], typical_cavity(gamma * H.seen, lam, self.shape[0])
        else:
            old, v = len(start.x), start.v
            x, back = torch.cat([start.x, mean[old:]]), start.back[:L]
            if self.ledger.solves < c.CAUTIOUS_SOLVES:
                # Conjugate gradients are slowest where the data say least. There a draw should
                # follow its prior, or a solve that stops early makes the rows seem sure.
                x[L:old] += mean[L:old] - start.mean[L:]
            else:
                moved = self.probes.back[: old - L] * (lam.sqrt() - start.lam.sqrt())
                back = torch.cat([back, start.back[L:] + moved])
        if (known := len(back)) < len(x):
            back = torch.cat([back, H.adjoint(data[known:] - H.forward(x[known:]))])
        return x, back, v

    def _draw(self, prior: Prior, budget: float) -> tuple[LinearSolution, Cavities, float]:
        """Solve for Y and for the probes."""
        assert self.probes is not None
        H, L = self.H, self.Yh.shape[1]
        (a, b, b_back), gamma, lam = self.probes, prior.gamma[0], prior.lam[0]
        system = System(H, gamma.detach(), lam.detach())
        mean = a.new_zeros(L, a.shape[1]) if prior.mean is None else prior.mean[0]
        mean = torch.cat([mean, a * gamma.sqrt()])
        data = torch.cat([self.Yh[0].conj(), b * lam.sqrt()])

        def pulls(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """V, and U as the data and as the prior give it. At the solution the two agree."""
            Vt = (data - H.forward(x)) / lam
            return Vt, H.adjoint(Vt), (x - mean) * (1 / gamma)

        with torch.no_grad():
            x, back, v = self._resumed(mean, data, gamma, lam)
            residual = back / lam - (x - mean) * (1 / gamma)
            goal = gamma.new_full((len(x), 1), c.PROBE_TOLERANCE**2 * min(self.shape))
            goal[:L] = c.SOLVE_TOLERANCE**2 * min(self.shape)
            left = budget - 2 * _BESIDE_THE_STEPS  # the next solve must fit too, if only to fail
            variance = 1 / (1 / gamma + H.seen / v)
            step, reached, cost = system.solve(residual, variance, goal, left)
            x = found = x + step
        Vt, by_data, by_prior = pulls(x)
        back = (by_data * lam).detach()
        if by_data.requires_grad or by_prior.requires_grad:
            # The graph must not hold this model, which holds the graph.
            costs = self.ledger.gradients
            invert = partial(system.solve_for_gradient, costs, len(costs))
            costs.append(0)
            x = Inverse.apply(x, by_data - by_prior, invert)
            Vt, by_data, by_prior = pulls(x)
        # What is left of the residual spoils the first for active rows, and the second for idle.
        Ut = by_prior + (by_data - by_prior) * (lam / (lam + gamma * H.seen))

        cavities = Cavities.of(Ut[L:], b_back * lam.sqrt() - mean[L:], gamma, lam, H.seen)
        v = cavities.common() if self.ledger.alike else cavities.each()
        self.start = _Start(found, back, mean.detach(), lam.detach(), v.detach(), cavities.common())
        noise_share = lam * matrix_energy(Vt[None, L:]) / len(b)
        solution = LinearSolution(prior, Ut[:L], v, Vt[:L], noise_share, reached and left >= 0)
        return solution, cavities, cost + _BESIDE_THE_STEPS

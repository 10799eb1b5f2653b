"""Adaptive-TV SBL."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._dolsbl.differences import Differences
from .._dolsbl.step import Penalty, State, descend
from .._engine.inputs import checks
from .._engine.posing.problem import Problem
from .._posterior.gaussian import Posterior
from ._em import EM, second_moment

_LEAST_GAMMA = 1e-9


@dataclass(frozen=True)
class _Neighbours(Differences):
    """zₙ₊ₖ − zₙ for each distance k up to ``reach``, one distance after another."""

    reach: int = 1
    size: int = 1

    @property
    def curvature(self) -> float:
        return 3.0 * self.reach

    def __call__(self, z: Tensor) -> Tensor:
        return torch.cat([z[:, k:] - z[:, :-k] for k in range(1, self.reach + 1)], -1)

    def to_rows(self, v: Tensor, sign: int) -> Tensor:
        """Add each pair's value to its later row, and with ``sign`` to its earlier one."""
        parts = v.split([self.size - k for k in range(1, self.reach + 1)], -1)
        terms = [pad(p, (k, 0)).add(pad(p, (0, k)), alpha=sign) for k, p in enumerate(parts, 1)]
        return sum(terms[1:], terms[0])

    def adjoint(self, v: Tensor) -> Tensor:
        return self.to_rows(v, -1)


class AdaptiveTVSBL(EM):
    """Adaptive-TV SBL (Djelouat, Leinonen, Sillanpää, Rao and Juntti 2025).

    The M-step minimizes Σ(Sₙ/γₙ + log γₙ) + (1/L) Σ wₙⱼ|log γₙ − log γⱼ| over neighbours within
    max(1, round(√L − 1)), with weights exp(−(log γₙ − log γⱼ)²) from the last iterate, normalized
    over each row's neighbours. Each pair counts once, at the mean of its two weights, which is the
    reading that matches the published code's results.

    Departs from the published code in its scaling and stopping test, and in the M-step's solver:
    ``admm_iter`` linearized ADMM iterations that go on from the last M-step, in place of up to 20.

    Args:
        rho: ADMM's penalty.
        admm_iter: steps of ADMM in each M-step.
        max_iter: the most iterations.
        tol: of the stopping test. 0 runs exactly ``max_iter`` iterations.
        validate: ``False`` skips every check that reads values.
    """

    _first_gamma = 0.1

    def __init__(
        self,
        *,
        rho: float = 0.1,
        admm_iter: int = 5,
        max_iter: int = 2000,
        tol: float = 1e-3,
        validate: bool = True,
    ) -> None:
        super().__init__(max_iter, tol, validate)
        self.rho = checks.number("rho", rho, strict=True)
        self.admm_iter = checks.count("admm_iter", admm_iter)

    @staticmethod
    def _neighbours(problem: Problem) -> _Neighbours:
        N = problem.x_scale.shape[-1]
        reach = min(round(math.sqrt(problem.model.snapshots) - 1), N - 1)
        return _Neighbours(reach=max(1, reach), size=N)

    def _start(self, problem: Problem) -> State:
        state = super()._start(problem)
        zero = self._neighbours(problem)(state.z)
        return state._replace(u=zero, d=zero)

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        L, D = problem.model.snapshots, self._neighbours(problem)
        S = second_moment(posterior, L)
        closeness = (-(D(state.z) ** 2)).clamp_min(-60).exp()
        # Each of a pair's two rows normalizes its weight differently.
        total, reach = D.to_rows(closeness, 1), range(1, D.reach + 1)
        later, earlier = [total[:, k:] for k in reach], [total[:, :-k] for k in reach]
        weights = closeness / torch.cat(later, -1) + closeness / torch.cat(earlier, -1)
        one = S.new_ones(())
        penalty = Penalty(weights / (2 * L), self.rho * one, one)
        for _ in range(self.admm_iter):
            state = descend(state, S * (-state.z).exp(), one, penalty, D)
        return state._replace(z=state.z.clamp_min(math.log(_LEAST_GAMMA)))

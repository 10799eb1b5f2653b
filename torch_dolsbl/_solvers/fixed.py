"""The classical solver."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from .._math.differences import Differences
from .._math.posterior import Posterior
from .._math.step import State, fast_step
from . import checks
from .batch import Batch
from .loop import Solver
from .paper import Algorithm1
from .problem import Problem
from .schedule import RAMP, TAU, ramp, setting, start


class DoLSBL(Solver):
    """Exp-DoL SBL: sparse Bayesian learning with total variation on the log-variances.

    Args:
        tau: weight of the total variation.
        rho: ADMM's penalty; by default it follows ``tau``.
        a0: shape of the inverse-gamma hyperprior, from −1 (none) up.
        b0: its scale, in the units of ``gamma``; by default it follows the noise.
        max_iter: a problem that has not converged by then raises a ``ConvergenceWarning``.
        tol: a problem stops once log λ, and log γ of the rows that matter, move less than this.
            0 runs exactly ``max_iter`` iterations.
        grid: ``(rows, cols)`` if X's rows are the cells of an image, in row-major order.
        wideband: the problems along the last batch axis share their variances up to a factor.
        validate: ``False`` skips every check that reads values.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> H, x = torch.randn(30, 80), torch.zeros(80, 4)
        >>> x[20:25] = torch.randn(5, 4)
        >>> result = DoLSBL()(H @ x + 0.05 * torch.randn(30, 4), H)
        >>> result.support.nonzero()[:, 0].tolist()
        [20, 21, 22, 23, 24]
    """

    _warm_up = RAMP + 1

    def __init__(
        self,
        tau: float | Tensor | Literal["auto"] = TAU,
        *,
        rho: float | None = None,
        a0: float | Tensor = 0.0,
        b0: float | None = None,
        max_iter: int = 500,
        tol: float = 0.05,
        grid: Sequence[int] | None = None,
        wideband: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(max_iter, tol, validate)
        self.tau = checks.number("tau", tau)
        self.a0 = checks.number("a0", a0, -1)
        self.rho = None if rho is None else checks.number("rho", rho, strict=self.tau != 0)
        self.b0 = None if b0 is None else checks.number("b0", b0)
        self.grid = None if grid is None else checks.grid(grid)
        self.wideband = checks.flag("wideband", wideband)
        # The paper's cost, which a numeric b0 asks for, depends on the norms of H's columns.
        self._scaling = "columns" if b0 is None else "matrix"

    @staticmethod
    def paper(
        tau: float = 0.2,
        *,
        rho: float = 1.0,
        a0: float = 0.0,
        b0: float = 1e-6,
        admm_iter: int = 1,
        max_iter: int = 200,
        tol: float = 1e-3,
        validate: bool = True,
    ) -> Solver:
        """Algorithm 1 of the paper as printed: step 1 solved exactly, no ramp and no rescaling."""
        return Algorithm1(
            tau=tau,
            rho=rho,
            a0=a0,
            b0=b0,
            admm_iter=admm_iter,
            max_iter=max_iter,
            tol=tol,
            validate=validate,
        )

    def _options(self, batch: Batch) -> Tensor:
        N = batch.H.shape[-1]
        if self.grid is not None and self.grid[0] * self.grid[1] != N:
            raise ValueError(f"grid {self.grid} must have as many cells as H has columns, {N}")
        tau = batch.scalars("tau", self.tau, batch.problems)
        a0 = batch.scalars("a0", self.a0, batch.problems)
        return torch.stack([tau, a0], -1).reshape(-1, 2)

    def _schedule(self, problem: Problem, options: Tensor) -> Tensor:
        return ramp(options[:, 0], options[:, 1], self.rho)

    def _start(self, problem: Problem) -> State:
        return start(problem, Differences(self.grid))

    def _step(
        self, k: int, problem: Problem, schedule: Tensor, state: State, posterior: Posterior
    ) -> State:
        scalars = setting(schedule[:, min(k, RAMP - 1)], problem, posterior.lam, self.b0)
        return fast_step(state, posterior, scalars, Differences(self.grid), problem.model.snapshots)

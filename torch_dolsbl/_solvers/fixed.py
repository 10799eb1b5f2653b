"""The classical solver."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from .._engine import checks
from .._engine.batch import Batch
from .._engine.checks import Array, Scalars
from .._engine.loop import Solver, full_precision, without_graph
from .._engine.problem import Problem, compress
from .._math.differences import Differences
from .._math.posterior import Posterior
from .._math.step import State, fast_step
from . import tuning
from .paper import Algorithm1
from .schedule import LENGTH, RAMP, ramp, setting, start


class DoLSBL(Solver):
    """Exp-DoL SBL: sparse Bayesian learning with total variation on the log-variances.

    Args:
        tau: weight of the total variation: a number, a tensor with one for each problem, or
            ``"auto"`` to choose it and ``a0`` from the data. ``choose`` shows that choice.
            By default 0.5, and 0.25 on a grid.
        rho: ADMM's penalty; by default it follows ``tau``, and grows as the iterations go on.
        a0: shape of the inverse-gamma hyperprior, from −1 (none) up. By default 0, and −0.6 on a
            grid.
        b0: its scale, in the units of ``gamma``; by default it follows the noise.
        max_iter: a problem that has not converged by then raises a ``ConvergenceWarning``.
        tol: a problem stops once log λ, and log γ of the rows that matter, move less than this.
            0 runs exactly ``max_iter`` iterations.
        grid: ``(rows, cols)`` if X's rows are the cells of an image, in row-major order.
        wideband: the problems along the last batch axis share their variances up to a factor.
        pool: ``"auto"`` makes one choice for the whole batch.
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
        tau: float | Tensor | Literal["auto"] | None = None,
        *,
        rho: float | None = None,
        a0: float | Tensor | None = None,
        b0: float | None = None,
        max_iter: int = 500,
        tol: float = 0.05,
        grid: Sequence[int] | None = None,
        wideband: bool = False,
        pool: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(max_iter, tol, validate)
        self.grid = None if grid is None else checks.grid(grid)
        self._differences = Differences(self.grid)
        self._defaults = tuning.presets(self._differences)[0]
        tau = self._defaults[0] if tau is None else tau
        if isinstance(tau, str) and tau != "auto":
            raise ValueError(f'tau must be a number or "auto", got {tau!r}')
        self.tau = tau if isinstance(tau, str | Tensor) else checks.number("tau", tau)
        self.a0 = a0 if a0 is None or isinstance(a0, Tensor) else checks.number("a0", a0, -1)
        no_tv = isinstance(self.tau, float) and self.tau == 0
        self.rho = None if rho is None else checks.number("rho", rho, strict=not no_tv)
        self.pool = checks.flag("pool", pool)
        self.b0 = None if b0 is None else checks.number("b0", b0)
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

    def choose(self, y: Array, H: Array, noise_var: Scalars | None = None) -> dict[str, Tensor]:
        """The ``tau`` and ``a0`` that this solver uses for each of these problems.

        ``DoLSBL(**choice)`` then gives the same result without choosing again.
        """
        batch = Batch(y, H, noise_var, wideband=self.wideband, validate=self.validate)
        with full_precision(batch.y.device):
            tau, a0 = self._options(batch).view(*batch.problems, 2).unbind(-1)
        return {"tau": tau, "a0": a0}

    def extra_repr(self) -> str:
        return f"tau={self.tau!r}, max_iter={self.max_iter}, tol={self.tol}"

    def _options(self, batch: Batch) -> Tensor:
        N = batch.H.shape[-1]
        if self.grid is not None and self.grid[0] * self.grid[1] != N:
            raise ValueError(f"grid {self.grid} must have as many cells as H has columns, {N}")
        tau = self._defaults[0] if isinstance(self.tau, str) else self.tau
        a0 = self._defaults[1] if self.a0 is None else self.a0
        columns = [
            batch.scalars("tau", tau, batch.problems),
            batch.scalars("a0", a0, batch.problems),
        ]
        options = torch.stack(columns, -1).reshape(-1, 2)
        if batch.validate:
            for name, value, least in ("tau", tau, 0), ("a0", a0, -1):
                if isinstance(value, Tensor):
                    checks.at_least(name, value, least)
        return self._tuned(batch, options) if isinstance(self.tau, str) else options

    def _tuned(self, batch: Batch, options: Tensor) -> Tensor:
        """Try every candidate briefly on every problem, and keep the shortest description."""
        tried = tuning.candidates(options, self._differences, keep_a0=self.a0 is not None)
        count, lengths = tried.shape[1], []
        with without_graph():
            for chunk, problem in self._posed(batch, copies=count):
                index = torch.arange(len(chunk.y) * count, device=options.device) // count
                problem = compress(problem).take(index)
                steps = min(self.max_iter, tuning.TRIAL_ITERATIONS)
                state, _, _ = self._iterate(problem, tried[chunk.span].flatten(0, 1), steps)
                lengths.append(tuning.length(problem.model, state, self._differences))
        return tuning.shortest(tried, torch.cat(lengths).view(-1, count), pool=self.pool)

    def _schedule(self, problem: Problem, options: Tensor) -> Tensor:
        return ramp(options[:, 0], options[:, 1], self.rho)

    def _start(self, problem: Problem) -> State:
        return start(problem, self._differences)

    def _step(
        self, k: int, problem: Problem, schedule: Tensor, state: State, posterior: Posterior
    ) -> State:
        scalars = setting(schedule[:, min(k, LENGTH - 1)], problem, posterior.lam, self.b0)
        return fast_step(state, posterior, scalars, self._differences, problem.model.snapshots)

"""The classical solver."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, cast

import torch
from torch import Tensor

from .._engine import records
from .._engine.inputs import checks, parts
from .._engine.inputs.batch import Batch
from .._engine.inputs.checks import Array, Dictionary, Scalars
from .._engine.inputs.known import Given
from .._engine.outcome import Estimate, Outcome, gaussian
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Needs, Problem, compress, joined
from .._engine.report import ADVICE
from .._engine.routing.native import Kernel
from .._engine.routing.plan import Solved
from .._engine.runtime import precision, progress
from .._engine.solve import solve
from .._engine.solver import GRADIENTS, Solver
from .._native.call import Program
from .._posterior.gaussian import Posterior, movement
from . import guards, kernel, tuning
from .constants import RAMP, SCHEDULE_LENGTH, TRIAL_ITERATIONS
from .differences import Differences, Edges
from .paper import Algorithm1
from .schedule import Options, ramp, setting, start
from .step import State, fast_step


class DoLSBL(Solver[State]):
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
        edges: (E, 2) indices of rows that are neighbours, for a ring, a volume or a mesh.
        wideband: the problems along the last batch axis share their variances up to a factor.
        pool: ``"auto"`` makes one choice for the whole batch.
        backend: ``"native"`` for the C++ kernel, ``"torch"``, or ``"auto"`` for the faster.
        validate: ``False`` skips every check that reads values.
        gradient: ``"unrolled"`` differentiates the iterations. ``"implicit"`` solves with no graph
            and differentiates x alone, with the variances held fixed, which is far cheaper.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> H, x = torch.randn(30, 80), torch.zeros(80, 4)
        >>> x[20:25] = torch.randn(5, 4)
        >>> result = DoLSBL()(H @ x + 0.05 * torch.randn(30, 4), H)
        >>> result.support.nonzero()[:, 0].tolist()
        [20, 21, 22, 23, 24]
    """

    _warm_up = RAMP + 1
    _advice: ClassVar = {**guards.ADVICE, **ADVICE}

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
        edges: Array | Sequence[Sequence[int]] | None = None,
        wideband: bool = False,
        pool: bool = False,
        backend: Literal["auto", "native", "torch"] = "auto",
        validate: bool = True,
        gradient: Literal["unrolled", "implicit"] = "unrolled",
    ) -> None:
        super().__init__(max_iter, tol, validate, backend)
        self.gradient = checks.choice("gradient", gradient, GRADIENTS)
        if grid is not None and edges is not None:
            raise ValueError("grid and edges both say which rows are neighbours: give one")
        self.grid = None if grid is None else checks.grid(grid)
        self._differences = (
            Differences(self.grid) if edges is None else Edges.of(checks.edges(edges))
        )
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

    @property
    def _needs(self) -> Needs:  # type: ignore[override]
        # The paper's cost, which a numeric b0 asks for, depends on the norms of H's columns.
        return Needs("columns" if self.b0 is None else "matrix")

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
    ) -> Solver[State]:
        """Algorithm 1 of the paper as printed: step 1 solved exactly, no ramp and no rescaling.

        Args:
            tau: weight of the total variation.
            rho: ADMM's penalty.
            a0: shape of the inverse-gamma hyperprior.
            b0: its scale.
            admm_iter: steps of ADMM in each iteration.
            max_iter: the most iterations.
            tol: of the stopping test. 0 runs exactly ``max_iter`` iterations.
            validate: ``False`` skips every check that reads values.

        Returns:
            A solver, which is called like any other.
        """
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

    def choose(
        self, y: Array, H: Dictionary, noise_var: Scalars | None = None, **known: Array | None
    ) -> dict[str, Tensor]:
        """The ``tau`` and ``a0`` that this solver uses for each problem of a call like this.

        ``DoLSBL(**choice)`` then gives the same result without choosing again.

        Args:
            y: (..., M, L) or (M,), as in a call.
            H: (..., M, N), of any kind that a call takes.
            noise_var: a number or (...), if it is known.
            **known: ``mask``, ``noise_cov`` and ``covariates``, as in a call.

        Returns:
            A dictionary with ``tau`` and ``a0``, each (...).
        """
        given = Given(y, H, noise_var, **known).by_position()
        batch = self._batch(given)

        def lengths(part: parts.Part) -> Tensor:
            return self._lengths(part.batch, self._candidates(part.batch))

        if isinstance(self.tau, str):
            tried = self._candidates(batch)
            with precision.no_autocast(batch.y.device), precision.exact_products():
                found = parts.each(batch, given, lengths).view(batch.size, -1)
            options = tuning.shortest(tried, found, jointly=self.pool)
        else:
            options = self._options(batch)
        return {name: a.reshape(batch.problems) for name, a in options._asdict().items()}

    def extra_repr(self) -> str:
        return f"tau={self.tau!r}, max_iter={self.max_iter}, tol={self.tol}"

    def _matrix_for(self) -> str | None:
        if isinstance(self.tau, str):
            return 'tau="auto"'
        return "wideband=True" if self.wideband else None if self.b0 is None else "a numeric b0"

    def _options(self, batch: Batch) -> Options:
        """Each problem's (tau, a0) as the caller set them, or the defaults."""
        N = batch.H.shape[-1]
        checks.cells(self.grid, N)
        if isinstance(self._differences, Edges) and len(self._differences.degrees) > N:
            last = len(self._differences.degrees) - 1
            raise ValueError(f"edges names row {last}, but H has {N} columns, counted from 0")
        tau = self._defaults[0] if isinstance(self.tau, str) else self.tau
        a0 = self._defaults[1] if self.a0 is None else self.a0
        if isinstance(tau, float) and isinstance(a0, float):
            like = batch.y.real
            return Options(*(like.new_full((), a).expand(batch.size) for a in (tau, a0)))
        options = Options(
            batch.scalars("tau", tau, batch.problems).reshape(-1),
            batch.scalars("a0", a0, batch.problems).reshape(-1),
        )
        if batch.validate:
            for name, value, least in ("tau", tau, 0), ("a0", a0, -1):
                if isinstance(value, Tensor):
                    checks.at_least(name, value, least)
        return options

    def _run(self, given: Given, wanted: Any) -> Outcome:
        if given.plain or not (self.pool and isinstance(self.tau, str)):
            return super()._run(given, wanted)
        # The batch may be solved in parts, and they all need the one choice.
        chosen = copy.copy(self)
        with progress.part(0, tuning.SHARE_OF_TIME):
            vars(chosen).update(self.choose(**given._asdict()))
        with progress.part(tuning.SHARE_OF_TIME, 1):
            return chosen._run(given, wanted)

    def _answer(self, batch: Batch, wanted: Any) -> Solved:
        if not isinstance(self.tau, str):
            return super()._answer(batch, wanted)
        tried = self._candidates(batch)
        options = tuning.shortest(tried, self._lengths(batch, tried), jointly=self.pool)
        with progress.part(tuning.SHARE_OF_TIME, 1):
            return solve(batch, self._plan(batch, options))

    def _candidates(self, batch: Batch) -> Options:
        given = self._options(batch)
        return tuning.candidates(given, self._differences, keep_a0=self.a0 is not None)

    def _lengths(self, batch: Batch, tried: Options) -> Tensor:
        """The description length that each candidate gives after a brief trial, like ``tried``."""
        steps, count = min(self.max_iter, TRIAL_ITERATIONS), tried.tau.shape[1]

        def lengths(chunk: Chunk, each: Problem, native: Kernel | None) -> Tensor:
            if native is not None:
                return cast(Tensor, native.run(each))
            options = records.mapped(torch.flatten, each.options)
            index = torch.arange(options.tau.shape[0], device=options.tau.device) // count
            problem = self._reduce(compress(joined(each)).take(index)._replace(options=options))
            state, _ = self._iterate(problem, steps)
            found = tuning.length(problem.model, state, self._differences.over(state.z))
            return found.view(-1, count).repeat_interleave(batch.bands, 0)

        plan = self._plan(batch, tried)
        program = plan.program and plan.program._replace(max_iter=steps)
        with torch.no_grad(), progress.part(0, tuning.SHARE_OF_TIME):
            solved = solve(batch, plan._replace(program=program, finish=lengths, trials=count))
        found: Tensor = solved.outcome
        return found.view(-1, batch.bands, count)[:, 0]

    def _program(self, options: Options) -> Program | None:
        return kernel.program(self._differences, self.rho, self.b0, self.max_iter, self.tol)

    def _reduce(self, problem: Problem) -> Problem:
        options: Options = problem.options
        return compress(problem)._replace(constants=ramp(options.tau, options.a0, self.rho))

    def _start(self, problem: Problem) -> State:
        return start(problem, self._differences.over(problem.x_scale))

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        scalars = setting(
            problem.constants[:, min(k, SCHEDULE_LENGTH - 1)], problem, posterior.lam, self.b0
        )
        D = self._differences.over(state.z)
        # A numeric b0 asks for the paper's cost as it stands.
        if self.b0 is None and not problem.noise_known:
            state = guards.guarded_step(k, problem, state, posterior, scalars, D)
        else:
            state = fast_step(state, posterior, scalars, D, problem.model.snapshots)
        return state._replace(lam=problem.noise(state.lam))

    def _change(self, old: State, new: State, posterior: Posterior) -> Tensor:
        return movement(new.z - old.z, new.lam - old.lam, posterior)

    def _conclude(self, problem: Problem, state: State) -> Estimate:
        estimate, posterior = gaussian(problem.model, state.prior)
        # At tol=0 the caller has chosen where to stop, and many frequencies determine many rows.
        if self.tol == 0 or problem.lam.shape[-1] > 1:
            return estimate
        return guards.judged(estimate, posterior, problem.model, problem.noise_known)

"""The solver that averages over the variances."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from .._engine.inputs import checks, parts
from .._engine.inputs.batch import Batch
from .._engine.inputs.checks import Array, Dictionary, Scalars
from .._engine.inputs.known import Given
from .._engine.inputs.parts import Part
from .._engine.loop import Termination
from .._engine.outcome import Estimate, Outcome, status_of
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Needs, Problem
from .._engine.routing import native
from .._engine.routing.native import Kernel
from .._engine.routing.plan import Solved
from .._engine.runtime import progress
from .._engine.solve import solve
from .._engine.solver import GRADIENTS, Solver
from .._linalg.tensors import row_norm
from .._native import library
from .._native.call import Program
from .._native.library import Library
from .._posterior.gaussian import Posterior
from .._posterior.survey import survey
from . import constants as c
from . import kernel, verdict
from .advice import ADVICE
from .ep import diagnostics, snapshots
from .ep.answer import steadier, turned_back
from .ep.lines import Lines
from .ep.options import Constants, Options
from .ep.step import State, start, step
from .explanation import Explanation
from .found import Details, Found
from .gibbs import Sampler
from .nonnegative import projected
from .notes import Notes
from .review.second_pass import SecondPass
from .sensors import for_all_rows, for_the_caller, padded

_FIRST_PASS = 0.5
"""Its share of the progress."""


class BayesDoLSBL(Solver[State]):
    """Block-sparse recovery with error bars and nothing to tune.

    It averages over the rows' variances under a prior on the differences of their logarithms. From
    each problem it learns how long the blocks are, how alike neighbouring rows and the snapshots
    are, which sensors are bad, and how far H is from exact.

    Args:
        method: ``"ep"`` is expectation propagation, which gives one answer on every device.
            ``"gibbs"`` goes on from there and samples the supports. ``"auto"`` samples each problem
            whose columns are nearly parallel, if the call runs in the kernel.
        constraint: ``"real"`` or ``"nonnegative"``, if X is known to be. Either gives a real x.
        max_iter: a problem that has not converged by then raises a ``ConvergenceWarning``.
        tol: a problem stops once an iteration moves x by less than this share of its error bar.
            0 runs exactly ``max_iter`` iterations.
        grid: ``(rows, cols)`` if X's rows are the cells of an image, in row-major order.
        backend: ``"native"`` for the C++ kernel, ``"torch"``, or ``"auto"`` for the faster.
        validate: ``False`` skips every check that reads values.
        gradient: ``"unrolled"`` differentiates the iterations. ``"implicit"`` solves with no graph
            and differentiates x alone, with the variances held fixed, which is far cheaper.

    Example:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> H, x = torch.randn(30, 80), torch.zeros(80, 4)
        >>> x[20:25] = torch.randn(5, 4)
        >>> y = H @ x + 0.05 * torch.randn(30, 4)
        >>> y[7] += 5 * torch.randn(4)
        >>> found = BayesDoLSBL().explain(y, H)
        >>> found.result.support.nonzero()[:, 0].tolist()
        [20, 21, 22, 23, 24]
        >>> int(found.sensor_noise.argmax())
        7
    """

    _needs = Needs(pools_its_prior=True, white_noise=False)
    _accurate = True
    method = "auto"
    constraint: str | None = None
    _advice = ADVICE
    _warm_up = c.WARM_UP

    def __init__(
        self,
        *,
        method: Literal["auto", "ep", "gibbs"] = "auto",
        constraint: Literal["real", "nonnegative"] | None = None,
        max_iter: int = 200,
        tol: float = 0.03,
        grid: Sequence[int] | None = None,
        backend: Literal["auto", "native", "torch"] = "auto",
        validate: bool = True,
        gradient: Literal["unrolled", "implicit"] = "unrolled",
    ) -> None:
        super().__init__(max_iter, tol, validate, backend)
        self.gradient = checks.choice("gradient", gradient, GRADIENTS)
        self.method = checks.choice("method", method, ("auto", "ep", "gibbs"))
        if constraint is not None:
            self.constraint = checks.choice("constraint", constraint, ("real", "nonnegative"))
        self.grid = None if grid is None else checks.grid(grid)

    def explain(
        self,
        y: Array,
        H: Dictionary,
        noise_var: Scalars | None = None,
        *,
        mask: Array | None = None,
        noise_cov: Array | None = None,
        covariates: Array | None = None,
    ) -> Explanation:
        """Solve, and also say which rows may be active and how noisy each sensor is."""
        notes = Notes()
        outcome = self._call(Given(y, H, noise_var, mask, noise_cov, covariates), notes)
        return Explanation._of(outcome, notes, nonnegative=self.constraint == "nonnegative")

    def extra_repr(self) -> str:
        names = "method", "constraint", "max_iter", "tol", "grid"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _solve(self, part: Part, wanted: Notes | None) -> Solved:
        """Apply the constraint, and give the details for the caller's own sensors."""
        stacks = self.constraint is not None and part.batch.y.is_complex()
        batch = parts.stacked(part.batch) if stacks else part.batch
        solved = super()._solve(Part(batch), wanted)
        outcome: Outcome = solved.outcome
        checked = self.tol > 0 and not batch.y.is_meta
        nonnegative = self.constraint == "nonnegative"
        clean = solved.clean and not nonnegative
        if nonnegative:
            outcome = projected(batch, Found.of(outcome), may_read=checked).outcome()
        if checked and not clean:
            outcome = verdict.judged(batch, Found.of(outcome), nonnegative=nonnegative).outcome()
        transformed = stacks or part.original is not None
        if wanted is not None:
            wanted.add(batch, solved, transformed=transformed)
        if transformed:
            outcome = for_the_caller(outcome, part.original, stacks, wanted is not None)
        return Solved(outcome, clean)

    def _answer(self, batch: Batch, wanted: Notes | None) -> Solved:
        """EP, and then the second pass unless the kernel has seen that none is needed."""
        options = self._options(batch)
        sampler = self._sampler(batch, wanted is not None) if self.method == "gibbs" else None
        with progress.part(0, _FIRST_PASS, finishes=False):
            solved = solve(batch, self._plan(batch, options))
        needless = solved.clean and sampler is None and not options.nonnegative
        if not needless and self.tol > 0 and batch.operator is None and not batch.y.is_meta:
            sampler = sampler or self._sampler(batch, wanted is not None)
            second = SecondPass(self._plan, options, sampler, {})
            with progress.part(_FIRST_PASS, 1):
                solved = second.over(batch, solved)
            if wanted is not None:
                wanted.add_chains(batch, second.chains)
        return solved._replace(outcome=for_all_rows(solved.outcome, solved.reduced))

    def _options(self, batch: Batch) -> Options:
        checks.cells(self.grid, batch.H.shape[-1])
        return Options(self.grid, self.constraint == "nonnegative")

    def _matrix_for(self) -> None:
        return None

    def _footprint(self, batch: Batch) -> int:
        (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
        return (15 * c.LEVELS // (1 + batch.y.is_complex()) + 12 * min(L, M)) * N

    def _program(self, options: Options) -> Program | None:
        return kernel.propagation(options, self.max_iter, self.tol)

    def _sampler(self, batch: Batch, keeps_draws: bool) -> Sampler | None:
        """The sampler, if this call may use it."""
        if self.method == "ep":
            return None
        obstacle = native.obstacle(batch)
        if self.tol == 0:
            obstacle = "it runs until its chains agree, and so needs tol > 0"
        elif self.backend == "torch":
            obstacle = 'the sampler is in the native kernel alone, and backend is "torch"'
        found = library.load() if obstacle is None else library.Missing(obstacle, False)
        if isinstance(found, Library):
            program = kernel.sampler(
                self.grid, self.max_iter, self.tol, keeps_draws, self.method == "gibbs"
            )
            return Sampler(found, program, self.method == "gibbs")
        if self.method == "gibbs":
            raise RuntimeError(f'method="gibbs" cannot run: {found.reason}. Use method="auto"')
        return None

    def _pooling_faults(self, batch: Batch, outcome: Outcome, room: int) -> dict[str, Tensor]:
        """Where many sensors are bad, each one's leverage counts, which the dense posterior has."""
        faults = super()._pooling_faults(batch, outcome, room)
        if batch.operator is None:
            bad = diagnostics.bad_sensors(outcome.details.diagnostics)
            faults["too many sensors are bad to pool"] = bad
        return faults

    def _variances(self, batch: Batch, outcome: Outcome) -> tuple[Tensor, Tensor]:
        """The kernel and the sampler leave no sites, so they are rebuilt from the answer."""
        found, H = Found.of(outcome), batch.operator
        with torch.no_grad():
            norms = row_norm(batch.H.mT) if H is None else survey(H, batch.y).scale
            return found.site_variances(norms), found.sensor_noise

    def _finish(self, chunk: Chunk, each: Problem, runner: Kernel | None) -> Outcome:
        outcome, M = super()._finish(chunk, each, runner), chunk.y.shape[1]
        lam = (outcome.details.sensor_noise * each.y_scale * each.y_scale).expand(-1, M)
        outcome = outcome._replace(details=outcome.details._replace(sensor_noise=lam))
        return outcome if chunk.origin is None else padded(outcome, chunk.origin.shape[1])

    def _reduce(self, problem: Problem) -> Problem:
        """The snapshots stay as they are until ``_iterate`` turns them."""
        return problem

    def _iterate(self, problem: Problem, max_iter: int) -> tuple[State, Termination]:
        """Run on the snapshots' principal directions, and turn the answer back."""
        model, P = problem.model, None
        if model.snapshots > 1:
            may_read = self.tol > 0 or self.validate or torch.compiler.is_exporting()
            P = snapshots.principal(model.Yh, may_read=may_read)
            problem = problem._replace(model=model.observing(P.mH @ model.Yh, model.snapshots))
        seen = (model.column_energy > 0).expand_as(problem.x_scale).to(problem.lam.dtype)
        equal = seen[:, :0]
        if problem.options.nonnegative:
            equal = torch.ones_like(problem.lam) if P is None else P.sum(1) / model.snapshots**0.5
        problem = problem._replace(constants=Constants(seen, equal))
        state, termination = super()._iterate(problem, max_iter)
        found = steadier(state.answer)
        if P is not None:
            found = turned_back(found, P, state.snapshots, state.noise.level, model.shape[0])
        return state._replace(answer=state.answer._replace(iterate=found)), termination

    def _start(self, problem: Problem) -> State:
        return start(problem, Lines.of(problem.model.shape[1], problem.options.grid))

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        return step(
            k, problem, state, posterior, Lines.of(problem.model.shape[1], problem.options.grid)
        )

    def _change(self, old: State, new: State, posterior: Posterior) -> Tensor:
        return new.answer.changes.amin(-1)

    def _conclude(self, problem: Problem, state: State) -> Estimate:
        x, rows = state.answer.iterate
        variance, power, p_active = rows.unbind(1)
        model, seen = problem.model, problem.model.column_energy > 0
        return Estimate(
            xt=x,
            x_var=variance,
            gamma=power,
            lam=state.noise.level,
            support=p_active > 0.5,
            status=status_of(state.last),
            details=Details.of(
                p_active.clamp(0, 1),
                state.noise.level * state.noise.ratio,
                diagnostics.measure(state.last, seen, state.noise, state.answer, model.shape[0]),
                state.noise.kappa[:, 0],
                state.noise.of_gains[:, 0],
            ),
        )

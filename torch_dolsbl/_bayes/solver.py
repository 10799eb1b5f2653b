"""The solver that averages over the variances."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._engine import checks, memo, native, progress
from .._engine.batch import Batch
from .._engine.checks import Array, Dictionary, Scalars
from .._engine.chunks import Chunk
from .._engine.estimate import Estimate, restore, status_of
from .._engine.known import Given
from .._engine.loop import Termination
from .._engine.native import Kernel
from .._engine.parts import Part
from .._engine.problem import Needs, Problem
from .._engine.solve import Plan, solve
from .._engine.solver import GRADIENTS, Solver
from .._linalg.tensors import row_norm
from .._native import library
from .._native.call import Program
from .._native.library import Library
from .._posterior.gaussian import Posterior
from .._posterior.survey import survey
from . import constants as c
from . import diagnostics, gibbs, kernel, review, sites, snapshots
from .advice import ADVICE
from .answer import steadier
from .explanation import Explanation, note_problems
from .found import Found
from .lines import Lines
from .step import State, start, step


class BayesDoLSBL(Solver[State]):
    """Block-sparse recovery with error bars and nothing to tune.

    It averages over the rows' variances under a prior on the differences of their logarithms. From
    each problem it learns how long the blocks are, how alike neighbouring rows and the snapshots
    are, and which sensors are bad.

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
        outcome = self._call(Given(y, H, noise_var, mask, noise_cov, covariates), explained=True)
        return Explanation._of(outcome, nonnegative=self._nonnegative)

    def extra_repr(self) -> str:
        names = "method", "constraint", "max_iter", "tol", "grid"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    @property
    def _nonnegative(self) -> bool:
        return self.constraint == "nonnegative"

    def _solve(self, batch: Batch, explained: bool) -> tuple[list[Tensor], bool, dict[int, Any]]:
        fields, calm, notes = super()._solve(batch, explained)
        if self._nonnegative:
            return Found.of(fields).nonnegative().fields(), False, notes
        return fields, calm, notes

    def _for_the_caller(
        self, part: Part, fields: list[Tensor], notes: dict[int, Any] | None
    ) -> list[Tensor]:
        """The covariates' coefficients follow the other details."""
        found, original, extra = Found.of(fields), part.original, []
        if notes is not None:
            note_problems(part.batch, found.sensor_noise, notes)
        lam = found.sensor_noise.unflatten(-1, (1 + part.stacked, -1)).mean(-2)
        if original is not None:
            lam, excess = original.sensor_noise(lam, found.noise_var)
            if notes is not None and original.known.covariates is not None:
                extra.append(original.coefficients(found.x, excess))
        return [*found._replace(sensor_noise=lam).fields(), *extra]

    def _options(self, batch: Batch) -> Tensor:
        checks.cells(self.grid, batch.H.shape[-1])
        return pad(batch.y.real.new_ones(batch.size, 1), (0, 1))

    def _matrix_for(self) -> None:
        return None

    def _footprint(self, batch: Batch) -> int:
        (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
        return (15 * c.LEVELS // (1 + batch.y.is_complex()) + 12 * min(L, M)) * N

    def _program(self, batch: Batch) -> Program | None:
        return kernel.propagation(self.grid, self.max_iter, self.tol, self._nonnegative)

    def _sampler(self, batch: Batch) -> Library | None:
        """The kernel, if this call may sample."""
        if self.method == "ep":
            return None
        obstacle = native.obstacle(batch)
        if self.tol == 0:
            obstacle = "it runs until its chains agree, and so needs tol > 0"
        elif self.backend == "torch":
            obstacle = 'the sampler is in the native kernel alone, and backend is "torch"'
        found = library.load() if obstacle is None else library.Missing(obstacle, False)
        if isinstance(found, Library):
            return found
        if self.method == "gibbs":
            raise RuntimeError(f'method="gibbs" cannot run: {found.reason}. Use method="auto"')
        return None

    def _plan(self, batch: Batch, explained: bool) -> Plan:
        draws: dict[int, dict[str, Tensor]] = {}

        def revise(chunk: Chunk, fields: list[Tensor]) -> list[Tensor]:
            found = Found.of(fields)
            if self.tol > 0 and batch.operator is None and not batch.y.is_meta:
                found = self._revise(
                    chunk, found, self._sampler(batch), draws if explained else None
                )
                if self._nonnegative:
                    with progress.part(1, 1):
                        found = review.of_the_sign(chunk, found, self._rerun)
            return found._replace(sensor_noise=_for_all_sensors(chunk, found)).fields()

        def needs_exact(fields: list[Tensor]) -> Tensor:
            """Where many sensors are bad, each one's own leverage counts. It needs a matrix."""
            return diagnostics.bad_sensors(Found.of(fields).signs) & (batch.operator is None)

        forced = self.method == "gibbs" and self._sampler(batch) is not None
        forced = forced or (self._nonnegative and self.tol > 0)
        options, program = self._options(batch), self._program(batch)
        return Plan(options, program, self._finish, revise, forced, draws, needs_exact)

    def _variances(self, batch: Batch, fields: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The kernel and the sampler leave no sites, so they are rebuilt from the answer."""
        found, H = Found.of(fields), batch.operator
        with torch.no_grad():
            norms = row_norm(batch.H.mT) if H is None else survey(H, batch.y).scale
            return sites.rebuilt(found, norms), found.sensor_noise

    def _revise(
        self,
        chunk: Chunk,
        found: Found,
        sampler: Library | None,
        draws: dict[int, dict[str, Tensor]] | None,
    ) -> Found:
        """A second look at doubtful answers, and then the sampler for those that it suits."""

        def chosen(found: Found) -> Tensor:
            if sampler is None or self.method == "gibbs":
                return torch.full_like(found.converged, sampler is not None)
            return gibbs.pays(found, *chunk.H.shape[-2:])

        with progress.part(0, 0):
            found = review.of_the_model(chunk, found, self._rerun, chosen(found))
            # A smooth spectrum has wide error bars from its columns, and not from its noise.
            smooth = diagnostics.parallel(found.signs) & self._nonnegative
            found = review.of_the_noise(chunk, found, self._rerun, ~(chosen(found) | smooth))
        index = (chosen(found) & gibbs.possible(found, self.method == "gibbs")).nonzero()[:, 0]
        if sampler is None or not len(index):
            return found
        program = kernel.sampler(self.grid, self.max_iter, self.tol, draws is not None)
        some, start = chunk.take(index).promoted(torch.float64), found.take(index).in_double()
        sampled, kept = gibbs.sample(
            some,
            start,
            sampler,
            program,
            insists=self.method == "gibbs",
            nonnegative=self._nonnegative,
        )
        if draws is not None:
            places = chunk.places()[index].tolist()
            draws |= {places[b]: states for b, states in kept.items()}
        return found.put(index, sampled)

    def _rerun(
        self,
        chunk: Chunk,
        *,
        bad_sensors: bool = True,
        noise: float = 0.0,
        either_sign: bool = False,
    ) -> Found:
        """EP alone, on problems that have passed the door."""
        noise_var = None if chunk.noise_var is None else chunk.noise_var[:, 0]
        batch, alone = Batch(chunk.y, chunk.H, noise_var, validate=False), copy.copy(self)
        alone.backend = "torch" if self.backend == "torch" else "auto"
        alone.constraint = None if either_sign else self.constraint
        if self.grid is not None and math.prod(self.grid) != chunk.H.shape[-1]:
            alone.grid = None
        options = batch.y.real.new_tensor([bad_sensors, noise]).expand(batch.size, 2)
        plan = Plan(options, alone._program(batch), alone._finish)
        with memo.kept_in(None):  # this H is not the caller's
            return Found.of(solve(alone, batch, plan)[0])

    def _finish(self, chunk: Chunk, each: Problem, runner: Kernel | None) -> list[Tensor]:
        estimate, termination = self._estimate(each, runner)
        p_active, lam, signs = estimate.details
        sensors = (lam * each.y_scale * each.y_scale).expand(-1, chunk.y.shape[1])
        return [*restore(chunk, each, estimate, termination), p_active, sensors, signs]

    def _reduce(self, problem: Problem) -> Problem:
        """After the options comes a 1 for each column that is not zero."""
        seen = (problem.model.column_energy > 0).expand_as(problem.x_scale)
        return problem._replace(options=torch.cat([problem.options, seen], -1))

    def _iterate(self, problem: Problem, max_iter: int) -> tuple[State, Termination]:
        """Run on the snapshots' principal directions, and turn the answer back.

        For a non-negative X, the options end with the direction of equal snapshots among those.
        """
        model, P = problem.model, None
        if model.snapshots > 1:
            may_read = self.tol > 0 or self.validate or torch.compiler.is_exporting()
            P = snapshots.principal(model.Yh, may_read=may_read)
            problem = problem._replace(model=model.observing(P.mH @ model.Yh, model.snapshots))
        if self._nonnegative:
            along = torch.ones_like(problem.lam) if P is None else P.sum(1) / model.snapshots**0.5
            problem = problem._replace(options=torch.cat([problem.options, along], -1))
        state, termination = super()._iterate(problem, max_iter)
        found = steadier(state.answer)
        if P is not None:
            found = found._replace(x=(P * state.snapshots.gain.unsqueeze(-2)).conj() @ found.x)
        return state._replace(answer=state.answer._replace(iterate=found)), termination

    def _start(self, problem: Problem) -> State:
        return start(problem, Lines.of(problem.model.shape[1], self.grid))

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        return step(k, problem, state, posterior, Lines.of(problem.model.shape[1], self.grid))

    def _change(self, old: State, new: State, posterior: Posterior) -> Tensor:
        return new.answer.changes.amin(-1)

    def _conclude(self, problem: Problem, state: State) -> Estimate:
        x, rows = state.answer.iterate
        variance, power, p_active = rows.unbind(1)
        model, seen = problem.model, problem.model.column_energy > 0
        return Estimate(
            xt=x,
            x_var=variance * state.snapshots.error,
            gamma=power,
            lam=state.noise.level,
            excess=p_active - 0.5,
            status=status_of(state.last),
            details=(
                p_active.clamp(0, 1),
                state.noise.lam / state.snapshots.noise,
                diagnostics.measure(state.last, seen, state.noise, state.answer, model.shape[0]),
            ),
        )


def _for_all_sensors(chunk: Chunk, found: Found) -> Tensor:
    """``sensor_noise`` with the rows that were dropped."""
    if chunk.origin is None:
        return found.sensor_noise
    both = torch.cat([found.noise_var.unsqueeze(-1), found.sensor_noise], -1)
    return both.gather(1, chunk.origin + 1)

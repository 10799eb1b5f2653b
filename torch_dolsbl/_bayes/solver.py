"""The solver that averages over the variances."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Final, Literal

import torch
from torch import Tensor

from .._engine import records
from .._engine.inputs import checks, labels, parts
from .._engine.inputs.batch import Batch
from .._engine.inputs.checks import Array, Dictionary, Scalars
from .._engine.inputs.known import Given
from .._engine.inputs.parts import Part
from .._engine.loop import Termination
from .._engine.outcome import Estimate, Outcome, status_of
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Problem
from .._engine.result import Result
from .._engine.routing import native
from .._engine.routing.native import Kernel
from .._engine.routing.plan import Solved
from .._engine.runtime import memo, progress
from .._engine.solve import solve
from .._engine.solver import GRADIENTS, Solver
from .._linalg.tensors import row_energy, row_norm
from .._native import library
from .._native.call import Program
from .._native.library import Library
from .._posterior.gaussian import Posterior
from .._posterior.matrix_free import MatrixFree
from .._posterior.pooled import Pooled
from .._posterior.survey import survey
from . import constants as c
from . import evidence, kernel, verdict
from .advice import ADVICE
from .ep import diagnostics, hints, snapshots
from .ep.answer import steadier, turned_back
from .ep.lines import Lines
from .ep.options import NEEDS, Constants, Options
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
_EVIDENCE: Final = "evidence"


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
            0 runs exactly ``max_iter`` iterations, with no second look and no sampling.
        grid: ``(rows, cols)`` if X's rows are the cells of an image, in row-major order.
        backend: ``"native"`` for the C++ kernel, ``"torch"``, or ``"auto"`` for the faster.
        validate: ``False`` skips every check that reads values.
        gradient: ``"unrolled"`` differentiates the iterations. ``"implicit"`` solves with no graph
            and differentiates x alone, with the variances held fixed, which is far cheaper.
        groups: (N,) whole numbers. Rows with the same label are active together, wherever they lie.
        wideband: the last batch axis holds frequencies, each with its own H, which share a support.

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

    _needs = NEEDS
    _accurate = True
    method = "auto"
    constraint: str | None = None
    _labels: tuple[Tensor, Tensor] | None = None
    """The fields of a ``Groups``."""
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
        groups: Array | Sequence[int] | None = None,
        wideband: bool = False,
    ) -> None:
        super().__init__(max_iter, tol, validate, backend)
        self.gradient = checks.choice("gradient", gradient, GRADIENTS)
        self.method = checks.choice("method", method, ("auto", "ep", "gibbs"))
        if constraint is not None:
            self.constraint = checks.choice("constraint", constraint, ("real", "nonnegative"))
        self.grid = None if grid is None else checks.grid(grid)
        self.groups = groups
        self.wideband = checks.flag("wideband", wideband)

    @property
    def groups(self) -> Tensor | None:
        """Each row's group, numbered from 0."""
        return None if self._labels is None else self._labels[0]

    @groups.setter
    def groups(self, given: Array | Sequence[int] | None) -> None:
        found = None if given is None else hints.Groups.of(given)
        self._column_labels = labels.of(given, 0)
        self._labels = None if found is None else (found.index, found.sizes)

    def forward(
        self,
        y: Array,
        H: Dictionary,
        noise_var: Scalars | None = None,
        *,
        mask: Array | None = None,
        noise_cov: Array | None = None,
        covariates: Array | None = None,
        p_prior: Array | None = None,
    ) -> Result:
        """Recover X from Y = HX + W.

        Args:
            y: measurements, (..., M, L) with a snapshot in each column, or (M,).
            H: dictionary, (M, N) or (..., M, N), a sparse matrix, a ``Kronecker`` or an operator.
            noise_var: the noise variance if it is known, a number or (...).
            mask: (..., M), true where y was measured.
            noise_cov: the noise's covariance up to a factor, (..., M, M), or its diagonal.
            covariates: (..., M, P), columns that are always in the model and never shrunk.
            p_prior: (..., N), each row's probability of being active before y is seen. 0 excludes
                a row and 1 keeps it. Of the others it counts how they differ, since the share of
                active rows is learned from y.

        Returns:
            A ``Result``, whose ``x`` is (..., N, L), or (N,) if y was a vector.
        """
        return self._call(Given(y, H, noise_var, mask, noise_cov, covariates, p_prior)).result

    def explain(
        self,
        y: Array,
        H: Dictionary,
        noise_var: Scalars | None = None,
        *,
        mask: Array | None = None,
        noise_cov: Array | None = None,
        covariates: Array | None = None,
        p_prior: Array | None = None,
    ) -> Explanation:
        """Solve, and also say which rows may be active and how noisy each sensor is.

        Args:
            y: (..., M, L) or (M,), as in a call.
            H: (..., M, N), of any kind that a call takes.
            noise_var: a number or (...), if it is known.
            mask: (..., M), true where y was measured.
            noise_cov: (..., M, M), or its diagonal.
            covariates: (..., M, P).
            p_prior: (..., N).

        Returns:
            An ``Explanation``, which holds the ``Result``.
        """
        notes = Notes()
        outcome = self._call(Given(y, H, noise_var, mask, noise_cov, covariates, p_prior), notes)
        return Explanation._of(outcome, notes, nonnegative=self.constraint == "nonnegative")

    def log_evidence(
        self,
        y: Array,
        H: Dictionary,
        noise_var: Scalars | None = None,
        *,
        mask: Array | None = None,
        noise_cov: Array | None = None,
        covariates: Array | None = None,
        p_prior: Array | None = None,
    ) -> Tensor:
        """Solve, and estimate log p(Y | H) in nats.

        It is for comparing or learning H and the noise, and has gradients for them.

        Args:
            y: (..., M, L) or (M,), as in a call.
            H: (..., M, N), of any kind that a call takes.
            noise_var: a number or (...), if it is known.
            mask: (..., M), true where y was measured.
            noise_cov: (..., M, M), or its diagonal.
            covariates: (..., M, P).
            p_prior: (..., N).

        Returns:
            (...), with one entry for all the frequencies of a wideband problem.
        """
        given = Given(y, H, noise_var, mask, noise_cov, covariates, p_prior)
        found: Tensor = self._call(given, _EVIDENCE).details.log_evidence
        return found.sum(-1) if self.wideband else found

    def extra_repr(self) -> str:
        names = "method", "constraint", "max_iter", "tol", "grid"
        words = [f"{name}={getattr(self, name)!r}" for name in names]
        words += [] if self.groups is None else [f"{int(self.groups.max()) + 1} groups"]
        return ", ".join(words + ["wideband=True"] * self.wideband)

    def _solve(self, part: Part, wanted: Notes | Literal["evidence"] | None) -> Solved:
        """Apply the constraint, and give the details for the caller's own sensors."""
        stacks = self.constraint is not None and part.batch.y.is_complex()
        batch = parts.stacked(part.batch) if stacks else part.batch
        notes = wanted if isinstance(wanted, Notes) else None
        if wanted is _EVIDENCE:
            evidence.check_size(batch)
        with torch.no_grad() if wanted is _EVIDENCE else nullcontext():
            solved = self._checked(batch, notes)
        outcome: Outcome = solved.outcome
        if wanted is _EVIDENCE:
            found = evidence.of_the_answer(batch, Found.of(outcome), self._options(batch))
            found = found + parts.log_jacobian(part, stacked=stacks).to(found)
            outcome = outcome._replace(details=outcome.details._replace(log_evidence=found))
        if notes is not None:
            notes.add(part, solved, stacked=stacks)
        if stacks or part.original is not None:
            outcome = for_the_caller(outcome, part.original, stacks, notes is not None)
        return Solved(outcome, solved.clean)

    def _checked(self, batch: Batch, notes: Notes | None) -> Solved:
        """The answers, within the constraint and ``p_prior``, and with the verdict on each."""
        with memo.within_a_call() if self.tol > 0 else nullcontext():
            solved = super()._solve(Part(batch), notes)
        outcome: Outcome = solved.outcome
        checked = self.tol > 0 and not batch.y.is_meta
        nonnegative = self.constraint == "nonnegative"
        clean = solved.clean and not nonnegative
        if batch.p_prior is not None:
            told = hints.certain(batch.p_prior.view(*batch.problems, -1), self._groups(batch))
            told = tuple(a.unsqueeze(-2) for a in told) if self.wideband else told
            outcome = Found.of(outcome).as_told(*told).outcome()
        if nonnegative:
            outcome = projected(batch, Found.of(outcome), may_read=checked).outcome()
        if checked and not clean:
            outcome = verdict.judged(batch, Found.of(outcome), nonnegative=nonnegative).outcome()
        return solved._replace(outcome=outcome, clean=clean)

    def _answer(self, batch: Batch, wanted: Notes | None) -> Solved:
        """EP, and then the second pass unless the kernel has seen that none is needed."""
        options, keeps = self._options(batch), wanted is not None
        sampler = self._sampler(batch, options, keeps) if self.method == "gibbs" else None
        with progress.part(0, _FIRST_PASS, finishes=False):
            solved = solve(batch, self._plan(batch, options))
        needless = (solved.clean and sampler is None and not options.nonnegative) or batch.bands > 1
        if not needless and self.tol > 0 and batch.operator is None and not batch.y.is_meta:
            sampler = sampler or self._sampler(batch, options, keeps)
            second = SecondPass(self._plan, options, sampler, {})
            with progress.part(_FIRST_PASS, 1):
                solved = second.over(batch, solved)
            if wanted is not None:
                wanted.add_chains(batch, second.chains)
        return solved._replace(outcome=for_all_rows(solved.outcome, solved.reduced))

    def _groups(self, batch: Batch) -> hints.Groups | None:
        if self._labels is None:
            return None
        if (count := len(self._labels[0])) != (N := batch.H.shape[-1]):
            raise ValueError(f"groups must have a label for each of H's {N} columns, got {count}")
        if self.grid is not None:
            raise ValueError("groups say which rows go together, so they cannot have a grid too")
        return hints.Groups(*(a.to(batch.y.device) for a in self._labels))

    def _options(self, batch: Batch) -> Options:
        checks.cells(self.grid, batch.H.shape[-1])
        if self.groups is not None and self.backend == "native":
            raise RuntimeError('backend="native" cannot serve groups. Use backend="auto"')
        nonnegative, groups, odds = self.constraint == "nonnegative", self._groups(batch), None
        if (p := batch.p_prior) is not None:
            if groups and batch.validate and torch.logical_and(*hints.certain(p, groups)).any():
                raise ValueError("p_prior is 0 for one row of a group and 1 for another")
            odds = hints.log_odds_of(p, self.grid, groups).to(batch.y.real.dtype)
        first = Options(self.grid, nonnegative, self.max_iter, bold=not nonnegative)
        return first._replace(log_odds=odds, groups=groups)

    def _matrix_for(self) -> str | None:
        return "wideband=True" if self.wideband else None

    def _footprint(self, batch: Batch) -> int:
        (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
        return (15 * c.LEVELS // (1 + batch.y.is_complex()) + 12 * min(L, M)) * N

    def _program(self, options: Options) -> Program | None:
        return None if options.groups else kernel.propagation(options, self.tol)

    def _sampler(self, batch: Batch, options: Options, keeps_draws: bool) -> Sampler | None:
        """The sampler, if this call may use it."""
        if self.method == "ep":
            return None
        obstacle = native.obstacle(batch, records.tensors(options))
        if options.groups:
            obstacle = "the sampler knows no groups"
        elif self.tol == 0:
            obstacle = "it runs until its chains agree, and so needs tol > 0"
        elif self.backend == "torch":
            obstacle = 'the sampler is in the native kernel alone, and backend is "torch"'
        found = library.load() if obstacle is None else library.Missing(obstacle, False)
        if isinstance(found, Library):
            program = kernel.sampler(options, self.tol, keeps_draws)
            return Sampler(found, program, self.method == "gibbs")
        if self.method == "gibbs":
            raise RuntimeError(f'method="gibbs" cannot run: {found.reason}. Use method="auto"')
        return None

    def _pooling_faults(
        self, batch: Batch, chunk: Chunk, outcome: Outcome, room: int
    ) -> dict[str, Tensor]:
        """Pooling gives all good sensors one leverage. If they differ, the strong ones seem bad."""
        faults = super()._pooling_faults(batch, chunk, outcome, room)
        bad = diagnostics.bad_sensors(outcome.details.diagnostics)
        if batch.operator is None and bad.any():
            H = chunk.H.detach()
            energy = row_energy((H / row_norm(H.mT).unsqueeze(-2)).nan_to_num_(0.0))
            uneven = energy.std(-1) > c.UNEVEN_SENSORS * energy.mean(-1)
            faults["sensors are bad, and too uneven to pool"] = bad & uneven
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

    def _estimate(self, each: Problem, runner: Kernel | None) -> tuple[Estimate, Termination]:
        """Frequencies stay problems of their own, and the snapshots are not compressed."""
        if runner is not None:
            return runner.estimate(each)
        problem = each._replace(options=each.options.for_each(each.bands))
        state, termination = self._iterate(problem, self.max_iter)
        return self._conclude(problem, state), termination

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
        cautious = isinstance(model, Pooled) and model.H.A.shape != (1, 1)
        bold = problem.options.bold and not (cautious or isinstance(model, MatrixFree))
        problem = problem._replace(constants=Constants(seen, equal, cautious, bold))
        state, termination = super()._iterate(problem, problem.options.max_iter)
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
        """The frequencies of one problem stop together, and at once if one has failed."""
        change = new.answer.changes.amin(-1)
        if new.bands == 1:
            return change
        return hints.over_bands(change.where(posterior.failed == 0, torch.nan), new.bands)

    def _conclude(self, problem: Problem, state: State) -> Estimate:
        x, rows = state.answer.iterate
        variance, power, p_active = rows.unbind(1)
        p_active = hints.over_bands(p_active, problem.bands)
        model, seen = problem.model, problem.model.column_energy > 0
        signs = diagnostics.measure(state.last, seen, state.noise, state.answer, model.shape[0])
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
                signs._replace(error=hints.over_bands(signs.error, problem.bands)),
                state.noise.kappa[:, 0],
                state.noise.of_gains[:, 0],
            ),
        )

"""The module that every solver derives from: the door, and the hooks that a method may change."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._native.call import Program
from .._posterior.gaussian import Posterior, movement
from . import checks, devices, parts, precision
from .batch import Batch
from .checks import Array, Dictionary, Scalars
from .chunks import Chunk
from .estimate import Estimate, Outcome, Status, gaussian, restore
from .gradients import captured, differentiated
from .implicit import with_gradient
from .known import Given
from .loop import Iteration, S, Termination
from .native import Kernel
from .parts import Part
from .problem import Needs, Problem, compress, joined
from .report import ADVICE, Advice, report, warn
from .result import Result
from .solve import Plan, solve

BACKENDS = ("auto", "native", "torch")
GRADIENTS = ("unrolled", "implicit")
_STEPS = {"_reduce", "_start", "_step", "_change", "_advance", "_iterate", "_conclude"}


class Solver(nn.Module, Iteration[S]):
    """A subclass gives ``_start`` and ``_step``. Every other hook has a default."""

    _needs = Needs()
    _advice: ClassVar[Mapping[Status, Advice]] = ADVICE
    """How each warning goes on after "3 of 8 problems"."""
    wideband = False
    backend = "auto"
    gradient = "unrolled"
    constraint: str | None = None

    def __init__(self, max_iter: int, tol: float, validate: bool, backend: str = "auto") -> None:
        super().__init__()
        self.max_iter = checks.count("max_iter", max_iter)
        self.tol = checks.number("tol", tol)
        self.validate = checks.flag("validate", validate)
        self.backend = checks.choice("backend", backend, BACKENDS)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # The kernel would not run the steps that a subclass has changed.
        if "_program" not in vars(cls) and vars(cls).keys() & _STEPS:
            cls._program = Solver._program  # type: ignore[method-assign]

    def forward(
        self,
        y: Array,
        H: Dictionary,
        noise_var: Scalars | None = None,
        *,
        mask: Array | None = None,
        noise_cov: Array | None = None,
        covariates: Array | None = None,
    ) -> Result:
        """Recover X from Y = HX + W.

        Args:
            y: measurements, (..., M, L) with a snapshot in each column, or (M,). A NumPy masked
                array brings its own mask.
            H: dictionary, (M, N) or (..., M, N). Batch dimensions broadcast. Also a sparse matrix,
                a ``Kronecker``, an ``Operator``, or an operator of SciPy or PyLops.
            noise_var: the noise variance if it is known, a number or (...).
            mask: (..., M), true where y was measured. What stands elsewhere may be NaN.
            noise_cov: the noise's covariance up to the factor ``noise_var``, (..., M, M), or its
                diagonal, (..., M). It may be singular.
            covariates: (..., M, P), columns that are always in the model and never shrunk.
        """
        return self._call(Given(y, H, noise_var, mask, noise_cov, covariates)).result

    def _call(self, given: Given, explained: bool = False) -> Outcome:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():  # type: ignore[attr-defined]
            if self.tol > 0:
                raise RuntimeError(
                    f"tol={self.tol:g} stops by the values, which torch.export and torch.jit.trace "
                    "cannot follow: choose the number of iterations with max_iter, and pass tol=0"
                )
            if not given.plain:
                raise RuntimeError(
                    "mask, noise_cov and covariates decide by their values how many rows are left, "
                    "which torch.export and torch.jit.trace cannot follow: apply them to y and H"
                )
        elif torch.compiler.is_compiling() and (
            self.tol > 0 or self.validate or self.gradient == "implicit" or not given.plain
        ):
            # Each read of a value would break the graph, and the pieces are slower than the whole.
            return torch.compiler.disable(self._call)(given, explained)
        home = devices.home(given.y, given.H)
        if home is None or (detour := devices.detour(home)) is None:
            return self._run(given, explained)
        device, reason = detour
        warn(reason, UserWarning)
        given = Given(*(devices.moved(a, device, home) for a in given))
        found = devices.twin(self, device)._run(given, explained)
        result, details = ([a.to(home) for a in part] for part in (found.result, found.details))
        return found._replace(result=Result(*result), status=found.status.to(home), details=details)

    def _run(self, given: Given, explained: bool = False) -> Outcome:
        """Check, solve and report."""
        batch, notes, calm = self._batch(given), {}, True

        def work(part: Part) -> list[Tensor]:
            nonlocal calm
            fields, fine, own = self._solve(part.batch, explained)
            if part.original is not None or part.stacked:
                fields = self._for_the_caller(part, fields, own if explained else None)
            places, calm = part.batch.places, calm and fine
            notes.update(own if places is None else {int(places[b]): a for b, a in own.items()})
            return fields

        fields = parts.each(batch, given, work, real=self.constraint is not None)
        outcome = Outcome(Result(*fields[:7]), fields[7], fields[8:], batch, notes)
        if not (calm or batch.y.is_meta):
            report(outcome, self._advice, self.tol, self.max_iter)
        if batch.vector:
            return outcome._replace(result=outcome.result._replace(x=outcome.result.x.squeeze(-1)))
        return outcome

    def _solve(self, batch: Batch, explained: bool) -> tuple[list[Tensor], bool, dict[int, Any]]:
        """A plain batch's tensors, whether there is surely nothing to report, and the notes."""
        implicit = self.gradient == "implicit" and self._needs_gradient(batch)
        with torch.no_grad() if implicit else nullcontext():
            plan = self._plan(batch, explained)
            with self._share_of_progress():
                fields, calm = solve(self, batch, plan)
        if implicit:
            fields[0] = with_gradient(batch, fields[0], *self._variances(batch, fields))
        if implicit or not calm:
            precision.exact_backward(fields)
        return fields, calm, plan.notes or {}

    def _for_the_caller(
        self, part: Part, fields: list[Tensor], notes: dict[int, Any] | None
    ) -> list[Tensor]:
        """A part's tensors, with the details in the caller's terms. ``notes`` are to be kept."""
        return fields

    def _needs_gradient(self, batch: Batch) -> bool:
        """Whether an implicit gradient is wanted, where it can be given."""
        if captured():
            return False
        given = [batch.y, batch.H, batch.noise_var]
        with torch.no_grad():
            unfit = differentiated(given)
        if unfit or differentiated([], self):
            raise RuntimeError(
                'gradient="implicit" serves only backward passes to y, H and noise_var. For '
                'torch.func, forward mode or the solver\'s own options, use gradient="unrolled"'
            )
        return differentiated(given) or (batch.operator is not None and batch.operator.learns)

    def _variances(self, batch: Batch, fields: list[Tensor]) -> tuple[Tensor, Tensor]:
        """γ and λ of a Gaussian posterior that follows the data as the answer does."""
        return fields[2], fields[3].unsqueeze(-1)

    def _batch(self, given: Given) -> Batch:
        options = {"wideband": self.wideband, "validate": self.validate, "stops": self.tol > 0}
        return given.batch(**options, matrix_for=self._matrix_for())

    def _plan(self, batch: Batch, explained: bool) -> Plan:
        """``explained`` says whether the caller wants more than the ``Result``."""
        return Plan(self._options(batch), self._program(batch), self._finish)

    def _finish(self, chunk: Chunk, each: Problem, kernel: Kernel | None) -> list[Tensor]:
        """The tensors of an ``Outcome`` for a chunk's posed problems."""
        return restore(chunk, each, *self._estimate(each, kernel))

    def _estimate(self, each: Problem, kernel: Kernel | None) -> tuple[Estimate, Termination]:
        """One run of the loop, in the kernel or in torch."""
        if kernel is not None:
            return kernel.estimate(each)
        problem = joined(each)
        state, termination = self._iterate(self._reduce(problem), self.max_iter)
        return self._conclude(problem, state), termination

    def _options(self, batch: Batch) -> Tensor:
        """Check the batch against this solver, and give each problem's options: (size, any)."""
        return batch.y.real.new_empty(batch.size, 0)

    def _share_of_progress(self) -> AbstractContextManager[None]:
        """The part of a call's progress that is left after ``_options``."""
        return nullcontext()

    def _reduce(self, problem: Problem) -> Problem:
        """The problem as the loop runs it, with any constants that the steps read."""
        return compress(problem)

    def _change(self, old: S, new: S, posterior: Posterior) -> Tensor:
        before, after = old.prior, new.prior
        return movement((after.gamma / before.gamma).log(), after.lam - before.lam, posterior)

    def _conclude(self, problem: Problem, state: S) -> Estimate:
        """The answer to the whole problem, not the reduced one."""
        return gaussian(problem.model, state.prior)[0]

    def _footprint(self, batch: Batch) -> int:
        """Roughly how many numbers one problem needs while it runs, beyond its back end's."""
        return 0

    def _matrix_for(self) -> str | None:
        """What in this solver needs H as a matrix, or None if its products are enough."""
        return type(self).__name__

    def _program(self, batch: Batch) -> Program | None:
        """This solver as the native kernel knows it, if it does."""
        return None

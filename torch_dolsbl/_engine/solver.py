"""The module that every solver derives from: its checks, and the hooks that a method may change."""

from collections.abc import Mapping
from contextlib import nullcontext
from enum import IntEnum
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._native.call import Program
from .._posterior.gaussian import Posterior, movement
from .._posterior.products import Operator
from . import records
from .implicit_gradient import with_gradient
from .inputs import checks, parts
from .inputs.batch import Batch
from .inputs.checks import Array, Dictionary, Scalars
from .inputs.known import Given
from .inputs.labels import Labels
from .inputs.parts import Part
from .loop import Iteration, S, Termination
from .outcome import Estimate, Outcome, gaussian, restore
from .posing.chunks import Chunk
from .posing.pooled import crowded
from .posing.problem import Needs, Problem, compress, joined
from .report import ADVICE, Advice, report, warn
from .result import Result
from .routing.native import Kernel
from .routing.plan import Plan, Solved
from .runtime import devices, precision
from .runtime.gradients import captured, differentiated, vmapped
from .runtime.terminal import progress_bar
from .solve import solve

BACKENDS = ("auto", "native", "torch")
GRADIENTS = ("unrolled", "implicit")
_PATIENCE = 3.0
"""Seconds after which a call shows its progress in a terminal."""
_FEW_SNAPSHOTS = 4
_STEPS = {"_reduce", "_start", "_step", "_change", "_advance", "_iterate", "_conclude"}


class Solver(nn.Module, Iteration[S]):
    """A subclass gives ``_start`` and ``_step``. Every other hook has a default."""

    _needs = Needs()
    _advice: ClassVar[Mapping[IntEnum, Advice]] = ADVICE
    """How each warning goes on after "3 of 8 problems"."""
    _column_labels: Labels = None
    """Those of an option that has an entry for each column of H."""
    wideband = False
    backend = "auto"
    gradient = "unrolled"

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

        Returns:
            A ``Result``, whose ``x`` is (..., N, L), or (N,) if y was a vector.
        """
        return self._call(Given(y, H, noise_var, mask, noise_cov, covariates)).result

    def _call(self, given: Given, wanted: Any = None) -> Outcome:
        """Check, solve and report. ``wanted`` tells a method what to find beyond the ``Result``."""
        if torch.compiler.is_exporting() or torch.jit.is_tracing():  # type: ignore[attr-defined]
            if self.tol > 0:
                raise RuntimeError(
                    f"tol={self.tol:g} stops by the values, which torch.export and torch.jit.trace "
                    "cannot follow: choose the number of iterations with max_iter, and pass "
                    "tol=0, which also switches off any second look"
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
            return torch.compiler.disable(self._call)(given, wanted)
        if not captured():
            given = given.by_position(self._column_labels)
        home = devices.home(given.y, given.H)
        if home is None or (detour := devices.detour(home)) is None:
            return self._run(given, wanted)
        device, reason = detour
        warn(reason, UserWarning)
        given = Given(*(devices.moved(a, device, home) for a in given))
        return records.mapped(lambda a: a.to(home), devices.twin(self, device)._run(given, wanted))

    def _run(self, given: Given, wanted: Any) -> Outcome:
        """``_call`` on a device that can solve."""
        try:
            with precision.exact_convolutions(self._convolves(given)):
                return self._reported(given, wanted)
        except RuntimeError as error:
            if vmapped() and (self.tol or self.validate or not given.plain):
                raise RuntimeError(
                    "vmap cannot read values, so it needs a solver with tol=0 and validate=False, "
                    "and no mask, noise_cov or covariates. A solver also takes a batch as it is"
                ) from error
            raise

    def _convolves(self, given: Given) -> bool:
        """Whether a call may run convolutions, in a network or in the caller's operator."""
        return bool(self._modules) or isinstance(given.H, Operator)

    def _reported(self, given: Given, wanted: Any) -> Outcome:
        batch = self._batch(given)
        if batch.validate and batch.H.shape[-1] == 1 and batch.y.shape[-1] > _FEW_SNAPSHOTS:
            warn(
                f"H has one column and y has {batch.y.shape[-1]} snapshots. Are they swapped? The "
                "order is solver(y, H), and not scikit-learn's (X, y)",
                UserWarning,
            )
        outcome: Outcome
        bar = nullcontext() if captured() else progress_bar(_PATIENCE, f"{type(self).__name__} ")
        with precision.no_autocast(batch.y.device), precision.exact_products(), bar:
            if given.plain:
                solved = self._solve(Part(batch), wanted)
            else:
                outcome = parts.each(batch, given, lambda part: self._solve(part, wanted).outcome)
                solved = Solved(outcome, clean=False)
        outcome = solved.outcome
        if self._convolves(given):
            precision.exact_backward(records.tensors(outcome), convolutions=True)
        if not (solved.clean or batch.y.is_meta):
            report(batch, outcome, self._advice, self.tol, self.max_iter)
        return outcome.with_x(outcome.result.x.squeeze(-1)) if batch.vector else outcome

    def _solve(self, part: Part, wanted: Any) -> Solved:
        """A plain batch's answers, with the kind of gradient that was asked for."""
        batch = part.batch
        implicit = self.gradient == "implicit" and self._needs_gradient(batch)
        with torch.no_grad() if implicit else nullcontext():
            solved = self._answer(batch, wanted)
        outcome: Outcome = solved.outcome
        if implicit:
            x = with_gradient(batch, outcome.result.x, *self._variances(batch, outcome))
            solved = solved._replace(outcome=outcome.with_x(x))
        if implicit or not solved.clean:
            precision.exact_backward(records.tensors(solved.outcome))
        return solved

    def _answer(self, batch: Batch, wanted: Any) -> Solved:
        """Run the method. One that makes several passes over the batch makes them here."""
        return solve(batch, self._plan(batch, self._options(batch)))

    def _needs_gradient(self, batch: Batch) -> bool:
        """Whether an implicit gradient is wanted, where it can be given."""
        if captured():
            return False
        given = [batch.y, batch.H, batch.noise_var]
        with torch.no_grad():
            unfit = differentiated(given)
        if unfit or differentiated([batch.p_prior], self):
            raise RuntimeError(
                'gradient="implicit" serves only backward passes to y, H and noise_var. For '
                "torch.func, forward mode, p_prior or the solver's own options, use "
                'gradient="unrolled"'
            )
        return differentiated(given) or (batch.operator is not None and batch.operator.learns)

    def _variances(self, batch: Batch, outcome: Outcome) -> tuple[Tensor, Tensor]:
        """γ and λ of a Gaussian posterior that follows the data as the answer does."""
        return outcome.result.gamma, outcome.result.noise_var.unsqueeze(-1)

    def _batch(self, given: Given) -> Batch:
        options = {"wideband": self.wideband, "validate": self.validate, "stops": self.tol > 0}
        return given.batch(**options, matrix_for=self._matrix_for())

    def _plan(self, batch: Batch, options: Any) -> Plan:
        return Plan(
            self,
            self.backend,
            self._needs,
            options,
            self._program(options),
            self._finish,
            self._pooling_faults,
            self._footprint(batch),
        )

    def _pooling_faults(
        self, batch: Batch, chunk: Chunk, outcome: Outcome, room: int
    ) -> dict[str, Tensor]:
        """Why pooled answers will not do, where only ``room`` rows may have a γ of their own."""
        return crowded(outcome, room)

    def _finish(self, chunk: Chunk, each: Problem, kernel: Kernel | None) -> Outcome:
        """Run a chunk's posed problems, and give their answers in the caller's units."""
        return restore(chunk, each, *self._estimate(each, kernel))

    def _estimate(self, each: Problem, kernel: Kernel | None) -> tuple[Estimate, Termination]:
        """One run of the loop, in the kernel or in torch."""
        if kernel is not None:
            return kernel.estimate(each)
        problem = joined(each)
        state, termination = self._iterate(self._reduce(problem), self.max_iter)
        return self._conclude(problem, state), termination

    def _options(self, batch: Batch) -> Any:
        """Check the batch against this solver, and give the record for ``Problem.options``."""
        return ()

    def _reduce(self, problem: Problem) -> Problem:
        """The problem as the loop runs it, with any ``constants`` that the steps read."""
        return compress(problem)

    def _change(self, old: S, new: S, posterior: Posterior) -> Tensor:
        before, after = old.prior, new.prior
        return movement((after.gamma / before.gamma).log(), after.lam - before.lam, posterior)

    def _conclude(self, problem: Problem, state: S) -> Estimate:
        """The answer to the whole problem, not the reduced one."""
        return gaussian(problem.model, state.prior)[0]

    def _footprint(self, batch: Batch) -> int:
        """Roughly how many numbers one problem needs while it runs, beyond its posterior's."""
        return 0

    def _matrix_for(self) -> str | None:
        """What in this solver needs H as a matrix, or None if its products are enough."""
        return type(self).__name__

    def _program(self, options: Any) -> Program | None:
        """This solver as the native kernel knows it, if it does."""
        return None

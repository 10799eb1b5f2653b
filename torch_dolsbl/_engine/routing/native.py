"""When the native kernel takes a batch, and handing it over."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._native import abi, call, library
from ..._native.call import Program
from ..._posterior.dense import Dense
from ..._posterior.spectral import Factor
from ..._posterior.tall import Tall
from ..inputs.batch import Batch
from ..loop import Termination
from ..outcome import Estimate, Outcome
from ..posing.chunks import Chunk
from ..posing.pooled import Pooling
from ..posing.problem import Needs, Problem
from ..report import warn
from ..result import Result
from ..runtime import progress
from ..runtime.gradients import captured, differentiated, transformed
from .costs import Sizes

# The size of a problem is M·N·max(M, L), times 4 for float32, 8 for float64, 16 for complex64
# and 32 for complex128.
_SERVES_UP_TO = {"portable": 6e8, "avx2": 2e9, "avx512": 2e9}
"""The kernel cannot be stopped inside an iteration, so none may take much over half a second."""
_PORTABLE_FASTER_UP_TO = 1e8
_FASTER_THAN_THREADS_UP_TO = 2.5e8
"""BLAS spreads one problem over the threads, which the kernel does not."""


def _given(H: Factor, *, uneven: bool) -> abi.GivenFactor:
    overlaps, step = (H.overlaps.data_ptr(), H.overlaps.stride(0)) if uneven else (None, 0)
    planes = H.planes
    return abi.GivenFactor(*H.shape, H.tight, planes.data_ptr(), overlaps, planes.stride(1), step)


def _outcome(found: call.Output) -> Outcome:
    result = Result(
        found.x,
        found.x_var,
        found.gamma,
        found.noise_var,
        found.support,
        found.n_iter,
        found.converged,
    )
    return Outcome(result, found.status, found.details)


class Kernel(NamedTuple):
    """The kernel, set up for one plan. Where it has ``trials``, scores stand for each outcome."""

    library: library.Library
    program: Program
    needs: Needs
    trials: int = 0

    def solve(self, batch: Batch, options: Any) -> tuple[Any, bool] | None:
        """The whole batch's outcome, and whether no problem needs a warning or a second look.

        None if the engine must first drop rows that measure nothing new.
        """
        problems = call.Problems(
            batch.y,
            batch.H,
            batch.shape,
            batch.noise_var,
            options,
            each_column=self.needs.scaling == "columns",
            checks_rank=batch.validate,
        )
        found, flags = self._run(problems)
        if flags & abi.SINGULAR:
            return None
        return found if self.trials else _outcome(found), not flags & abi.NOTEWORTHY

    def solve_pooled(self, chunk: Chunk, pooling: Pooling, options: Any) -> tuple[Outcome, bool]:
        """``solve`` for problems that share H, on the pooled posterior."""
        H, room, T = pooling
        factors = (_given(a, uneven=H.uneven) for a in (H.A, H.B))
        peaks = H.peaks if T is None else H.peaks[T.kept]
        arrays = [a.contiguous() for a in (H.values.expand(H.shape[0]), H.scale, H.seen, peaks)]
        pointers, selection = [a.data_ptr() for a in arrays], abi.GivenSelection()
        if T is not None:
            arrays += (index := T.kept.contiguous(), planes := T.planes())
            selection = abi.GivenSelection(
                index.data_ptr(), planes.data_ptr(), len(T.W), planes.shape[-1]
            )
        given = abi.GivenSpectral(*factors, selection, *pointers, float(H.A.sums * H.B.sums), room)
        noise_var = None if chunk.noise_var is None else chunk.noise_var[:, 0]
        problems = call.Problems(
            chunk.y, chunk.H, chunk.y.shape[:1], noise_var, options, spectral=(given, H, arrays)
        )
        found, flags = self._run(problems)
        return _outcome(found), not flags & abi.NOTEWORTHY

    def run(self, each: Problem) -> Any:
        """The kernel's output for posed problems, in working units."""
        model, lam = each.model, each.lam[:, 0]
        assert isinstance(model, Dense | Tall)
        spare = (model.spare_rows, model.spare_energy) if isinstance(model, Dense) else (0, None)
        H = (model.H.Hh if isinstance(model, Dense) else model.Hh).mH
        posed = call.Posed(lam, each.y_scale[:, 0], each.x_scale[:, 0], *spare)
        noise_var = lam if each.noise_known else None
        return self._run(call.Problems(model.Yh.mH, H, lam.shape, noise_var, each.options, posed))[
            0
        ]

    def estimate(self, each: Problem) -> tuple[Estimate, Termination]:
        found: call.Output = self.run(each)
        rest = found.noise_var.unsqueeze(-1), found.support, found.status, found.details
        termination = Termination(found.n_iter, found.converged)
        return Estimate(found.x.mT, found.x_var, found.gamma, *rest), termination

    def _run(self, problems: call.Problems) -> tuple[Any, int]:
        if self.trials:
            return call.score(
                self.library, self.program, problems, self.trials, progress.listener()
            )
        return call.run(self.library, self.program, problems, progress.listener())


def library_for(
    batch: Batch, program: Program, options: list[Tensor], pooled: Sizes | None, insists: bool
) -> library.Library | str:
    """The kernel's library, or why it does not serve. Unless one ``insists``, it must be faster."""
    if (reason := obstacle(batch, options, pooled=pooled is not None)) is not None:
        return reason
    found = library.load()
    if isinstance(found, library.Missing):
        if found.warns and not insists:
            _warn_once(
                f"{found.reason}. Without it a batch takes 3 to 4 times as long, one problem 10 to "
                '40 times, and nothing is sampled. Pass backend="torch" to accept that'
            )
        return found.reason
    size = _size(batch, program, pooled)
    if size > _SERVES_UP_TO[found.name]:
        (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
        return f"a problem with M = {M}, N = {N} and L = {L} is too large for the kernel"
    slower = (found.name == "portable" and size > _PORTABLE_FASTER_UP_TO) or (
        size > _FASTER_THAN_THREADS_UP_TO and 2 * batch.size <= torch.get_num_threads()
    )
    return "it is the faster at this size" if slower and not insists else found


def _size(batch: Batch, program: Program, pooled: Sizes | None) -> float:
    y, (M, N), L = batch.y, batch.H.shape[-2:], batch.y.shape[-1]
    unit = y.element_size() * (2 if y.is_complex() else 1)
    if pooled is not None:
        return pooled.pooled(pooled.usual() // 2, separable=not pooled.formed) * unit
    N = program.width(M, N, L)
    rows = max(min(M, N), 16)  # with fewer, the steps on γ take the time
    return rows * N * max(rows, L) * unit


@functools.cache
def _warn_once(message: str) -> None:
    warn(message, RuntimeWarning)


def obstacle(batch: Batch, options: Sequence[Tensor] = (), *, pooled: bool = False) -> str | None:
    """What in this call the kernel cannot take, if anything."""
    y, H = batch.y, batch.H
    if captured() or transformed() or torch._C._len_torch_dispatch_stack():
        return "the call is being compiled, traced or transformed"
    if batch.operator is not None and not pooled:
        return "H is not a dense matrix"
    if not y.is_cpu:
        return f"the kernel runs on the CPU, and y is on {y.device}"
    inputs = [y, H, batch.noise_var, *options, *((batch.operator and batch.operator.factors) or ())]
    if any(type(a) not in (Tensor, nn.Parameter, type(None)) for a in inputs):
        return "an input is a subclass of Tensor"
    if batch.bands > 1:
        return "the kernel does not join the frequencies of a wideband problem"
    if differentiated(inputs):
        return "a gradient is needed, and the kernel gives none outside torch.no_grad()"
    return None

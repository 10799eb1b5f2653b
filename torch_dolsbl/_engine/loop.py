"""The one loop, and the module that every solver derives from."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .._math.posterior import Posterior, infer
from .._math.step import State
from . import checks
from .batch import Batch, Chunk
from .checks import Array, Scalars
from .problem import Problem, Scaling, compress, conclude, pose, prepare
from .result import ConvergenceWarning, Result

# Working memory of a chunk: near the cache on a CPU, enough to fill the device elsewhere.
_CHUNK_BYTES_CPU = 44 << 20
_CHUNK_BYTES_DEVICE = 1 << 30

observers: list[Callable[[int], object]] = []
"""Progress bars, told how many more problems are done: 0 for an iteration, then a chunk's size."""


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, where the device has it."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def without_graph() -> AbstractContextManager[Any]:
    """Inference mode, which makes small operations cheaper, unless a compiler is tracing."""
    return torch.no_grad() if torch.compiler.is_compiling() else torch.inference_mode()


def _differentiated(inputs: list[Tensor | None], module: nn.Module) -> bool:
    """Whether a derivative of either mode flows from these inputs or the module's weights."""
    given = [a for a in inputs if a is not None]
    if torch.is_grad_enabled() and any(a.requires_grad for a in chain(given, module.parameters())):
        return True
    return not torch.compiler.is_compiling() and any(
        forward_ad.unpack_dual(a).tangent is not None for a in given
    )


class Solver(nn.Module):
    """A subclass gives a start, a step and a measure of change, and may give a schedule."""

    _scaling: Scaling = "columns"
    _precision = torch.float32
    """The least precision to compute in."""
    _warm_up = 1
    """Iterations that run before the stopping test may end a problem."""
    wideband = False

    def __init__(self, max_iter: int, tol: float, validate: bool) -> None:
        super().__init__()
        self.max_iter = checks.count("max_iter", max_iter)
        self.tol = checks.number("tol", tol)
        self.validate = checks.flag("validate", validate)

    def forward(self, y: Array, H: Array, noise_var: Scalars | None = None) -> Result:
        """Recover X from Y = HX + N.

        Args:
            y: measurements, (..., M, L) with a snapshot in each column, or (M,).
            H: dictionary, (M, N) or (..., M, N). Batch dimensions broadcast.
            noise_var: the noise variance if it is known, a number or (...).
        """
        if torch.compiler.is_compiling() and (self.tol > 0 or self.validate):
            # Each read of a value would break the graph, and the pieces are slower than the whole.
            return torch.compiler.disable(self._run)(y, H, noise_var)
        return self._run(y, H, noise_var)

    def _run(self, y: Array, H: Array, noise_var: Scalars | None) -> Result:
        batch = Batch(y, H, noise_var, wideband=self.wideband, validate=self.validate)
        with full_precision(batch.y.device):
            result = self._solve(batch, self._options(batch))
        self._report(result)
        return result

    def _options(self, batch: Batch) -> Tensor:
        """Check the batch against this solver, and give each problem's options: (size, any)."""
        return batch.y.real.new_empty(batch.size, 0)

    def _schedule(self, problem: Problem, options: Tensor) -> Tensor:
        """What the steps read besides the problem and the state, with a leading batch axis."""
        return options

    def _start(self, problem: Problem) -> State:
        raise NotImplementedError

    def _step(
        self, k: int, problem: Problem, schedule: Tensor, state: State, posterior: Posterior
    ) -> State:
        raise NotImplementedError

    def _change(self, old: State, new: State, posterior: Posterior) -> Tensor:
        """What ``tol`` bounds, (B, ...): steps in log γ and log λ, as far as the data see them."""
        rows = (posterior.share * (new.z - old.z)).abs().amax(-1, keepdim=True)
        noise = posterior.noise_share.clamp_max(1) * (new.lam - old.lam).abs() / posterior.lam
        return torch.maximum(rows, noise)

    def _footprint(self, batch: Batch) -> int:
        """Roughly how many numbers one problem needs while it runs."""
        (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
        rank = min(M, N)
        own_H = 0 if batch.shares_H else 6 * M * N
        return own_H + 2 * rank * N + 5 * rank * rank + 4 * (M + N) * L + 16 * N

    def _chunk_size(self, batch: Batch) -> int:
        budget = _CHUNK_BYTES_CPU if batch.y.device.type == "cpu" else _CHUNK_BYTES_DEVICE
        bands = batch.bands[0] if batch.bands else 1
        return max(1, budget // (bands * self._footprint(batch) * batch.y.element_size()))

    def _advance(
        self, k: int, problem: Problem, schedule: Tensor, state: State
    ) -> tuple[State, Posterior]:
        posterior = infer(problem.model, state.z.exp(), state.lam)
        new = self._step(k, problem, schedule, state, posterior)
        return new if problem.noise_var is None else new._replace(lam=state.lam), posterior

    def _iterate(
        self, problem: Problem, options: Tensor, max_iter: int
    ) -> tuple[State, Tensor, Tensor]:
        """Run each problem until its own test is met; finished problems leave the batch."""
        schedule, state = self._schedule(problem, options), self._start(problem)
        if problem.noise_var is not None:
            state = state._replace(lam=problem.noise_var)
        running = torch.arange(len(state.z), device=state.z.device)
        n_iter = torch.full_like(running, max_iter)
        converged = torch.zeros_like(running, dtype=torch.bool)
        finished: list[tuple[Tensor, State]] = []
        for k in range(max_iter):
            old, (state, posterior) = state, self._advance(k, problem, schedule, state)
            for observe in observers:
                observe(0)
            if self.tol == 0 or k + 1 < self._warm_up:
                continue
            change = self._change(old, state, posterior).flatten(1).amax(1)
            moving = change > self.tol  # false for NaN, which no more steps would mend
            if moving.all():
                continue
            converged[running] = change <= self.tol
            done, rest = (~moving).nonzero()[:, 0], moving.nonzero()[:, 0]
            n_iter[running[done]] = k + 1
            if not len(rest):
                break
            finished.append((running[done], State(*(a[done] for a in state))))
            running, problem, schedule = running[rest], problem.take(rest), schedule[rest]
            state = State(*(a[rest] for a in state))
        if finished:
            indices, states = zip(*finished, (running, state), strict=True)
            order = torch.cat(indices).argsort()
            state = State(*(torch.cat(parts)[order] for parts in zip(*states, strict=True)))
        shape = (-1,) + (1,) * (state.z.ndim - 2)
        return state, n_iter.view(shape), converged.view(shape)

    def _posed(self, batch: Batch, copies: int = 1) -> Iterator[tuple[Chunk, Problem]]:
        """The batch as scaled problems, in chunks that leave room for ``copies`` of each."""
        prepared = None
        for chunk in batch.chunks(max(1, self._chunk_size(batch) // copies)):
            chunk = chunk.promoted(self._precision)
            if prepared is None or not batch.shares_H:
                prepared = prepare(chunk.H, self._scaling, batch.size * copies)
            yield chunk, pose(chunk, prepared, self._scaling)
            for observe in observers:
                observe(len(chunk.y))

    def _solve(self, batch: Batch, options: Tensor) -> Result:
        graph = _differentiated([batch.y, batch.H, batch.noise_var, options], self)
        # Made outside inference mode, the result can go on into the caller's autograd.
        fields = batch.allocate()
        with nullcontext() if graph else without_graph():
            for chunk, problem in self._posed(batch):
                ending = self._iterate(compress(problem), options[chunk.span], self.max_iter)
                part = conclude(problem, *ending)
                if chunk.noise_var is not None:
                    part = part._replace(noise_var=chunk.noise_var.squeeze(-1))
                for field, values in zip(fields, part, strict=True):
                    field[chunk.span] = values
        result = Result(*(a.view(batch.problems + a.shape[1:]) for a in fields))
        return result._replace(x=result.x.squeeze(-1)) if batch.vector else result

    def _report(self, result: Result) -> None:
        if self.validate and not result.x.is_meta and not result.gamma.isfinite().all():
            cure = f"the problem is out of the range of {result.x.dtype}"
            cure += "; rescale y or H, or use double precision"
            if not result.x.isfinite().all():
                raise FloatingPointError(f"the solution is not finite: {cure}")
            warnings.warn(f"gamma and x_var overflow: {cure}", RuntimeWarning, stacklevel=6)
        if self.tol > 0 and not result.converged.all():
            late = ~result.converged[..., 0] if self.wideband else ~result.converged
            warnings.warn(
                f"{int(late.sum())} of {late.numel()} problems did not converge to "
                f"tol={self.tol:g} within max_iter={self.max_iter}; see Result.converged",
                ConvergenceWarning,
                stacklevel=6,
            )

"""The one loop."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._posterior.gaussian import Posterior, Prior
from .posing.problem import Problem
from .records import mapped, taken
from .runtime import progress


class HasPrior(Protocol):
    """A method's state: a record whose tensors have the batch as their first axis."""

    @property
    def prior(self) -> Prior:
        """The variances for which the next posterior is found."""


S = TypeVar("S", bound=HasPrior)


class Termination(NamedTuple):
    """How each problem's iteration ended: (B,)."""

    n_iter: Tensor
    converged: Tensor


class Iteration(Generic[S]):
    """A start, a step and a measure of change, and the loop that runs them."""

    tol: float
    _warm_up = 1
    """Iterations that run before the stopping test may end a problem."""
    _accurate = False
    """Whether the step needs 1 − γq."""

    def _start(self, problem: Problem) -> S:
        raise NotImplementedError

    def _step(self, k: int, problem: Problem, state: S, posterior: Posterior) -> S:
        raise NotImplementedError

    def _change(self, old: S, new: S, posterior: Posterior) -> Tensor:
        """What ``tol`` bounds: (B,)."""
        raise NotImplementedError

    def _advance(self, k: int, problem: Problem, state: S) -> tuple[S, Posterior]:
        posterior = problem.model.infer(state.prior, accurate=self._accurate)
        return self._step(k, problem, state, posterior), posterior

    def _iterate(self, problem: Problem, max_iter: int) -> tuple[S, Termination]:
        """Run each problem until its own test is met; finished problems leave the batch."""
        state = self._start(problem)
        running = torch.arange(problem.lam.shape[0], device=problem.lam.device)
        n_iter = torch.full_like(running, max_iter)
        converged = torch.zeros_like(running, dtype=torch.bool)
        finished: list[tuple[Tensor, S]] = []
        unread: list[tuple[S, Tensor, Tensor]] = []
        for k in range(max_iter):
            old, (state, posterior) = state, self._advance(k, problem, state)
            progress.iterated(k + 1, max_iter, self.tol > 0, running, n_iter)
            if self.tol == 0 or k + 1 < self._warm_up:
                continue
            change, sound = self._change(old, state, posterior), posterior.failed == 0
            # Stop a problem that has failed or is NaN, since more steps cannot mend it.
            unread.append((state, (change > self.tol) & sound, (change <= self.tol) & sound))
            if len(unread) < tests_at_once(change.device) and k + 1 < max_iter:
                continue
            (states, moving, met), unread = zip(*unread, strict=True), []
            # Each problem ends on the first iterate that stopped, however late that is read.
            went_on = torch.stack(moving).cumprod(0).sum(0).tolist()
            for age in sorted(set(went_on) - {len(states)}):
                done = _where(went_on, age, running)
                converged[running[done]], n_iter[running[done]] = (
                    met[age][done],
                    k + 2 - len(states) + age,
                )
                finished.append((running[done], taken(states[age], done)))
            if len(states) not in went_on:
                running, state = finished.pop()
                break
            if min(went_on) < len(states):
                rest = _where(went_on, len(states), running)
                running, problem, state = running[rest], problem.take(rest), taken(state, rest)
        if finished:
            indices, states = zip(*finished, (running, state), strict=True)
            joined = mapped(lambda *parts: torch.cat(parts), *states)
            state = taken(joined, torch.cat(indices).argsort())
        return state, Termination(n_iter, converged)


def tests_at_once(device: torch.device) -> int:
    """How many iterations' stopping tests are read together, since a GPU stalls at each read."""
    return 1 if device.type == "cpu" else 4


def _where(values: list[int], wanted: int, like: Tensor) -> Tensor:
    index = torch.tensor([n for n, value in enumerate(values) if value == wanted], device="cpu")
    return index.to(like.device, non_blocking=True)

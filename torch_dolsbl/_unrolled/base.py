"""What both networks share: a fixed depth, each layer's estimate, and the weights file."""

from os import PathLike
from pathlib import Path
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from .._engine.inputs import checks
from .._engine.inputs.batch import Batch
from .._engine.inputs.checks import Array, Dictionary, Scalars
from .._engine.inputs.known import Given
from .._engine.loop import Iteration, S
from .._engine.outcome import Outcome, restore
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Problem
from .._engine.result import Result
from .._engine.routing.native import Kernel
from .._engine.routing.plan import Solved
from .._engine.solve import solve
from .._engine.solver import Solver
from .._posterior.gaussian import Posterior
from . import weights


class _Layers(NamedTuple):
    estimates: Tensor
    """Each layer's x: (..., layers, N, L)."""


class _Recorded(Iteration[S], Generic[S]):
    """A network's layers, with the state after each."""

    tol = 0.0

    def __init__(self, network: "Network[S]") -> None:
        self.network = network
        self.states: list[S] = []

    def _start(self, problem: Problem) -> S:
        return self.network._start(problem)

    def _advance(self, k: int, problem: Problem, state: S) -> tuple[S, Posterior]:
        state, posterior = self.network._advance(k, problem, state)
        self.states.append(state)
        return state, posterior


class Network(Solver[S]):
    """A solver whose iterations are layers with weights of their own."""

    def __init__(self, layers: int, validate: bool) -> None:
        super().__init__(checks.count("layers", layers), 0.0, validate)

    @property
    def layers(self) -> int:
        """How many there are. It cannot be changed."""
        return self.max_iter

    @layers.setter
    def layers(self, count: int) -> None:
        if count != self.max_iter:
            raise AttributeError(
                f"layers cannot be changed, since the weights are for {self.max_iter}. Build a "
                f"network with layers={count!r}, or take an earlier layer's x from estimates()"
            )

    def estimates(
        self, y: Array, H: Dictionary, noise_var: Scalars | None = None, **known: Array | None
    ) -> Tensor:
        """Each layer's ``x``, stacked on a first axis, for the arguments of a plain call.

        Args:
            y: (..., M, L) or (M,), as in a call.
            H: (..., M, N), of any kind that a call takes.
            noise_var: a number or (...), if it is known.
            **known: ``mask``, ``noise_cov`` and ``covariates``, as in a call.

        Returns:
            (layers, ..., N, L), or (layers, N) if y was a vector.
        """
        return self._by_layer(Given(y, H, noise_var, **known))[1]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights and the network's configuration to ``path``, whole or not at all.

        Args:
            path: of an ``.npz`` file, which ``load`` reads.
        """
        weights.write(Path(path), self._config(), self.state_dict())

    def _config(self) -> dict[str, Any]:
        """The options that decide which weights the network has."""
        raise NotImplementedError

    def _by_layer(self, given: Given) -> tuple[Result, Tensor]:
        outcome = self._call(given, wanted=True)
        result, each = outcome.result, outcome.details.estimates.movedim(-3, 0)
        return result, each.squeeze(-1) if result.x.ndim == result.x_var.ndim else each

    def _answer(self, batch: Batch, wanted: bool | None) -> Solved:
        plan = self._plan(batch, self._options(batch))
        return solve(
            batch, plan._replace(finish=self._finish_each, program=None) if wanted else plan
        )

    def _finish_each(self, chunk: Chunk, each: Problem, kernel: Kernel | None) -> Outcome:
        recorded = _Recorded(self)
        termination = recorded._iterate(self._reduce(each), self.max_iter)[1]
        found = [
            restore(chunk, each, self._conclude(each, a), termination) for a in recorded.states
        ]
        return found[-1]._replace(details=_Layers(torch.stack([a.result.x for a in found], 1)))

"""What both networks share: a fixed depth, each layer's estimate, and the weights file."""

from os import PathLike
from pathlib import Path
from typing import Any, Generic

import torch
from torch import Tensor

from .._engine import checks
from .._engine.batch import Batch
from .._engine.checks import Array, Dictionary, Scalars
from .._engine.chunks import Chunk
from .._engine.estimate import restore
from .._engine.known import Given
from .._engine.loop import Iteration, S
from .._engine.native import Kernel
from .._engine.problem import Problem
from .._engine.result import Result
from .._engine.solve import Plan
from .._engine.solver import Solver
from .._posterior.gaussian import Posterior
from . import weights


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
        """Each layer's ``x``, stacked on a first axis, for the arguments of a plain call."""
        return self._by_layer(Given(y, H, noise_var, **known))[1]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights and the network's configuration to ``path``, whole or not at all."""
        weights.write(Path(path), self._config(), self.state_dict())

    def _config(self) -> dict[str, Any]:
        """The options that decide which weights the network has."""
        raise NotImplementedError

    def _by_layer(self, given: Given) -> tuple[Result, Tensor]:
        outcome = self._call(given, explained=True)
        each = outcome.details[0].movedim(-3, 0)
        return outcome.result, each.squeeze(-1) if outcome.batch.vector else each

    def _plan(self, batch: Batch, explained: bool) -> Plan:
        plan = super()._plan(batch, explained)
        return plan._replace(finish=self._finish_each) if explained else plan

    def _finish_each(self, chunk: Chunk, each: Problem, kernel: Kernel | None) -> list[Tensor]:
        recorded = _Recorded(self)
        termination = recorded._iterate(self._reduce(each), self.max_iter)[1]
        found = [
            restore(chunk, each, self._conclude(each, a), termination) for a in recorded.states
        ]
        return [*found[-1], torch.stack([fields[0] for fields in found], 1)]

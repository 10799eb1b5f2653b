"""What a method asks of the engine for one batch, and what it gets back."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._native.call import Program
from .. import records
from ..inputs.batch import Batch
from ..outcome import Outcome
from ..posing import chunks
from ..posing.chunks import Chunk
from ..posing.problem import Needs, Problem
from ..runtime import precision
from ..runtime.gradients import differentiated, without_graph
from .native import Kernel


class Plan(NamedTuple):
    """All that the engine knows of a method."""

    module: nn.Module
    """The solver, for its name and for its weights, which may need a gradient."""
    backend: str
    needs: Needs
    options: Any
    """The method's record. Its tensors have an entry for each problem."""
    program: Program | None
    """The method as the kernel knows it, if it does."""
    finish: Callable[[Chunk, Problem, Kernel | None], Any]
    """Runs posed problems to their ``Outcome``, in the kernel if it is given one."""
    pooling_faults: Callable[[Batch, Chunk, Outcome, int], dict[str, Tensor]]
    """The method's own reasons to reject a pooled answer, each with a mask of the problems."""
    footprint: int
    """Roughly how many numbers a problem needs while it runs, beyond those of its posterior."""
    trials: int = 0
    """If not 0, each problem runs so many times, with options along a second axis. Each run then
    gives a score, and no ``Outcome``."""
    pools: bool | None = None
    """Whether pooling pays, if that is not to be judged from the sizes."""

    @property
    def precision(self) -> torch.dtype:
        """The least to compute in."""
        return torch.promote_types(self.needs.precision, precision.least())

    def numbers(self, batch: Batch) -> int:
        """How much memory a problem needs on the exact posterior, in numbers of y's dtype."""
        each = chunks.footprint(batch, white_noise=self.needs.white_noise) + self.footprint
        return max(1, self.trials) * each * (self.precision.itemsize // 4)

    def grad_mode(self, batch: Batch) -> AbstractContextManager[Any]:
        """A context that keeps a graph only if a derivative needs one."""
        inputs = [batch.y, batch.H, batch.noise_var, *records.tensors(self.options)]
        if differentiated(inputs, self.module) or (batch.operator and batch.operator.learns):
            return nullcontext()
        # An operator's functions may keep tensors that they make, which inference mode forbids.
        return without_graph() if batch.operator is None else torch.no_grad()


class Leg(NamedTuple):
    """Something that ran, in words for the user, and on how many problems."""

    text: str
    problems: int


class Solved(NamedTuple):
    """A batch's answers, and how they came about."""

    outcome: Any
    """An ``Outcome`` in the batch's shape, or the scores of the plan's trials."""
    clean: bool
    """Whether the kernel has seen that no problem needs a warning or a second look."""
    legs: Sequence[Leg] = ()
    reduced: Sequence[Chunk] = ()
    """The problems that were solved with fewer rows than they have, as they were solved."""
    pooled: Tensor | bool = False
    """Which problems of the flattened batch have the pooled posterior's answer."""


def describe(legs: Iterable[Leg], problems: int) -> str:
    """The legs of a call with so many problems, as one text. Equal legs are counted together."""
    counts: dict[str, int] = {}
    for leg in legs:
        counts[leg.text] = counts.get(leg.text, 0) + leg.problems
    return "; ".join(
        text if count == problems else f"{count} of {problems} problems: {text}"
        for text, count in counts.items()
    )

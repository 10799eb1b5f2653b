"""The work that a problem may take after its first run.

It is counted from sizes and iterations, and never timed, so that an answer repeats.
"""

from typing import NamedTuple

from torch import Tensor

from ..._engine.posing.chunks import Chunk
from ..._engine.routing.costs import Sizes
from ..._engine.routing.plan import Leg
from ..._posterior.constants import HIGH_LEVERAGE, USUAL_ITERATIONS
from .. import constants as c


def weight(y: Tensor) -> float:
    """The cost of a multiplication in this dtype."""
    return (3 if y.is_complex() else 1) * y.real.element_size() / 8


class Costs(NamedTuple):
    """Of a run of EP on one problem."""

    once: float
    """For preparing an H."""
    iteration: float

    @classmethod
    def of(cls, chunk: Chunk, *, pooled: bool) -> "Costs":
        (M, N), unit = chunk.H.shape[-2:], weight(chunk.y)
        sizes = Sizes.of_matrix(M, N, L := min(chunk.y.shape[-1], M))
        if pooled:
            once, posterior = sizes.once(), sizes.pooled(sizes.usual() // 2)
        else:
            own = Sizes.of_matrix(min(M, round(N / HIGH_LEVERAGE)), N, L)
            once, posterior = sizes.exact(), own.exact()
        step = N * (c.PER_STEP + c.PER_SNAPSHOT * L * unit)
        return cls(unit * once, unit * (posterior + c.PER_ENTRY * M * N) + step)

    @property
    def usual(self) -> float:
        return USUAL_ITERATIONS * self.iteration


class Budget(NamedTuple):
    """Of each problem, by its place in the flattened batch."""

    left: Tensor
    legs: list[Leg]
    """What has been run, and what the budget has cut short."""

    def grant(self, chunk: Chunk, costs: Costs, n_iter: Tensor) -> None:
        """From the iterations of the first run."""
        first = costs.once + costs.iteration * n_iter.to(self.left)
        self.left[chunk.where] = (c.BUDGET * first).clamp_min(c.LEAST_BUDGET)

    def spend(self, places: Tensor, work: Tensor | float) -> None:
        self.left[places] -= work

    def allows(self, chunk: Chunk, wanted: Tensor, work: float, words: str) -> Tensor:
        """Which of the ``wanted`` problems can afford this. The others are noted."""
        enough = self.left[chunk.where] >= work
        self.ran_out(wanted & ~enough, f"not {words}")
        return wanted & enough

    def ran_out(self, mask: Tensor, words: str) -> None:
        if count := int(mask.sum()):
            self.legs.append(Leg(f"{words} (the budget of work ran out)", count))

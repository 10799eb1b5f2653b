"""Running doubtful problems again, and choosing between two answers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.outcome import Status
from ..._engine.posing.chunks import Chunk
from ..._engine.routing.plan import Leg
from ..._linalg.tensors import abs2
from .. import constants as c
from ..found import Found
from .runs import Runs


class Doubted(NamedTuple):
    """Some problems, and their best answers so far."""

    chunk: Chunk
    found: Found
    run: Runs

    def in_double(self) -> "Doubted":
        return Doubted(self.chunk.promoted(torch.float64), self.found.in_double(), self.run)

    def gain(self, other: Found) -> Tensor:
        """In nats of evidence, from the present answers to the ``other``."""
        twice = self.chunk.take(torch.arange(len(other.x), device=other.x.device).repeat(2))
        power = torch.cat([self.found.power, other.power])
        lam = torch.cat([self.found.sensor_noise, other.sensor_noise])
        own, new = self.run.log_evidence(twice, power, lam).chunk(2)
        return (new - own).nan_to_num(0.0).masked_fill(other.status != 0, -torch.inf)


def hedged(found: Found, other: Found, log_odds: Tensor) -> Found:
    """``found``, with error bars that allow for the ``other`` answer at these odds."""
    share = torch.sigmoid(log_odds.clamp_max(0) / c.EVIDENCE_TEMPERATURE).unsqueeze(-1)
    apart = abs2(other.x - found.x).mean(-1).where(share > 0, 0)
    return found._replace(spread=found.spread + share * apart)


def choose(found: Found, other: Found, log_odds: Tensor) -> Found:
    """The likelier answer, hedged by the other. ``log_odds`` are those of the ``other``."""
    switch = ((log_odds > 0) & (other.converged | ~found.converged)).nonzero()[:, 0]
    winner = hedged(
        other._replace(spread=found.spread).take(switch), found.take(switch), -log_odds[switch]
    )
    return hedged(found, other, log_odds).put(switch, winner)


class Review(NamedTuple):
    """The problems under review, and the way to run them again."""

    chunk: Chunk
    run: Runs

    def look(
        self,
        found: Found,
        doubt: Tensor,
        again: Callable[[Doubted], Found],
        words: str,
        *,
        paid: bool = False,
    ) -> Found:
        """``found``, with new answers to the problems that raise a doubt and have no status yet.

        The ``words`` tell the user how those were run again, and why. Unless it has been ``paid``
        for, a problem needs enough of its budget for a run.
        """
        doubt, budget = doubt & (found.status == Status.NONE), self.run.budget
        if not paid and doubt.any():
            work, how = self.run.costs(self.chunk).usual, words.split(" (")[0]
            doubt = budget.allows(self.chunk, doubt, work, f"run again {how}")
        if not len(index := doubt.nonzero()[:, 0]):
            return found
        budget.legs.append(Leg(f"run again {words}", len(index)))
        doubted = Doubted(self.chunk.take(index), found.take(index), self.run)
        # The pooled posterior resolves far less noise than the exact one, and has H prepared.
        return found.put(index, again(doubted if self.run.pooled else doubted.in_double()))

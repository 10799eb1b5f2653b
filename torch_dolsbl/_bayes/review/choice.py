"""Running doubtful problems again, and choosing between two answers."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._engine.outcome import Status
from ..._engine.posing.chunks import Chunk
from ..._engine.routing.plan import Leg
from ..._linalg.tensors import abs2
from .. import constants as c
from ..evidence import log_evidence
from ..found import Found


class Run(Protocol):
    def __call__(
        self,
        chunk: Chunk,
        *,
        bad_sensors: bool = True,
        first_noise: float = 0.0,
        either_sign: bool = False,
    ) -> Found:
        """Run EP on checked inputs with these ``Options``, with no review and no sampling."""


class Doubted(NamedTuple):
    """Some problems in double precision, and their best answers so far."""

    chunk: Chunk
    found: Found
    run: Run

    def gain(self, other: Found) -> Tensor:
        """In nats of evidence, from the present answers to the ``other``."""
        y, H = (a if a.ndim == 2 else torch.cat([a, a]) for a in (self.chunk.y, self.chunk.H))
        power = torch.cat([self.found.power, other.power])
        lam = torch.cat([self.found.sensor_noise, other.sensor_noise])
        own, new = log_evidence(y, H, power, lam).chunk(2)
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
    """The problems under review, the way to run them again, and the list of what has been run."""

    chunk: Chunk
    run: Run
    legs: list[Leg]

    def look(
        self, found: Found, doubt: Tensor, again: Callable[[Doubted], Found], words: str
    ) -> Found:
        """``found``, with new answers to the problems that raise a doubt and have no status yet.

        The ``words`` tell the user how those were run again, and why.
        """
        index = (doubt & (found.status == Status.NONE)).nonzero()[:, 0]
        if not len(index):
            return found
        self.legs.append(Leg(f"run again {words}", len(index)))
        some = self.chunk.take(index).promoted(torch.float64)
        return found.put(index, again(Doubted(some, found.take(index).in_double(), self.run)))

"""What ``explain`` notes down while it solves, because it fits no tensor of the batch."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .._engine.inputs.batch import Batch
from .._engine.routing.plan import Leg, Solved


@dataclass
class Notes:
    """The dictionaries go by a problem's place in the caller's flattened batch."""

    legs: list[Leg] = field(default_factory=list)
    H: Tensor | None = None
    """The caller's, if it is a matrix and was solved with as it is."""
    posed: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    """Otherwise the noise ``lam`` of the rows that were solved with, and any matrix ``H``."""
    chains: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    """The draws of the problems that were sampled."""

    def add(self, batch: Batch, solved: Solved, *, transformed: bool) -> None:
        """Note how a part of the caller's batch was solved."""
        self.legs += solved.legs
        H = batch.H.detach() if batch.operator is None else None
        if not transformed:
            self.H = None if H is None else H.clone()
            return
        lam = solved.outcome.details.sensor_noise.detach()
        for place, index in zip(_places(batch), np.ndindex(batch.shape), strict=True):
            self.posed[place] = {"lam": lam[index]}
            if H is not None:
                self.posed[place]["H"] = H.expand(*batch.shape, -1, -1)[index]

    def add_chains(self, batch: Batch, chains: dict[int, dict[str, Tensor]]) -> None:
        places = _places(batch)
        self.chains |= {places[b]: draws for b, draws in chains.items()}


def _places(batch: Batch) -> list[int]:
    return list(range(batch.size)) if batch.places is None else batch.places.tolist()

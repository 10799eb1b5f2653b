"""Credible sets: a few rows, of which one is active with a stated probability.

The idea, and the demand that a set's columns be alike, are those of SuSiE (Wang, Sarkar, Carbonetto
and Stephens, 2020). With k active rows in the set S,

    P(k ≥ 1) = Σ_{n ∈ S} pₙ / E[k | k ≥ 1]

The sampler's pₙ have far less noise than its visits, so its states give the divisor alone. Without
states the rows count as independent.
"""

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from .._linalg.tensors import row_norm, scale_rows
from . import constants as c
from .draws import States

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]
Mask = npt.NDArray[np.bool_]


class _Probability:
    """Of an active row in a set, with each of some candidates added. Both index ``rows``."""

    def __init__(self, p: Floats, rows: Indices, states: States | None) -> None:
        self.p, self.visits = p[rows], None
        if states is not None:
            visited = states.rows.masked_fill(states.gamma == 0, -1).numpy()
            self.visits = (rows[:, None, None] == visited).sum(-1)

    def __call__(self, members: list[int], candidates: Indices) -> Floats:
        if self.visits is None:
            return np.asarray(1 - np.prod(1 - self.p[members]) * (1 - self.p[candidates]))
        k = self.visits[members].sum(0) + self.visits[candidates]
        mean_k = np.maximum(k.sum(-1), 1) / np.maximum((k > 0).sum(-1), 1)
        return np.asarray((self.p[members].sum() + self.p[candidates]) / mean_k)


def _grown(
    seed: int, allowed: Mask, alike: Mask, probability: _Probability, level: float
) -> tuple[list[int], float]:
    """A set and its probability. It grows by the row that adds the most, while it can get there."""
    members, reached, p = [seed], 0.0, probability.p
    while reached < level and len(members) < c.LARGEST_SET:
        allowed = allowed & alike[members[-1]]
        if p[members].sum() + p[allowed].sum() < level:
            break
        candidates = np.flatnonzero(allowed)
        each = probability(members, candidates)
        if not len(each):
            break
        members.append(int(candidates[each.argmax()]))
        reached = each.max()
    return members, reached


def sets(p_active: Tensor, H: Tensor | None, states: States | None, level: float) -> list[Tensor]:
    """The sure rows, and then sets from the likeliest rows that are left."""
    p = p_active.detach().cpu().double().numpy()
    found = [[n] for n in np.flatnonzero(p >= level).tolist()]
    rows = np.flatnonzero((p > 0) & (p < level))
    rows = rows[np.argsort(-p[rows], kind="stable")[: c.CANDIDATES]]
    if H is not None and len(rows):
        columns = H[:, rows].cpu()
        columns = scale_rows(columns.mT, 1 / row_norm(columns.mT))
        likeness = (columns @ columns.mH).abs().fill_diagonal_(0).numpy()
        probability, free = _Probability(p, rows, states), np.ones(len(rows), bool)
        # The purest sets come first, or two effects among alike columns would share their sets.
        for purity in c.TWINS, c.KIN, c.PURITY:
            seeds, alike = free & (p[rows] > c.LEAST_SEED), likeness >= purity
            while seeds.any():
                members, reached = _grown(int(seeds.argmax()), free, alike, probability, level)
                seeds[members] = False
                if reached >= level:
                    found.append(sorted(rows[members].tolist()))
                    free[members] = False
    return [torch.tensor(members) for members in sorted(found)]

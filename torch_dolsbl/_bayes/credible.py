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


def _visited(states: States) -> Indices:
    """Each state's rows, filled up with −1."""
    return states.rows.masked_fill(states.gamma == 0, -1).numpy()


class _Probability:
    """Of an active row in a set, with each of some candidates added. Both index ``rows``."""

    def __init__(self, p: Floats, rows: Indices, states: States | None) -> None:
        self.p, self.visits = p[rows], None
        if states is not None:
            self.visits = (rows[:, None, None] == _visited(states)).sum(-1)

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


def _unit_columns(H: Tensor, rows: Indices) -> Tensor:
    """(rows, M)."""
    columns = H[:, rows].cpu().mT
    return scale_rows(columns, 1 / row_norm(columns)).nan_to_num(0.0)


def _dropped(
    p: Floats, rows: Indices, H: Tensor, states: States | None, level: float, purity: float
) -> list[int]:
    """The sizes of the clusters that hold an effect, among these rows that are in no set.

    A cluster is one of the likeliest rows, with all whose columns are like its own.
    """
    columns, free, sizes = _unit_columns(H, rows), np.ones(len(rows), bool), []
    for seed in range(min(len(rows), c.CLUSTERS)):
        if not free[seed]:
            continue
        near = free & ((columns @ columns[seed].conj()).abs().numpy() >= min(purity, c.PURITY))
        if p[rows[near]].sum() < level:
            continue
        members = rows[near]
        if states is None and len(members) <= c.LARGEST_SET:
            reached = 1 - np.prod(1 - p[members])
        else:
            k = np.ones(1) if states is None else np.isin(_visited(states), members).sum(-1)
            reached = p[members].sum() * max((k > 0).sum(), 1) / max(k.sum(), 1)
        if reached >= level:
            held = p[members].cumsum()
            sizes.append(int(np.searchsorted(held, held[-1] * level / min(reached, 1))) + 1)
            free &= ~near
    return sizes


def sets(
    p_active: Tensor, H: Tensor | None, states: States | None, level: float, purity: float
) -> tuple[list[Tensor], list[int]]:
    """The sure rows, and then sets from the likeliest rows that are left.

    Also how many rows each effect would need that has got no set.
    """
    p = p_active.detach().cpu().double().numpy()
    found, dropped = [[n] for n in np.flatnonzero(p >= level).tolist()], []
    every = np.flatnonzero((p > 0) & (p < level))
    every = every[np.argsort(-p[every], kind="stable")]
    if H is not None and len(rows := every[: c.CANDIDATES]):
        columns = _unit_columns(H, rows)
        # Rounding must not keep equal columns from a purity of 1.
        likeness = ((columns @ columns.mH).abs() + 1e-6).fill_diagonal_(-1).numpy()
        probability, free = _Probability(p, rows, states), np.ones(len(rows), bool)
        # The purest sets come first, or two effects among alike columns would share their sets.
        for least in [a for a in (c.TWINS, c.KIN, c.PURITY) if a > purity] + [purity]:
            seeds, alike = free & (p[rows] > c.LEAST_SEED), likeness >= least
            while seeds.any():
                members, reached = _grown(int(seeds.argmax()), free, alike, probability, level)
                seeds[members] = False
                if reached >= level:
                    found.append(sorted(rows[members].tolist()))
                    free[members] = False
        dropped = _dropped(p, np.r_[rows[free], every[len(rows) :]], H, states, level, purity)
    return [torch.tensor(members) for members in sorted(found)], dropped


def without_a_set(sizes: list[int], purity: float) -> str:
    listed = ", ".join(map(str, sizes[:5])) + ", ..." * (len(sizes) > 5)
    return (
        f"{len(sizes)} effects have no credible set. Each lies among alike columns, and would need "
        f"about {listed} rows, where a set has at most {c.LARGEST_SET} and "
        f"min_abs_corr={purity:g}. See p_active"
    )

"""What else is known of which rows are active. It all acts on the likelihoods of the levels.

Rows that are tied, as a group or across frequencies, have one level, so their log-likelihoods add.
A prior probability p is one more witness. It multiplies the likelihood of being active by p's odds
over those of the mean p, which leaves the share of active rows to be learned. The chain
already favours a row whose neighbours are likely, so that much is taken off, as in a mean field.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine.inputs import checks

KEPT, EXCLUDED = 1e6, -1e30
"""The log odds for a p of 1 and of 0. Data can speak far more strongly for a row than against."""
_COUPLING = 4.6
"""How far the chain raises a row's log odds if its neighbours are active. Set on moving blocks."""


@dataclass(frozen=True)
class Groups:
    """It is no record, since its tensors are for all problems."""

    index: Tensor
    """Each row's group, from 0 up: (N,)."""
    sizes: Tensor

    @classmethod
    def of(cls, labels: object) -> "Groups":
        given = checks.tensor("groups", labels).detach().cpu()
        if given.ndim != 1 or not len(given):
            raise ValueError(f"groups must have shape (N,), got {tuple(given.shape)}")
        if given.is_complex() or (given.is_floating_point() and (given % 1 != 0).any()):
            raise ValueError("groups must hold whole numbers, a label for each column of H")
        return cls(*given.long().unique(return_inverse=True, return_counts=True)[1:])

    def with_one_more(self) -> "Groups":
        """With a last row that is a group of its own."""
        index = pad(self.index, (0, 1), value=len(self.sizes))
        return Groups(index, pad(self.sizes, (0, 1), value=1))

    def total(self, a: Tensor) -> Tensor:
        """For each row, the sum of ``a``, (..., N), over its group."""
        sums = a.new_zeros(*a.shape[:-1], len(self.sizes)).index_add(-1, self.index, a)
        return sums.index_select(-1, self.index)

    def shares(self, like: Tensor) -> Tensor:
        """One over the size of each row's group."""
        return self.sizes.to(like.dtype).reciprocal()[self.index]


def over_bands(a: Tensor, bands: int) -> Tensor:
    """For each frequency, the mean over those of its problem. They lie in runs along axis 0."""
    return a if bands == 1 else a.unflatten(0, (-1, bands)).mean(1).repeat_interleave(bands, 0)


class Ties(NamedTuple):
    """Which rows have one level."""

    groups: Groups | None = None
    bands: int = 1
    """So many problems in a run are the frequencies of one."""

    @property
    def size(self) -> float:
        """How many rows share a level, on average."""
        return self.bands * (len(self.groups.index) / len(self.groups.sizes) if self.groups else 1)

    def tied(self, log_likelihood: Tensor) -> Tensor:
        """For each row, that of all the rows with its level."""
        found = self.groups.total(log_likelihood) if self.groups else log_likelihood
        return found if self.bands == 1 else self.bands * over_bands(found, self.bands)


def certain(p: Tensor, groups: Groups | None) -> tuple[Tensor, ...]:
    """The rows that probabilities (..., N) keep, and those that they exclude."""
    return tuple(groups.total(a.to(p)) > 0 if groups else a for a in (p >= 1, p <= 0))


def neighbours(p: Tensor, grid: tuple[int, int] | None) -> Tensor:
    """The mean of each row's neighbours, (B, N). Beyond the edge stands the row itself."""
    rows, cols = grid or (1, p.shape[-1])
    cells = pad(p.reshape(-1, 1, rows, cols), (1, 1, 1, 1), mode="replicate")[:, 0]
    near = [cells[:, 1:-1, :-2], cells[:, 1:-1, 2:]] * (cols > 1 or rows == 1)
    near += [cells[:, :-2, 1:-1], cells[:, 2:, 1:-1]] * (rows > 1)
    return torch.stack(near).mean(0).flatten(1)


def log_odds_of(p: Tensor, grid: tuple[int, int] | None, groups: Groups | None) -> Tensor:
    """For probabilities (B, N). A group has the mean of its rows' log odds."""
    ones, zeros = certain(p, groups)
    on, off = (a.mean(-1, keepdim=True).clamp_min(1e-30) for a in (p, 1 - p))
    odds = p.masked_fill(ones | zeros, 0.5).logit() - on.log() + off.log()
    if groups is None:
        odds = odds - _COUPLING * (neighbours(p, grid) - on)
    else:
        odds = groups.total(odds) * groups.shares(odds)
    return odds.masked_fill(ones, KEPT).masked_fill(zeros, EXCLUDED)


def favoured(log_likelihood: Tensor, log_odds: Tensor | None) -> Tensor:
    """(B, LEVELS, rows) with the odds, (B, 1, rows). Only the less likely side is changed."""
    if log_odds is None:
        return log_likelihood
    idle, active = log_likelihood[:, :1], log_likelihood[:, 1:]
    against = log_odds.clamp_max(0)
    return torch.cat([idle + (against - log_odds), active + against], 1)


def excluded(log_odds: Tensor) -> Tensor:
    return log_odds < -KEPT

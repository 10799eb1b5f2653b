"""Chains of rows, cut into short segments that a pass walks side by side.

A pass starts each segment from the message that left its neighbour in the pass before. So it takes
``SEGMENT`` steps however long the chain is, and repeating it reaches the exact result.
"""

from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import constants as c


@dataclass(frozen=True)
class Lines:
    """The rows of a row-major grid, or its columns. A plain chain is a grid of one row."""

    grid: tuple[int, int]
    vertical: bool = False
    whole: bool = False
    """Whether each line is one segment, so that a single pass is exact."""

    @classmethod
    def of(cls, N: int, grid: tuple[int, int] | None) -> tuple["Lines", ...]:
        """One entry for each direction in which rows have neighbours."""
        if grid is None or min(grid) == 1:
            return (cls((1, N)),)
        return cls(grid), cls(grid, vertical=True)

    @property
    def count(self) -> int:
        return self.grid[1 if self.vertical else 0]

    @property
    def length(self) -> int:
        return self.grid[0 if self.vertical else 1]

    @property
    def lag(self) -> int:
        """From a row of X to its neighbour."""
        return self.grid[1] if self.vertical else 1

    @property
    def pieces(self) -> int:
        """Segments in one line."""
        return 1 if self.whole else -(-self.length // c.SEGMENT)

    @property
    def segments(self) -> int:
        return self.count * self.pieces

    @property
    def steps(self) -> int:
        """Rows in one segment."""
        return -(-self.length // self.pieces)

    def split(self, a: Tensor) -> Tensor:
        """(..., N) as (..., count, length)."""
        image = a.unflatten(-1, self.grid)
        return image.mT if self.vertical else image

    def fold(self, a: Tensor, fill: float = 0.0) -> Tensor:
        """(..., N) with the first rows of all segments first, then their second rows, and so on."""
        padded = pad(self.split(a), (0, self.pieces * self.steps - self.length), value=fill)
        return padded.reshape(*a.shape[:-1], self.segments, self.steps).mT.flatten(-2)

    def unfold(self, a: Tensor) -> Tensor:
        padded = a.unflatten(-1, (self.steps, -1)).mT.reshape(*a.shape[:-1], self.count, -1)
        image = padded[..., : self.length]
        return (image.mT if self.vertical else image).flatten(-2)

    def linked(self, like: Tensor) -> Tensor:
        """Folded: 1 for the rows that follow another in their line, and 0 elsewhere."""
        follows = pad(like.new_ones(self.count, self.length - 1), (1, 0))
        return self.fold((follows.mT if self.vertical else follows).flatten())

    def hand_on(self, forward: Tensor, backward: Tensor, first: Tensor, last: Tensor) -> Tensor:
        """From the messages that leave the segments, (B, C, segments), to those that enter them.

        ``first`` and ``last`` enter at the two ends of a line. The result is (B, 2, C, segments).
        """
        forward, backward = (a.unflatten(-1, (self.count, -1)) for a in (forward, backward))
        first, last = (a[..., None, None].expand(*forward.shape[:-1], 1) for a in (first, last))
        both = torch.cat([first, forward[..., :-1]], -1), torch.cat([backward[..., 1:], last], -1)
        return torch.stack(both, 1).flatten(-2)


Directions: TypeAlias = tuple[Lines, ...]
"""One entry for each direction in which rows have neighbours."""


def by_direction(ends: Tensor, directions: Directions) -> tuple[Tensor, ...]:
    """Cut an axis over the segments of all directions into one for each."""
    return torch.split(ends, [lines.segments for lines in directions], -1)

"""What a run of EP is told, and what it works out before its first step."""

from typing import NamedTuple

from torch import Tensor


class Options(NamedTuple):
    """They hold for all the problems of a run."""

    grid: tuple[int, int] | None
    nonnegative: bool
    bad_sensors: bool = True
    """Whether sensors may be found bad."""
    first_noise: float = 0.0
    """The share of Y's power at which λ starts, or 0 for the usual start."""


class Constants(NamedTuple):
    seen: Tensor
    """1 for each column that is not zero, and 0 for the others: (B, N)."""
    equal: Tensor
    """For a non-negative X, the unit vector of equal snapshots in the principal directions: (B, C).
    Otherwise it is (B, 0)."""

"""What a run of EP is told, and what it works out before its first step."""

from typing import NamedTuple

from torch import Tensor

from ..._engine.posing.problem import Needs
from ..._engine.records import mapped
from .hints import Groups

NEEDS = Needs(pools_its_prior=True, starts_slowly=True, white_noise=False)


class Options(NamedTuple):
    """All but the tensors hold for all the problems of a run."""

    grid: tuple[int, int] | None
    nonnegative: bool
    max_iter: int
    bad_sensors: bool = True
    """Whether sensors may be found bad."""
    first_noise: float = 0.0
    """The share of Y's power at which λ starts, or 0 for the usual start."""
    bold: bool = False
    """Whether to take long steps where H is a matrix. They suit easy problems, and a first run."""
    first_level: Tensor | None = None
    first_gamma: Tensor | None = None
    """λ and γ of an earlier run to start from, in working units: (B, 1) and (B, N)."""
    log_odds: Tensor | None = None
    """What ``p_prior`` says of each row, as ``hints`` has it: (B, N)."""
    groups: Groups | None = None

    def for_each(self, bands: int) -> "Options":
        """With an entry for each frequency."""
        return self if bands == 1 else mapped(lambda a: a.repeat_interleave(bands, 0), self)


class Constants(NamedTuple):
    seen: Tensor
    """1 for each column that is not zero, and 0 for the others: (B, N)."""
    equal: Tensor
    """For a non-negative X, the unit vector of equal snapshots in the principal directions: (B, C).
    Otherwise it is (B, 0)."""
    cautious: bool = False
    """Whether to start slowly, as ``caution`` says."""
    bold: bool = False
    """As in ``Options``. With an operator, long steps would take up to four times the products."""

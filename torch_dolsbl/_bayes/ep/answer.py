"""The answer so far, and the stopping test.

Where columns are nearly parallel, EP can circle for ever among answers that are about equally good.
The mean over that circle is better than any of them, and their spread belongs in the error bars. So
the iterate and its running mean are both kept, and a change is ‖Δx‖ / √(predicted error).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import constants as c
from .damping import learning_rate
from .energies import energy
from .sites import Cavity
from .snapshots import Snapshots, turning
from .tilted import Tilted


class Marginals(NamedTuple):
    x: Tensor
    """(B, C, N), for the C principal directions of the snapshots."""
    rows: Tensor
    """Each row's variance, mean level and probability of being active: (B, 3, N)."""


class Answer(NamedTuple):
    iterate: Marginals
    average: Marginals
    moved: Tensor
    """The last change of x."""
    error: Tensor
    """The squared error that the variances predict: (B, 1, 1)."""
    relative_error: Tensor
    """That over the energy of x."""
    changes: Tensor
    """Of the iterate and of the average, in error bars: (B, 2)."""


def start(zero: Tensor) -> Answer:
    B, _, N = zero.shape
    nothing, one = Marginals(zero, zero.real.new_zeros(B, 3, N)), zero.real.new_ones(B, 1, 1)
    return Answer(nothing, nothing, zero, one, one, one[:, 0].expand(B, 2))


def predicted_error(tilt: Tilted, cavity: Cavity, seen: Tensor) -> Tensor:
    """Squared, of the rows that are ``seen``: (B, 1, 1). That of the others cannot fall."""
    return (tilt.moments.variance * seen.unsqueeze(-2)).sum(-1, keepdim=True) + cavity.typical


def record(
    k: int,
    old: Answer,
    x: Tensor,
    tilt: Tilted,
    error: Tensor,
    weight: Tensor,
    step: Tensor,
    rise: Tensor,
) -> Answer:
    """Take in the new x, to which ``step`` led. ``rise`` is that of log λ: (B, 1)."""
    n, moved, off = max(1, k + 1 - c.AVERAGE_FROM), x - old.iterate.x, x - old.average.x
    apart, size = energy(off, weight), energy(x, weight).sum(-1, keepdim=True)
    average = iterate = Marginals(x, tilt.rows)
    if n > 1:
        widened = tilt.rows + pad(apart * (1 - 1 / n), (0, 0, 0, 2))
        average = Marginals(old.average.x + off / n, torch.lerp(old.average.rows, widened, 1 / n))

    own = (energy(moved, weight).sum(-1, keepdim=True) / error).sqrt()
    own = torch.maximum(own, c.ERROR_WEIGHT * (error / old.error).log().abs())
    # Cap the error bars, since any change is small beside huge ones.
    bar = torch.minimum(error, c.LARGEST_ERROR * size + 1e-30)
    drift = (apart.sum(-1, keepdim=True) / bar).sqrt() / n
    drift = drift + (0 if n >= c.LEAST_AVERAGED else torch.inf)
    changes = torch.cat([own * (c.USUAL_STEP / step), drift], -1).squeeze(1)
    # While λ is far too low x hardly moves, so a rising λ counts as a change too.
    changes = torch.maximum(changes, rise / learning_rate(step[:, 0]))
    return Answer(iterate, average, moved, error, error / (size + 1e-30), changes.detach())


def steadier(answer: Answer) -> Marginals:
    """The iterate, or the average where that has moved less."""
    circling = (answer.changes[:, 1] < answer.changes[:, 0]).view(-1, 1, 1)
    both = zip(answer.average, answer.iterate, strict=True)
    return Marginals(*(mean.where(circling, last) for mean, last in both))


def turned_back(found: Marginals, P: Tensor, weights: Snapshots, lam: Tensor, M: int) -> Marginals:
    """From the principal directions P to the caller's snapshots."""
    variance = found.rows[:, :1] * weights.error.unsqueeze(-1)
    variance = variance + energy(found.x, turning(weights, lam, M))
    x = (P * weights.gain.unsqueeze(-2)).conj() @ found.x
    return Marginals(x, torch.cat([variance, found.rows[:, 1:]], 1))

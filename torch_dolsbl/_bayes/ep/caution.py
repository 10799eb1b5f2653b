"""A slow start on a Kronecker product, which keeps the pooled posterior's K near the true count.

There a strong row casts ghosts along its whole line of X, far above the variance that idle rows
share. And a λ that overshoots on its way down lets rows fit the noise. Either would wake a fixed
share of all N rows for a few iterations, at a cost of K³.

So the idle rows' variance is first read from the tail of their cavities, and they wake in the order
of their strength, as in stagewise matching pursuit. The tail that noise alone would have is the
bound of Laurent and Massart (2000) on a χ² variable. All of this fades as the iterations go on.
"""

import torch
from torch import Tensor

from ..._posterior.gaussian import Posterior
from .. import constants as c
from .sites import Cavity


def widened(k: int, found: Posterior, cavity: Cavity, numbers: Tensor) -> tuple[Posterior, Cavity]:
    """With the same cavity means, and more variance for the idle rows if too many stand out."""
    idle = (found.gamma <= found.gamma.amin(-1, keepdim=True)).unsqueeze(1)
    N = idle.shape[-1]
    rank = ((~idle).sum(-1, keepdim=True) // 2).clamp_min(c.WAKING).clamp_max(N // 4)
    ranked = (cavity.energy / cavity.v * idle).topk(int(rank.max()) + 1).values
    t = (N / (rank + 1).to(ranked)).log() / numbers.unsqueeze(-1)
    tail = ranked.gather(-1, rank) / (1 + 2 * t.sqrt() + 2 * t)
    factor = (tail * (c.CAUTION * c.CAUTION_DECAY**k)).clamp_min(1)
    v = torch.where(idle, cavity.v * factor, cavity.v)
    kept = (cavity.gamma + cavity.v) / (cavity.gamma + v)
    wider = cavity._replace(v=v, u=cavity.u * kept, typical=cavity.typical * factor)
    return found._replace(Ut=found.Ut * kept), wider


def least_noise(k: int, found: Posterior, cavity: Cavity) -> Tensor:
    """A share of the error with which the others predict a sensor, under the weights: (B, 1)."""
    precision = (found.noise_share / found.lam).sum(-1, keepdim=True) / found.Vt.shape[-1]
    return cavity.scale[:, 0] / precision * (c.CAUTIOUS_FLOOR * c.CAUTIOUS_FLOOR_DECAY**k)

"""Which rows keep their own γ, and the γ₀ that the others share.

A row with the cavity variance v has the share s = γ/(γ + v), and the posterior variance vs.
"""

import torch
from torch import Tensor

from . import constants as c


def pool(share: Tensor, v: Tensor, seen: Tensor, room: int) -> Tensor:
    """The γ for these shares, where the idle rows have one that keeps their mean variance.

    ``seen`` is 0 for a column of zeros. A row is idle until its share is well on the way from the
    mean share to 1, and among the ``room`` largest.
    """
    ranked = share.detach() * seen
    mean = ranked.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True)
    left_out = ranked.topk(room + 1, sorted=False)[0].amin(-1, keepdim=True)
    own = ranked > torch.maximum(mean + c.OWN_ROW * (1 - mean), left_out)
    idle, left = seen * ~own, (1 - share) / v
    common = (share * idle).sum(-1, keepdim=True) / (left * idle).sum(-1, keepdim=True)
    return torch.maximum(share * own / left.where(own, 1), common)


def typical_cavity(gamma: Tensor, lam: Tensor, rows: int) -> Tensor:
    """The v that a random H with so many rows would give: v = λ + Σ γv/(γ + v) / M, (B, 1).

    Newton's steps fall towards it from above.
    """
    v = lam + gamma.sum(-1, keepdim=True) / rows
    for _ in range(c.CAVITY_STEPS):
        share = gamma / (gamma + v)
        spread, squares = ((share * a).sum(-1, keepdim=True) / rows for a in (1 - share, share))
        v = (lam + v * spread) / (1 - squares).clamp_min(1e-3)
    return v


def pool_sensors(lam: Tensor) -> Tensor:
    """Each sensor's λ if it is far above the least, and else the mean of the rest: (B, M)."""
    good = lam <= c.OWN_SENSOR * lam.amin(-1, keepdim=True)
    return torch.where(good, (lam * good).sum(-1, keepdim=True) / good.sum(-1, keepdim=True), lam)

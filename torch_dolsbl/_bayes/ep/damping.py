"""How far an iteration moves.

The step s is the share of the way to the new moments. With φ the angle between x's last two moves,
s ← s exp(0.4 cos φ) within bounds: longer while x keeps its direction.
"""

import torch
from torch import Tensor

from .. import constants as c
from .energies import energy, inner


def start(level: Tensor, *, bold: bool) -> Tensor:
    return torch.full_like(level, c.LONGEST_STEP if bold else c.USUAL_STEP).unsqueeze(-1)


def adapt(
    k: int, step: Tensor, moved: Tensor, before: Tensor, weight: Tensor, error: Tensor
) -> Tensor:
    """The next step, (B, 1, 1), from x's last move and the one ``before``."""
    if k < c.ADAPT_FROM:
        return step
    products = [energy(moved, weight), energy(before, weight), inner(moved, before, weight)]
    now, then, turn = (torch.cat(products, 1).sum(-1, keepdim=True) / error).split(1, 1)
    cosine = turn * (now * then + 1e-12).rsqrt()
    return (step * (c.ADAPT_RATE * cosine).exp()).clamp(c.SHORTEST_STEP, c.LONGEST_STEP)


def learning_rate(step: Tensor) -> Tensor:
    """The same for all that is learned, which goes the whole way unless the step is short."""
    return (step / c.USUAL_STEP).clamp_max(1)

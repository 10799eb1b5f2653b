"""How ``tau="auto"`` ranks its candidates: by the length of the description that each gives Y.

The criterion is −log p(Y | γ, λ), plus a price for the jumps of log γ.
"""

import torch
from torch import Tensor

from .._posterior.model import Model
from .constants import NATS_PER_UNIT
from .differences import Differences
from .schedule import Options
from .step import State

SHARE_OF_TIME = 0.8

_ON_A_CHAIN = ((0.5, 0.0), (0.3, -0.4), (1.5, -0.6), (3.0, -0.5), (4.0, -0.8))
# A cell has twice the neighbours, whose pull towards idle does part of the hyperprior's work.
_ON_A_GRID = ((0.25, -0.6), (0.15, -0.4), (0.25, 0.0), (0.7, -0.7), (2.0, -0.8))


def presets(D: Differences) -> tuple[tuple[float, float], ...]:
    """The (tau, a0) to try. The first is the default, and wins a tie."""
    if D.axes < 1.5:
        return _ON_A_CHAIN
    return tuple((tau * min(1.0, 2 / D.axes), a0) for tau, a0 in _ON_A_GRID)


def candidates(given: Options, D: Differences, *, keep_a0: bool) -> Options:
    """What to try on each problem: (B, candidates)."""
    one = torch.ones_like(given.tau)
    pairs = [(tau * one, given.a0 if keep_a0 else a0 * one) for tau, a0 in presets(D)]
    return Options(*(torch.stack(values, 1) for values in zip(*pairs, strict=True)))


def length(model: Model, state: State, D: Differences) -> Tensor:
    """Nats for Y given the variances, plus nats for the variances themselves: (B,).

    The likelihood alone would always prefer the least TV. The variances are charged for each jump,
    and for its height above what the noise and the other rows hide.
    """
    posterior = model.infer(state.prior)
    data = model.misfit(posterior) * (1.0 if model.Yh.is_complex() else 0.5)
    z, share = state.z, posterior.share / state.lam.shape[-1]
    heights = D(z + (1 + 1 / (share + 1e-9)).log()).abs()
    jumps = 1 - (-D(z).abs()).exp()
    charge = NATS_PER_UNIT / D.axes
    return data + charge * (heights + jumps).sum(-1)


def shortest(tried: Options, lengths: Tensor, *, jointly: bool) -> Options:
    """The best of each problem's candidates, or ``jointly`` the one that is best in sum."""
    lengths = (lengths - lengths[:, :1]).nan_to_num(0, 0, 0)
    if jointly:
        lengths = lengths.sum(0, keepdim=True).expand_as(lengths)
    best = lengths.argmin(-1, keepdim=True)
    return Options(*(a.gather(1, best)[:, 0] for a in tried))

"""The cavity variances that a few draws of the posterior's error show.

Papandreou and Yuille (2010) estimate a posterior's variances by the mean squares of such draws. A
unit column that no other overlaps has the cavity variance λ, so only the excess v − λ is estimated
here. That is Rao and Blackwell's device. A draw for the prior mean √γ a and the data √λ b gives

    z = (γ + λ)u + √γ a − √λ hᴴb        E|z|² = (γ + λ)(v − λ)/(γ + v)        E|u|² = 1/(γ + v)

The ratio of the two is positive, and as accurate for an active row as for an idle one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.probes import pulled_together
from .._linalg.tensors import abs2
from . import constants as c


class Cavities(NamedTuple):
    """Rows where ``seen`` is 0 have no finite v. They get the common one, and have no say in it."""

    gamma: Tensor
    lam: Tensor
    seen: Tensor
    left: Tensor
    q: Tensor
    """Estimates of (v − λ)/(γ + v) and of 1/(γ + v): (N,)."""
    excess: Tensor
    """The v − λ that suits all rows best."""
    numbers: int
    """The real numbers that stand behind each estimate."""

    @classmethod
    def of(cls, Ut: Tensor, alone: Tensor, gamma: Tensor, lam: Tensor, seen: Tensor) -> "Cavities":
        """From the draws' U and their √λ Hᴴb − √γ a: (P, N) each."""
        tiny, total = torch.finfo(gamma.dtype).tiny ** 0.5, gamma + lam
        left = seen * abs2(Ut * total - alone).mean(0) / total + tiny
        q = seen * abs2(Ut).mean(0) + tiny
        excess = left.sum() / q.sum()
        for _ in range(2):
            excess = (left * (total + excess)).sum() / (q * (total + excess)).sum()
        return cls(gamma, lam, seen, left, q, excess, len(Ut) * (2 if Ut.is_complex() else 1))

    def common(self) -> Tensor:
        """One v for all rows: (1,)."""
        return self.lam + self.excess

    def each(self) -> Tensor:
        """Each row's own v: (N,)."""
        logs = (self.left / (self.q * self.excess)).log()
        return self.lam + self.excess * pulled_together(logs, 2 / self.numbers, self.seen).exp()

    @torch.no_grad()
    def understated(self) -> float:
        """The active rows' posterior variance, over what the common v makes of it.

        It is far above 1 where active columns are so alike that the data do not tell them apart.
        """
        share, v = self.gamma / (self.gamma + self.common()), self.common()
        weight = self.seen * share * share
        found = (self.lam + self.gamma * self.left) * (self.gamma / (self.gamma + self.lam))
        found = found.minimum(c.MOST_UNDERSTATED * share * v)
        return float((weight * found).sum() / (weight * share * v).sum())

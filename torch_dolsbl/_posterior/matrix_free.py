"""What the two posteriors for operators have in common. Each takes one problem at a time.

Both work within a budget of products. Once it is spent, the data are replaced by what they last
said of each row, the cavity N(rₙ, vₙ), and any prior gets its posterior with no product:

    uₙ = (rₙ − μₙ)/(γₙ + vₙ)        qₙ = 1/(γₙ + vₙ)

That lets an iteration that cannot stop, as at tol=0, come to rest on what it has.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._linalg.tensors import column_energy, matrix_energy
from . import constants as c
from .gaussian import Posterior, Prior
from .survey import MeasuredOperator

Self = TypeVar("Self", bound="MatrixFree")


def least_noise(lam: Tensor) -> Tensor:
    """λ, or the least that an operator's rounding lets one resolve."""
    eps = torch.finfo(lam.dtype).eps
    return lam.clamp_min(max(c.LEAST_OPERATOR_NOISE, c.OPERATOR_ROUNDINGS * eps))


class LinearSolution(NamedTuple):
    """What products have found under one prior, without the batch axis."""

    prior: Prior
    """With the λ that was used, and with the batch axis."""
    Ut: Tensor
    v: Tensor
    """Each row's cavity variance, or one for all."""
    Vt: Tensor
    noise_share: Tensor
    complete: bool
    """False if the budget ran out on the way, or if the iteration has diverged."""

    def under(self, prior: Prior) -> "LinearSolution":
        """The same cavities, the same Y − HΘ and the same λ under another γ and μ."""
        old = self.prior
        pull = self.Ut * (old.gamma[0] + self.v)
        pull = pull if old.mean is None else pull + old.mean[0]
        pull = pull if prior.mean is None else pull - prior.mean[0]
        Ut = pull * (1 / (prior.gamma[0] + self.v))
        return self._replace(prior=prior._replace(lam=old.lam), Ut=Ut)


@dataclass
class Ledger:
    """What one problem has spent in all its runs, in products for each snapshot and probe."""

    spent: float = 0
    solves: int = 0
    exhausted: bool = False
    alike: bool = True
    """Whether one cavity variance has served all rows so far."""
    gradients: list[float] = field(default_factory=list)
    """For each solve in order, what its gradient took in the latest backward pass."""


@dataclass
class MatrixFree:
    """A ``Model`` but for ``_solve``. All sensors have one λ."""

    Yh: Tensor
    H: MeasuredOperator
    snapshots: int
    anneals: bool = False
    """Whether the first iterations may get a higher λ than they ask for."""
    ledger: Ledger = field(default_factory=Ledger)
    latest: LinearSolution | None = None
    name = ""

    def _solve(self, prior: Prior, budget: float) -> tuple[LinearSolution, float]:
        """The solution, and its cost. That and the budget are in products for each vector."""
        raise NotImplementedError

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        ledger = self.ledger
        # Without an earlier solution there is nothing to fall back on, so a first one is tried.
        if self.latest is None or not ledger.exhausted:
            left = c.PRODUCT_BUDGET - (0 if self.latest is None else ledger.spent)
            budget = min(left, c.SOLVE_BUDGET)
            found, cost = self._solve(prior._replace(lam=least_noise(prior.lam)), budget)
            ledger.spent += cost
            ledger.solves += 1
            ledger.exhausted |= not found.complete
            if found.complete or self.latest is None:
                self.latest = found
        if ledger.exhausted:
            found = self.latest.under(prior)
        (gamma, lam, _), Ut, Vt = found.prior, found.Ut[None], found.Vt[None]
        fit, share = gamma * column_energy(Ut), self.H.seen * gamma / (gamma + found.v)
        residual = lam * lam * matrix_energy(Vt)
        failed = torch.full((1,), -int(ledger.exhausted), device=gamma.device)
        return Posterior(gamma, lam, Ut, fit, share, Vt, residual, found.noise_share, None, failed)

    @property
    def shape(self) -> tuple[int, int]:
        return self.H.shape

    @property
    def column_energy(self) -> Tensor:
        return self.H.seen

    @property
    def variances(self) -> tuple[int, int]:
        return self.shape[1], 1

    def peaks(self) -> Tensor:
        return self.Yh.real.new_zeros(())

    def overlap(self, lag: int) -> Tensor:
        return self.H.gram[lag % len(self.H.gram)]

    def misfit(self, posterior: Posterior) -> Tensor:
        raise NotImplementedError("a method that needs the likelihood needs a matrix")

    def take(self: Self, index: Tensor) -> Self:
        """The one problem for another run, which draws on the same budget."""
        if len(index) != 1:
            raise NotImplementedError("an operator's problems run one at a time")
        return replace(self)

    def observing(self: Self, Yh: Tensor, snapshots: int) -> Self:
        return type(self)(Yh, self.H, snapshots, self.anneals, self.ledger)

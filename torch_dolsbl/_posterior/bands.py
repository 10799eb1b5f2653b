"""Several frequencies as one problem: each has its own Y, H and λ, and they share γ."""

from typing import NamedTuple

import torch
from torch import Tensor

from .gaussian import Posterior, Prior
from .model import Model


class Bands(NamedTuple):
    """A ``Model`` whose groups of sensors are the frequencies.

    ``fit`` and ``share`` are sums over them. ``Yh``, ``Ut`` and ``Vt`` keep one entry for each.
    """

    each: Model
    """The frequencies as problems of their own, those of one problem in a run."""
    bands: int

    @property
    def name(self) -> str:
        return self.each.name

    @property
    def Yh(self) -> Tensor:
        return self.each.Yh

    @property
    def shape(self) -> tuple[int, int]:
        return self.each.shape

    @property
    def snapshots(self) -> int:
        return self.each.snapshots

    @property
    def column_energy(self) -> Tensor:
        return self.each.column_energy

    def spread(self, a: Tensor) -> Tensor:
        """A problem's value for each of its frequencies."""
        return a.repeat_interleave(self.bands, 0)

    def total(self, a: Tensor) -> Tensor:
        """The sum over each problem's frequencies."""
        return a.unflatten(0, (-1, self.bands)).sum(1)

    def prior_of_each(self, prior: Prior) -> Prior:
        return Prior(self.spread(prior.gamma), prior.lam.reshape(-1, 1))

    @property
    def variances(self) -> tuple[int, int]:
        return self.shape[1], self.bands

    def peaks(self) -> Tensor:
        return self.Yh.real.new_zeros(())

    def overlap(self, lag: int) -> Tensor:
        return self.each.overlap(lag).mean()

    def infer(self, prior: Prior, *, accurate: bool = False) -> Posterior:
        each = self.each.infer(self.prior_of_each(prior), accurate=accurate)
        return each._replace(
            gamma=prior.gamma,
            lam=each.lam.view(-1, self.bands),
            fit=self.total(each.fit),
            share=self.total(each.share),
            residual=each.residual.view(-1, self.bands),
            noise_share=each.noise_share.view(-1, self.bands),
            failed=self.total(each.failed),
        )

    def misfit(self, posterior: Posterior) -> Tensor:
        each = posterior._replace(
            fit=self.spread(posterior.fit / self.bands),
            lam=posterior.lam.view(-1, 1),
            residual=posterior.residual.view(-1, 1),
        )
        return self.total(self.each.misfit(each))

    def take(self, index: Tensor) -> "Bands":
        within = torch.arange(self.bands, device=index.device)
        return self._replace(each=self.each.take((index[:, None] * self.bands + within).flatten()))

    def observing(self, Yh: Tensor, snapshots: int) -> "Bands":
        return self._replace(each=self.each.observing(Yh, snapshots))

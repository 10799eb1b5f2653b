"""All that a run finds, in the caller's units, as the second look and the sampler pass it on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.estimate import Status
from .._linalg.tensors import abs2
from . import constants as c
from .diagnostics import Diagnostics

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


class Found(NamedTuple):
    """The fields of ``Result`` for problems along one axis, the status, and the details."""

    x: Tensor
    x_var: Tensor
    gamma: Tensor
    noise_var: Tensor
    support: Tensor
    n_iter: Tensor
    converged: Tensor
    status: Tensor
    p_active: Tensor
    sensor_noise: Tensor
    diagnostics: Tensor
    spread: Tensor
    """What other explanations of Y add to ``x_var``."""

    @classmethod
    def of(cls, fields: list[Tensor]) -> "Found":
        """From the tensors of one run."""
        return cls._make([*fields, torch.zeros_like(fields[1])])

    def fields(self) -> list[Tensor]:
        return [*self._replace(x_var=self.x_var + self.spread)[:-1]]

    @property
    def signs(self) -> Diagnostics:
        return Diagnostics(*self.diagnostics.unbind(-1))

    @property
    def power(self) -> Tensor:
        """Each row's second moment."""
        return abs2(self.x).mean(-1) + self.x_var

    @property
    def excess(self) -> Tensor:
        """Each sensor's noise over the quietest one's."""
        lam = self.sensor_noise.detach()
        return (lam / lam.amin(-1, keepdim=True)).nan_to_num(1.0)

    def in_double(self) -> "Found":
        return Found(*(a.to(_DOUBLE.get(a.dtype, a.dtype)) for a in self))

    def take(self, index: Tensor) -> "Found":
        return Found(*(a[index] for a in self))

    def put(self, index: Tensor, other: "Found") -> "Found":
        both = zip(self, other, strict=True)
        return Found(*(a.index_put((index,), b.to(a.dtype)) for a, b in both))

    @property
    def below_zero(self) -> Tensor:
        """Whether a real x has negative entries that are sure, and matter."""
        x = self.x.detach()
        below = x.clamp_max(0) ** 2
        below = below * (below > c.BELOW_ZERO * self.x_var.detach().unsqueeze(-1))
        return below.sum((-2, -1)) > c.BELOW_ZERO_SHARE * (x * x).sum((-2, -1))

    def nonnegative(self) -> "Found":
        """The prior leaves a little weight below zero. Where Y insists on more, that is said."""
        found = self._replace(x=self.x.clamp_min(0), support=self.support & (self.x > 0).any(-1))
        return found.flagged(self.below_zero, Status.NEGATIVE.value)

    def flagged(self, where: Tensor, status: int) -> "Found":
        """With this status where the mask holds and there is none yet."""
        new = torch.where(where & (self.status == 0), status, self.status)
        return self._replace(status=new, converged=self.converged & ~where)

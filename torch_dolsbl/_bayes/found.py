"""All that a run finds, in the caller's units, as the second look and the sampler pass it on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine import records
from .._engine.outcome import Outcome
from .._engine.result import Result
from .._linalg.tensors import abs2
from . import constants as c
from .ep.diagnostics import Diagnostics

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


class Details(NamedTuple):
    """What ``BayesDoLSBL`` finds beyond the ``Result``."""

    p_active: Tensor
    sensor_noise: Tensor
    diagnostics: Diagnostics
    kappa: Tensor
    """The squared error of H, relative to H."""
    of_gains: Tensor
    """The share of that which is in the sensors' gains."""
    shown_noise: Tensor
    """The noise variance that the data show where they refute the caller's, and otherwise 0."""
    coefficients: Tensor | None = None
    """Of the covariates, if they are wanted."""
    log_evidence: Tensor | None = None

    @classmethod
    def of(
        cls,
        p_active: Tensor,
        sensor_noise: Tensor,
        diagnostics: Diagnostics,
        kappa: Tensor,
        of_gains: Tensor,
    ) -> "Details":
        """Those of a run of EP."""
        return cls(p_active, sensor_noise, diagnostics, kappa, of_gains, torch.zeros_like(kappa))


class Found(NamedTuple):
    """An ``Outcome``, with the fields of its result and of its details side by side."""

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
    diagnostics: Diagnostics
    kappa: Tensor
    of_gains: Tensor
    shown_noise: Tensor
    coefficients: Tensor | None
    log_evidence: Tensor | None
    spread: Tensor
    """What other explanations of Y add to ``x_var``."""

    @classmethod
    def of(cls, outcome: Outcome) -> "Found":
        fields = outcome.result._asdict() | outcome.details._asdict()
        return cls(**fields, status=outcome.status, spread=torch.zeros_like(outcome.result.x_var))

    def outcome(self) -> Outcome:
        widened = self._replace(x_var=self.x_var + self.spread)
        result = Result._make(getattr(widened, name) for name in Result._fields)
        details = Details._make(getattr(self, name) for name in Details._fields)
        return Outcome(result, self.status, details)

    @property
    def power(self) -> Tensor:
        """Each row's second moment."""
        return abs2(self.x).mean(-1) + self.x_var

    @property
    def sure_rows(self) -> Tensor:
        """Σ p_active². The plain sum is far too high where many parallel columns share a row."""
        return (self.p_active * self.p_active).sum(-1)

    def relative_error(self, weight: Tensor | float = 1.0) -> Tensor:
        """The squared error that ``x_var`` predicts over the energy of x, with the rows weighed."""
        x, x_var = self.x.detach(), self.x_var.detach()
        return ((x_var * weight).sum(-1) / (abs2(x).mean(-1) * weight).sum(-1)).nan_to_num(0.0)

    @property
    def noise_ratio(self) -> Tensor:
        """Each sensor's noise over the quietest one's."""
        lam = self.sensor_noise.detach()
        return (lam / lam.amin(-1, keepdim=True)).nan_to_num(1.0)

    def in_double(self) -> "Found":
        return records.mapped(lambda a: a.to(_DOUBLE.get(a.dtype, a.dtype)), self)

    def take(self, index: Tensor) -> "Found":
        return records.taken(self, index)

    def put(self, index: Tensor, other: "Found") -> "Found":
        return records.mapped(lambda a, b: a.index_put((index,), b.to(a.dtype)), self, other)

    def site_variances(self, norms: Tensor) -> Tensor:
        """About the γ of the sites that led to this answer, for columns of these norms.

        An active row has its expected level. An idle one has the variance γv/(γ + v), where v is
        what a random H would leave: the noise, and the other rows' errors spread over the sensors.
        """
        error, noise = self.x_var * norms * norms, self.sensor_noise
        v = noise.amin(-1, keepdim=True) + error.sum(-1, keepdim=True) / noise.shape[-1]
        left = 1 - error / v
        idle = ~self.support & (left > 0)
        return torch.where(idle, torch.minimum(self.gamma, self.x_var / left), self.gamma)

    @property
    def below_zero(self) -> Tensor:
        """Whether a real x has negative entries that are sure, and matter."""
        x = self.x.detach()
        below = x.clamp_max(0) ** 2
        below = below * (below > c.BELOW_ZERO * self.x_var.detach().unsqueeze(-1))
        return below.sum((-2, -1)) > c.BELOW_ZERO_SHARE * (x * x).sum((-2, -1))

    def as_told(self, kept: Tensor, excluded: Tensor) -> "Found":
        """With these rows active, and those zero. EP only tends to that."""
        zeroed = {name: getattr(self, name) * ~excluded for name in ("x_var", "gamma", "spread")}
        return self._replace(
            **zeroed,
            x=self.x * ~excluded.unsqueeze(-1),
            p_active=(self.p_active * ~excluded).masked_fill(kept, 1),
            support=(self.support & ~excluded) | kept,
        )

    def flagged(self, where: Tensor, status: int) -> "Found":
        """With this status where the mask holds and there is none yet."""
        new = torch.where(where & (self.status == 0), status, self.status)
        return self._replace(status=new, converged=self.converged & ~where)

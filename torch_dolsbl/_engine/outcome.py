"""From a method's last state to the result in the caller's units."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._linalg.tensors import scale_rows
from .._posterior.bands import Bands
from .._posterior.gaussian import Posterior, Prior
from .._posterior.model import Model
from .loop import Termination
from .posing.chunks import Chunk
from .posing.problem import Problem
from .result import Result


class Status(IntEnum):
    """Why an answer is not to be trusted, though its iteration may have settled.

    These can befall any method. A method numbers its own failures from 3.
    """

    NONE = 0
    UNSOLVED = 1
    """The budget of products is used up, or the iteration diverged."""
    BROKEN = 2
    """Σ had no factor, or the input was not finite. The result is NaN."""


class Estimate(NamedTuple):
    """A method's answer in working units, with one entry for each frequency if it is wideband."""

    xt: Tensor
    """xᵀ: (B, L, N)."""
    x_var: Tensor
    gamma: Tensor
    lam: Tensor
    """(B, 1)."""
    support: Tensor
    status: Tensor
    """A ``Status``, or one of the method's own: (B,)."""
    details: Any = None
    """A record of what only this method finds."""


class Outcome(NamedTuple):
    """All that a method finds, in the caller's units."""

    result: Result
    status: Tensor
    details: Any = None
    """A record of what only this method finds."""

    def with_x(self, x: Tensor) -> "Outcome":
        return Outcome(self.result._replace(x=x), self.status, self.details)


class Ended(Protocol):
    """A ``Posterior``, or these two of its fields."""

    @property
    def residual(self) -> Tensor: ...

    @property
    def failed(self) -> Tensor: ...


def status_of(posterior: Ended) -> Tensor:
    """Whether the posterior has failed."""
    finite = posterior.residual.isfinite().all(-1)
    status = torch.where(posterior.failed < 0, Status.UNSOLVED.value, Status.NONE.value)
    return torch.where((posterior.failed > 0) | ~finite, Status.BROKEN.value, status)


def gaussian(model: Model, prior: Prior) -> tuple[Estimate, Posterior]:
    """The posterior itself as the answer, for a prior with no mean."""
    bands = model if isinstance(model, Bands) else None
    if bands is not None:
        model, prior = bands.each, bands.prior_of_each(prior)
    posterior = model.infer(prior, accurate=True)
    gamma = posterior.gamma
    # A row is active if it puts more energy into Y than noise puts into one direction.
    margin = gamma * posterior.fit * model.column_energy - (model.snapshots + 1) * posterior.lam
    if bands is not None:
        margin = bands.spread(bands.total(margin))
    x_var = gamma * (1 - posterior.share).clamp_min(0)
    xt = posterior.Ut * gamma.unsqueeze(-2)
    return Estimate(xt, x_var, gamma, prior.lam, margin > 0, status_of(posterior)), posterior


def restore(chunk: Chunk, each: Problem, estimate: Estimate, termination: Termination) -> Outcome:
    """An estimate in the caller's units. Its details are passed on as they are."""
    status, bands = estimate.status, estimate.status.shape[0] // termination.n_iter.shape[0]
    n_iter, converged = (a.unsqueeze(-1).expand(-1, bands).flatten() for a in termination)
    x_scale = torch.where((status == Status.BROKEN.value).unsqueeze(-1), torch.nan, each.x_scale)
    noise_var = estimate.lam * each.y_scale * each.y_scale
    noise_var = noise_var if chunk.noise_var is None else chunk.noise_var
    result = Result(
        x=scale_rows(estimate.xt.mT.contiguous(), x_scale),
        x_var=estimate.x_var * x_scale * x_scale,
        gamma=estimate.gamma * x_scale * x_scale,
        noise_var=noise_var.squeeze(-1),
        support=estimate.support,
        n_iter=n_iter,
        converged=converged & (status == Status.NONE.value),
    )
    return Outcome(result, status, estimate.details)

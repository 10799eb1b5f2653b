"""From a method's last state to the result in the caller's units."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._linalg.tensors import scale_rows
from .._posterior.bands import Bands
from .._posterior.gaussian import Posterior, Prior
from .._posterior.model import Model
from .batch import Batch
from .chunks import Chunk
from .loop import Termination
from .problem import Problem
from .result import Result


class Status(IntEnum):
    """Why a problem's answer is not to be trusted, though its iteration may have settled."""

    NONE = 0
    COLLAPSED = 1
    """The noise estimate has fallen far below what the data can show."""
    DENSE_SUPPORT = 2
    """As many rows are active as there are measurements."""
    UNSOLVED = 3
    """The budget of products is used up, or the iteration diverged."""
    BROKEN = 4
    """Σ had no factor, or the input was not finite. The result is NaN."""
    UNDECIDED = 5
    """Y may as well be noise as signal."""
    WRONG_NOISE = 6
    """The data contradict the noise variance that was given."""
    OFFSET = 7
    """Y holds a constant that H does not explain."""
    UNMIXED = 8
    """Markov chains do not agree."""
    NEGATIVE = 9
    """X was said to be non-negative, and Y calls for negative entries."""


class Estimate(NamedTuple):
    """A method's answer in working units, with one entry for each frequency if it is wideband."""

    xt: Tensor
    """xᵀ: (B, L, N)."""
    x_var: Tensor
    gamma: Tensor
    lam: Tensor
    """(B, 1)."""
    excess: Tensor
    """Positive for the rows that are active: (B, N)."""
    status: Tensor
    """A ``Status``: (B,)."""
    details: tuple[Tensor, ...] = ()
    """What only this method finds."""


class Outcome(NamedTuple):
    """All that a call finds."""

    result: Result
    status: Tensor
    details: list[Tensor]
    batch: Batch
    notes: Any = None


class Ended(Protocol):
    """A ``Posterior``, or these two of its fields."""

    @property
    def residual(self) -> Tensor: ...

    @property
    def failed(self) -> Tensor: ...


def status_of(posterior: Ended) -> Tensor:
    """What the back end has to report."""
    finite = posterior.residual.isfinite().all(-1)
    status = torch.where(posterior.failed < 0, Status.UNSOLVED.value, Status.NONE.value)
    return torch.where((posterior.failed > 0) | ~finite, Status.BROKEN.value, status)


def gaussian(model: Model, prior: Prior) -> tuple[Estimate, Posterior]:
    """The posterior itself as the answer, for a prior with no mean."""
    if isinstance(model, Bands):
        each, posterior = gaussian(model.each, model.prior_of_each(prior))
        return each._replace(excess=model.spread(model.pool(each.excess))), posterior
    posterior = model.infer(prior, accurate=True)
    gamma = posterior.gamma
    # A row is active if it puts more energy into Y than noise puts into one direction.
    excess = gamma * posterior.fit * model.column_energy - (model.snapshots + 1) * posterior.lam
    x_var = gamma * (1 - posterior.share).clamp_min(0)
    xt = posterior.Ut * gamma.unsqueeze(-2)
    return Estimate(xt, x_var, gamma, prior.lam, excess, status_of(posterior)), posterior


def restore(
    chunk: Chunk, each: Problem, estimate: Estimate, termination: Termination
) -> list[Tensor]:
    """The fields of the ``Result``, and then the status."""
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
        support=estimate.excess > 0,
        n_iter=n_iter,
        converged=converged & (status == Status.NONE.value),
    )
    return [*result, status]

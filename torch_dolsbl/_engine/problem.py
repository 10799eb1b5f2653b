"""From the caller's units and sizes to the ones the loop works in, and back."""

import math
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._math.dictionary import Dictionary
from .._math.linalg import matrix_energy, row_energy, row_norm, scale_rows, thin_qr
from .._math.posterior import Model, infer
from .._math.step import State
from .batch import Chunk
from .result import Result

Scaling: TypeAlias = Literal["columns", "matrix", "none"]
"""Y goes to unit power and each column of H, or their mean, to unit norm; or nothing is scaled."""

_TABLE_BYTES = 64 << 20
_TABLE_PAYS_FROM = 3


class Prepared(NamedTuple):
    """H prepared once for all the problems that use it."""

    H: Dictionary
    scale: Tensor
    """What each column was divided by."""
    basis: Tensor | None
    """For M > N, the Q of H = QR. The dictionary is then R."""


class Problem(NamedTuple):
    """What the loop carries for each problem that is still running."""

    model: Model
    noise_var: Tensor | None
    """λ, if it is known."""
    y_scale: Tensor
    x_scale: Tensor
    """Working units times these give the caller's: (B, 1) and (B, N)."""

    def take(self, index: Tensor) -> "Problem":
        def pick(a: Tensor | None) -> Tensor | None:
            return None if a is None else a[index]

        m = self.model
        H = m.H.take(index) if m.H.Hh.ndim == m.Yh.ndim else m.H
        model = m._replace(Yh=m.Yh[index], H=H, spare_energy=pick(m.spare_energy))
        return Problem(model, pick(self.noise_var), self.y_scale[index], self.x_scale[index])


def _nonzero(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1.0)


def _uses_table(H: Tensor, problems: int) -> bool:
    """Whether ``problems`` problems that share H repay the table of its outer products."""
    size = min(H.shape[-2:]) ** 2 * H.shape[-1] * H.real.element_size()
    return H.ndim == 2 and problems >= _TABLE_PAYS_FROM and size <= _TABLE_BYTES


def prepare(H: Tensor, scaling: Scaling, problems: int) -> Prepared:
    Hh = H.mH.resolve_conj().contiguous()
    scale = row_norm(Hh)
    typical = _nonzero(scale.mean(-1, keepdim=True))
    if scaling == "columns":
        scale = torch.where(scale > 0, scale, typical)
    else:
        scale = typical.expand_as(scale) if scaling == "matrix" else torch.ones_like(scale)
    Hh, basis = scale_rows(Hh, 1 / scale), None
    if H.shape[-2] > H.shape[-1]:
        basis, R = thin_qr(Hh.mH, with_q=True)
        Hh = R.mH.resolve_conj().contiguous()
    return Prepared(Dictionary.of(Hh, table=_uses_table(H, problems)), scale, basis)


def pose(chunk: Chunk, dictionary: Prepared, scaling: Scaling) -> Problem:
    """Scale a chunk's measurements, and drop the rows that H cannot reach."""
    M, L = chunk.y.shape[-2:]
    Yh = chunk.y.mH.resolve_conj().contiguous()
    noise_var = chunk.noise_var
    y_scale = row_norm(Yh.flatten(-2)).unsqueeze(-1) / math.sqrt(M * L)
    if scaling == "none":
        y_scale = torch.ones_like(y_scale)
    elif noise_var is not None:
        tiny = torch.finfo(noise_var.dtype).tiny
        y_scale = torch.maximum(y_scale, noise_var.clamp_min(tiny).sqrt())
    divisor = _nonzero(y_scale)
    Yh = scale_rows(Yh, 1 / divisor)
    if noise_var is not None:
        noise_var = noise_var / divisor / divisor

    model = Model(Yh, dictionary.H, L)
    if dictionary.basis is not None:
        inside = Yh @ dictionary.basis
        outside = matrix_energy(Yh - inside @ dictionary.basis.mH)
        model = model._replace(Yh=inside, spare_rows=M - inside.shape[-1], spare_energy=outside)
    return Problem(model, noise_var, y_scale, y_scale / dictionary.scale)


def compress(problem: Problem) -> Problem:
    """For L > M, replace Y by a square factor of YYᴴ, on which alone γ and λ depend."""
    Yh = problem.model.Yh
    if Yh.shape[-2] <= Yh.shape[-1]:
        return problem
    return problem._replace(model=problem.model._replace(Yh=thin_qr(Yh, with_q=False)[1]))


def conclude(problem: Problem, state: State, n_iter: Tensor, converged: Tensor) -> Result:
    """The posterior at the last iterate, in the caller's units. NaN where Σ had no factor."""
    model = problem.model
    posterior = infer(model, state.z.exp(), state.lam, accurate=True)
    sound = (posterior.failed == 0) & posterior.residual.squeeze(-1).isfinite()
    x_scale = torch.where(sound.unsqueeze(-1), problem.x_scale, torch.nan)
    x = scale_rows(posterior.Ut.mT.contiguous(), posterior.gamma * x_scale)
    gamma = posterior.gamma * x_scale * x_scale

    # A row is active if it puts more energy into Y than noise puts into one direction.
    received = posterior.gamma * posterior.fit * row_energy(model.H.Hh)
    excess = received - (model.snapshots + 1) * posterior.lam
    return Result(
        x=x,
        x_var=gamma * (1 - posterior.share).clamp_min(0),
        gamma=gamma,
        noise_var=(state.lam * problem.y_scale * problem.y_scale).squeeze(-1),
        support=excess.sum_to_size(state.z.shape) > 0,
        n_iter=n_iter,
        converged=converged & sound,
    )

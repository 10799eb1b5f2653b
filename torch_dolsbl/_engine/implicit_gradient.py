"""The gradient of an answer alone, through one Gaussian posterior that has it as its mean.

With Γ and Λ the variances of the rows and of the sensors, that mean satisfies
Γ⁻¹(x − μ) = HᴴΛ⁻¹(Y − Hx). Hold Γ, μ and any Λ that was estimated fixed. The implicit function
theorem then gives

    (Γ⁻¹ + HᴴΛ⁻¹H) dx = d[HᴴΛ⁻¹(Y − Hx)] at fixed x

so μ is not needed, and a backward pass is one linear solve.
"""

from functools import partial

import torch
from torch import Tensor

from .._linalg.tensors import abs2, scale_rows
from .._posterior import constants as c
from .._posterior.dense import Dense
from .._posterior.gaussian import Prior
from .._posterior.probed import Inverse, System
from .._posterior.products import Products
from .._posterior.survey import survey
from .._posterior.tall import Tall
from .inputs.batch import Batch
from .posing import chunks
from .posing.problem import Needs, prepare_matrix
from .runtime import precision

_PLAIN = Needs(white_noise=False, first_noise=False, distinct_rows=False)
_LEAST_NOISE = 1e-10
"""Of Y's power: what the solve resolves in double precision."""


def _by_factor(batch: Batch, gamma: Tensor, lam: Tensor, g: Tensor) -> Tensor:
    """(Γ⁻¹ + HᴴΛ⁻¹H)⁻¹g is the posterior mean for Y = 0 and the prior mean Γg."""
    (M, N), H = batch.H.shape[-2:], None

    def work(span: slice) -> Tensor:
        nonlocal H
        cut = chunks.cut(batch, span).promoted(torch.float64)
        H = prepare_matrix(cut.H, _PLAIN, 1) if H is None or not batch.shares_H else H
        each = slice(span.start * batch.bands, span.stop * batch.bands)
        own, noise = gamma[each].double() * H.scale**2, lam[each].double()
        unit = own.mean(-1, keepdim=True) + noise.amin(-1, keepdim=True)
        mean = scale_rows(g[each].to(cut.y), own / H.scale).mT
        nothing, L = torch.zeros_like(cut.y.mH), g.shape[-1]
        model = Tall(nothing, H.Hh, L) if M > N else Dense(nothing, H.H, L)
        found = model.infer(Prior((own / unit).clamp_min(1e-100), noise / unit, mean))
        return scale_rows((mean + found.Ut * found.gamma.unsqueeze(1)).mT, 1 / H.scale).to(g)

    numbers = 2 * chunks.footprint(batch, white_noise=False)
    return torch.cat([*chunks.in_spans(batch, numbers, work)])


def _by_products(H: Products, y: Tensor, gamma: Tensor, lam: Tensor, g: Tensor) -> Tensor:
    """The same by conjugate gradients, for one λ."""
    measured, parts = survey(H, y), []
    for own, noise, wanted in zip(gamma * measured.scale**2, lam.mean(-1), g, strict=True):
        size = (wanted.mT / measured.scale).abs().amax().clamp_min(torch.finfo(own.dtype).tiny)
        system = System(measured, (own / noise).clamp_min(1e-12), torch.ones_like(noise))
        found = system.solve_for_gradient([0.0], 0, wanted.mT / measured.scale / size)
        parts.append((found * (size * noise / measured.scale)).mT)
    return torch.stack(parts)


@torch.no_grad()
def _solve(batch: Batch, gamma: Tensor, lam: Tensor, g: Tensor) -> Tensor:
    given = gamma, lam, chunks.flat(batch, g)
    with precision.no_autocast(g.device):
        if batch.operator is None:
            return _by_factor(batch, *given).reshape(g.shape)
        return _by_products(batch.operator, batch.y, *given).reshape(g.shape)


def with_gradient(batch: Batch, x: Tensor, gamma: Tensor, lam: Tensor) -> Tensor:
    """x, (..., N, L), which was found with no graph, for ``lam`` of shape (..., M) or (..., 1)."""
    y, H, least = batch.y, batch.operator, _LEAST_NOISE
    if H is not None:
        least = max(least, c.OPERATOR_ROUNDINGS * torch.finfo(lam.dtype).eps)
    power = abs2(y.detach()).mean((-2, -1)).unsqueeze(-1)
    lam = torch.maximum(lam, least * power)
    lam = lam.where(lam > 0, 1)
    weight = lam.reciprocal()
    if batch.noise_var is not None:
        weight = weight * (1 - (batch.noise_var - batch.noise_var.detach()).unsqueeze(-1) / lam)
    if H is None:
        pull = (scale_rows(y - batch.H @ x, weight).mH @ batch.H).mH
    else:
        pull = H.adjoint_times((y - H.times(x)) * weight.unsqueeze(-1))
    solve = partial(_solve, batch, chunks.flat(batch, gamma), chunks.flat(batch, lam))
    found: Tensor = Inverse.apply(x, pull, solve)
    return found

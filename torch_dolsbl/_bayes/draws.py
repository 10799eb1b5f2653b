"""Draws of X, by perturbation as in Papandreou and Yuille (2010).

For Z from a Gaussian prior and W from the noise, Z + E[X | Y − HZ − W] has the posterior's law.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.outcome import gaussian
from .._engine.posing import known_variances
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Needs, Problem
from .._engine.routing.costs import Sizes
from .._engine.runtime import devices, memo
from .._linalg.tensors import row_norm, scale_rows, thin_qr
from .._posterior.constants import MANY_SENSORS
from .._posterior.gaussian import Prior
from . import constants as c

_WHITE = Needs(first_noise=False, distinct_rows=False)
_NUMBERS_AT_ONCE = 1 << 22


class States(NamedTuple):
    """What the chains went through. A state with fewer rows is filled up with γ = 0."""

    rows: Tensor
    gamma: Tensor
    """Of those rows: (states, K)."""
    lam: Tensor

    @classmethod
    def of(cls, packed: Tensor) -> "States":
        """From the kernel's list, which has K, λ, K rows and K variances for each state."""
        starts, numbers, at = [], packed.tolist(), 0
        while at < len(numbers):
            starts.append(at)
            at += 2 + 2 * int(numbers[at])
        start = torch.tensor(starts).unsqueeze(-1)
        K = packed[start].long()
        place = torch.arange(max(int(K.max()), 1))
        rows, gamma = (packed[(start + 2 + place + skip) * (place < K)] for skip in (0, K))
        return cls(rows.long() * (place < K), gamma * (place < K), packed[start + 1])


def _normal(like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(like.shape, dtype=dtype, device=device, generator=generator).to(like)


def _posed(y: Tensor, H: Tensor, pools: bool) -> tuple[Problem, Tensor]:
    """Problems with unit noise, and that noise."""
    lam = torch.ones_like(y[:, 0, :1].real)
    ((_, problem),) = known_variances.posed(Chunk(slice(0, len(y)), y, H, lam), _WHITE, pools=pools)
    return problem, lam


def _perturbed(
    y: Tensor, H: Tensor, gamma: Tensor, generator: torch.Generator | None, pools: bool = False
) -> Tensor:
    """A draw for each column of y, (B, M, L), under the prior N(0, γ) and unit noise."""
    z = scale_rows(_normal(y.new_empty(*gamma.shape, y.shape[-1]), generator), gamma.sqrt())
    problem, lam = _posed(y - H @ z - _normal(y, generator), H, pools)
    mean = gaussian(problem.model, known_variances.prior(problem, gamma, lam))[0].xt.mT
    return z + scale_rows(mean, problem.x_scale * (gamma > 0))


def from_chains(out: Tensor, chains: dict[str, Tensor], generator: torch.Generator | None) -> None:
    """Fill ``out``, (count, N, L), each from the posterior of a state that is picked at random."""
    states, y, H = States.of(chains["states"]), chains["y"], chains["H"]
    kappa = chains.get("kappa", 0.0)  # older pickles have none
    device = y.device if generator is None else generator.device
    picks = torch.randint(len(states.lam), (len(out),), generator=generator, device=device).cpu()
    each = len(y) * (states.rows.shape[1] + y.shape[1]) + out[0].numel()
    size = max(1, _NUMBERS_AT_ONCE // each)
    for some, part in zip(picks.split(size), out.split(size), strict=True):
        rows, gamma, lam = (a[some] for a in states)
        columns, mean = H.mT[rows].mT, (gamma.sqrt().unsqueeze(-1) * kappa).to(y.dtype)
        left, columns = (scale_rows(a, lam.rsqrt()) for a in (y - columns @ mean, columns))
        values = mean + _perturbed(left, columns, gamma, generator)
        drawn = y.new_zeros(len(some), H.shape[1], y.shape[1])
        drawn.scatter_add_(1, rows.unsqueeze(-1).expand_as(values), values)
        if "turn" in chains:
            back = chains["turn"].mH
            tilt = _normal(back.expand(len(some), -1, -1), generator)
            tilt = scale_rows(tilt, chains["tilt"].sqrt())
            drawn = drawn @ (back + tilt - tilt @ back.mH @ back)
        if "back" in chains:  # from equalized snapshots
            drawn = drawn @ chains["back"]
        drawn = drawn * chains["scale"]
        if "spread" in chains:  # what other explanations of Y add
            drawn = drawn + scale_rows(_normal(drawn, generator), chains["spread"].sqrt())
        part.copy_(drawn)


def _sites(x_var: Tensor, H: Tensor, pools: bool) -> tuple[Tensor, Tensor]:
    """The γ whose posterior has the variances ``x_var``, and what it lacks of them: (1, N) each.

    This is EP's matching of moments, with the moments held fixed.
    """
    problem, lam = _posed(H.new_ones(1, len(H), 1), H, pools)
    unit = problem.x_scale**2
    wanted = (x_var / unit).clamp_min(1e-30)

    def variances(gamma: Tensor) -> Tensor:
        return gaussian(problem.model, Prior(gamma, lam))[0].x_var

    gamma = wanted
    for _ in range(c.MATCHING_STEPS):
        ratio = wanted / variances(gamma).clamp_min(1e-30)
        gamma = (gamma * ratio.clamp_max(10)).clamp(wanted, wanted / c.LEAST_LEFT**2)
    return gamma * unit, (x_var - variances(gamma) * unit / c.MATCHED).clamp_min(0)


def _white(H: Tensor, lam: Tensor, *, pools: bool) -> Tensor:
    """An H that gives the same posterior variances under unit noise, with N rows if it had many."""
    H = H if pools else H.to(torch.promote_types(H.dtype, torch.float64))
    H = scale_rows(H, lam.to(H.real).rsqrt())
    if len(H) <= max(H.shape[1], MANY_SENSORS):
        return H
    norms = row_norm(H.mT).clamp_min(1e-150)
    return thin_qr(H / norms, with_q=False)[1] * norms


def from_moments(
    out: Tensor,
    x: Tensor,
    x_var: Tensor,
    H: Tensor | None,
    lam: Tensor,
    generator: torch.Generator | None,
    *,
    parallel: bool,
) -> None:
    """Fill ``out``, (count, N, L), from a Gaussian with these moments and the correlations of H."""
    (N, L), lacking, gamma = x.shape, x_var, None
    with memo.within_a_call(), memo.kept_in(None):
        if H is not None and (lam > 0).all() and x_var.isfinite().all():
            device = (devices.detour(x.device) or (x.device,))[0]
            pools = len(H) <= N and not parallel and Sizes.of_matrix(len(H), N, 1).pays(1)
            H = _white(H.to(device, x.dtype), lam.to(device), pools=pools)
            gamma, lacking = _sites(x_var.to(device, H.real.dtype)[None], H, pools)
            lacking = lacking[0].to(x_var.dtype).to(x.device)
        each = (N if H is None else sum(H.shape)) * L
        for part in out.split(max(1, _NUMBERS_AT_ONCE // each)):
            error = x.new_zeros(N, len(part) * L)
            if H is not None and gamma is not None:
                y = H.new_zeros(1, len(H), error.shape[1])
                error = _perturbed(y, H, gamma, generator, pools)[0].to(x.dtype).to(x.device)
            error = error + scale_rows(_normal(error, generator), lacking.sqrt())
            part.copy_(x + error.view(N, -1, L).movedim(1, 0))

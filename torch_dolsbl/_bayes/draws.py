"""Draws of X, by perturbation as in Papandreou and Yuille (2010).

For Z from a Gaussian prior and W from the noise, Z + E[X | Y − HZ − W] has the posterior's law.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.outcome import gaussian
from .._engine.runtime import devices
from .._linalg.tensors import scale_rows
from .._posterior.gaussian import Prior
from . import constants as c
from .evidence import NoiseScaled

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


def _perturbed(
    y: Tensor, H: Tensor, gamma: Tensor, lam: Tensor, generator: torch.Generator | None
) -> Tensor:
    """A draw for each column of y, (B, M, L), under the prior N(0, γ) and the noise N(0, λ)."""
    z = scale_rows(_normal(y.new_empty(*gamma.shape, y.shape[-1]), generator), gamma.sqrt())
    posed = NoiseScaled.of(y - H @ z - scale_rows(_normal(y, generator), lam.sqrt()), H, lam)
    mean = gaussian(posed.model, posed.prior(gamma))[0].xt.mT
    return z + scale_rows(mean, posed.x_scale * (gamma > 0))


def from_chains(chains: dict[str, Tensor], count: int, generator: torch.Generator | None) -> Tensor:
    """(count, N, L): each from the Gaussian posterior of a state that is picked at random."""
    states, y, H = States.of(chains["states"]), chains["y"], chains["H"]
    kappa = chains.get("kappa", 0.0)  # older pickles have none
    device = y.device if generator is None else generator.device
    picks = torch.randint(len(states.lam), (count,), generator=generator, device=device).cpu()
    drawn = y.new_zeros(count, H.shape[1], y.shape[1])
    size = max(1, _NUMBERS_AT_ONCE // (len(y) * (states.rows.shape[1] + y.shape[1])))
    for some, out in zip(picks.split(size), drawn.split(size), strict=True):
        rows, gamma, lam = (a[some] for a in states)
        columns, mean = H.mT[rows].mT, (gamma.sqrt().unsqueeze(-1) * kappa).to(y.dtype)
        each = y - columns @ mean, columns, gamma, lam.expand(-1, len(y))
        values = mean + _perturbed(*each, generator)
        out.scatter_add_(1, rows.unsqueeze(-1).expand_as(values), values)
    if "turn" in chains:
        back = chains["turn"].mH
        tilt = scale_rows(_normal(back.expand(count, -1, -1), generator), chains["tilt"].sqrt())
        drawn = drawn @ (back + tilt - tilt @ back.mH @ back)
    if "back" in chains:  # from equalized snapshots
        drawn = drawn @ chains["back"]
    return drawn * chains["scale"]


def _sites(x_var: Tensor, H: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    """The γ whose posterior has the variances ``x_var``, and what it lacks of them: (1, N) each.

    This is EP's matching of moments, with the moments held fixed.
    """
    posed = NoiseScaled.of(scale_rows(H.new_ones(1, len(H), 1), lam.sqrt()), H, lam)
    unit = posed.x_scale**2
    wanted = (x_var / unit).clamp_min(1e-30)
    gamma = wanted
    for _ in range(c.MATCHING_STEPS):
        ratio = wanted / gaussian(posed.model, Prior(gamma, posed.lam))[0].x_var.clamp_min(1e-30)
        gamma = (gamma * ratio.clamp_max(10)).clamp(wanted, wanted / c.LEAST_LEFT**2)
    reached = gaussian(posed.model, Prior(gamma, posed.lam))[0].x_var
    return gamma * unit, (x_var - reached * unit / c.MATCHED).clamp_min(0)


def from_moments(
    x: Tensor,
    x_var: Tensor,
    H: Tensor | None,
    lam: Tensor,
    count: int,
    generator: torch.Generator | None,
) -> Tensor:
    """(count, N, L): a Gaussian with this mean and these variances, and the correlations of H."""
    N, L = x.shape
    error, lacking = x.new_zeros(N, count * L), x_var
    if H is not None and (lam > 0).all() and x_var.isfinite().all():
        device = (devices.detour(x.device) or (x.device,))[0]
        H = H.to(device).to(torch.promote_types(x.dtype, torch.float64))
        y = H.new_zeros(1, len(H), count * L)
        wanted, lam = (a.to(device).double()[None] for a in (x_var, lam))
        gamma, lacking = _sites(wanted, H, lam)
        error = _perturbed(y, H, gamma, lam, generator)[0].to(x.dtype).to(x.device)
        lacking = lacking[0].to(x_var.dtype).to(x.device)
    error = error + scale_rows(_normal(error, generator), lacking.sqrt())
    return x + error.view(N, count, L).movedim(1, 0)

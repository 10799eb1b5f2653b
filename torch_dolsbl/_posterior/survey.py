"""What a few products show of an operator: its columns' norms, and how they overlap.

For b of random signs E|hₙᴴb|² = ‖hₙ‖², which gives all norms at once. A unit vector eₙ gives the
column hₙ = Heₙ and its overlaps Hᴴhₙ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.probes import pulled_together, signs
from .._linalg.tensors import abs2, row_energy, row_norm
from . import constants as c
from .products import Products
from .spectral import kurtosis


class MeasuredOperator(NamedTuple):
    """H with columns of about unit norm, and without rows that are zero."""

    products: Products
    rows: Tensor | None
    """The rows that are left, if any are gone."""
    scale: Tensor
    """What each column was divided by."""
    seen: Tensor
    """0 for each column that is zero or only rounding, and else 1."""
    gram: Tensor
    """|hₙᴴhₘ|² of a few columns n, at m − n: (N,)."""
    like_random_rows: bool = False
    """HHᴴ is a multiple of I and the overlaps are even, as for random rows of a DFT."""

    @property
    def shape(self) -> tuple[int, int]:
        M, N = self.products.shape
        return M if self.rows is None else len(self.rows), N

    def forward(self, Xt: Tensor) -> Tensor:
        Yt = self.products.forward(Xt * (self.seen / self.scale))
        return Yt if self.rows is None else Yt[:, self.rows]

    def adjoint(self, Yt: Tensor) -> Tensor:
        if self.rows is not None:
            Yt = Yt.new_zeros(len(Yt), self.products.shape[0]).index_add(1, self.rows, Yt)
        return self.products.adjoint(Yt) * (self.seen / self.scale)


def _common_norm(H: Products, like: Tensor) -> Tensor | None:
    """The norm of all columns, (N,), if a few probes show no difference between them."""
    (M, N), count = H.shape, c.NORM_PROBES_FIRST
    if H.column_norms is not None:
        norms = H.column_norms.to(like.real)
        return norms if ((norms / _typical(norms)) ** 2).var(correction=0) < 1e-6 else None
    Zt = H.adjoint(signs(count, M, like, seed=1))
    unit = _typical(Zt)
    energy = abs2(Zt / unit)
    # Products of two probes' energies have the mean ‖hₙ‖⁴, whatever the probes' own variance.
    pairs = (energy.sum(0) ** 2 - (energy * energy).sum(0)).mean() / (count * (count - 1))
    alike = pairs < 1 + c.UNEQUAL_NORMS + c.NORM_SPREADS / math.sqrt(N)
    return (
        unit.expand(N) if alike and energy.mean(0).amin() > c.FAINT_COLUMN / math.sqrt(N) else None
    )


def _typical(a: Tensor) -> Tensor:
    """The root mean square."""
    return (row_norm(a.flatten()) / math.sqrt(a.numel())).clamp_min(torch.finfo(a.dtype).tiny)


def _norms(H: Products, like: Tensor) -> Tensor:
    """Each column's norm."""
    if H.column_norms is not None:
        return H.column_norms.to(like.real)
    M, count = H.shape[0], c.NORM_PROBES_FIRST
    first = signs(count, M, like, seed=1)
    Zt = H.adjoint(first)
    unit = _typical(Zt)
    total = abs2(Zt / unit).sum(0)
    for seed in range(c.NORM_PROBES // count - 1):
        total = total + abs2(H.adjoint(signs(count, M, like, 100 + seed)) / unit).sum(0)
    # A multiple of the same probes is rounded differently.
    rounding = abs2((H.adjoint(first * math.e) / math.e - Zt) / unit).mean(0)
    energy = total / c.NORM_PROBES
    seen = energy > c.COLUMN_ROUNDINGS**2 * rounding
    logs, counted = energy.clamp_min(1e-30).log(), seen.to(energy.dtype)
    centre = (logs * counted).sum() / counted.sum().clamp_min(1)
    noise = (1 if like.is_complex() else 2) / c.NORM_PROBES
    logs = centre + pulled_together(logs - centre, noise, counted)
    return counted * unit * ((logs + noise / 2) / 2).exp()


def _scaled(products: Products, norms: Tensor, like: Tensor) -> tuple[MeasuredOperator, Tensor]:
    """H with these norms divided out, and |hₙᴴhₘ|² of a few columns n with every other."""
    N, seen = products.shape[1], norms > 0
    scale = torch.where(seen, norms, norms.amax().clamp_min(torch.finfo(norms.dtype).tiny ** 0.5))
    H = MeasuredOperator(products, None, scale, seen.to(scale.dtype), torch.zeros_like(scale))
    with torch.no_grad():
        jitter = torch.rand(N, generator=torch.Generator().manual_seed(2)).to(scale)
        reached = H.forward(signs(1, N, like, seed=2) * (1 + jitter))[0] != 0
        if reached.any() and not reached.all():
            H = H._replace(rows=reached.nonzero()[:, 0])
        sample = (jitter + seen).topk(min(c.OPERATOR_COLUMNS, max(1, int(seen.sum())))).indices
        columns = H.forward(like.new_zeros(len(sample), N).scatter(1, sample[:, None], 1))
        overlaps = abs2(H.adjoint(columns)).scatter(1, sample[:, None], 0)
        by_lag = [row.roll(-n) for row, n in zip(overlaps, sample.tolist(), strict=True)]
    return H._replace(gram=torch.stack(by_lag).mean(0)), overlaps


@torch.no_grad()
def _orthogonal_rows(H: MeasuredOperator, b: Tensor) -> bool:
    back = H.forward(H.adjoint(b))
    off = back - b * torch.linalg.vecdot(b, back) / H.shape[0]
    return bool(row_energy(off) < c.ORTHOGONAL_WITHIN**2 * row_energy(back))


def survey(products: Products, like: Tensor) -> MeasuredOperator:
    """Look at an operator with 24 products, and about 85 more unless it is like random rows."""
    if (norms := _common_norm(products, like)) is not None:
        H, overlaps = _scaled(products, norms, like)
        b = signs(1, H.shape[0], like, seed=3)
        if kurtosis(overlaps) <= c.UNEVEN and _orthogonal_rows(H, b):
            # Here one product gives the columns' mean energy exactly.
            exact = row_energy(H.adjoint(b)) / H.shape[1]
            return H._replace(scale=H.scale * exact.sqrt(), like_random_rows=True)
    return _scaled(products, _norms(products, like), like)[0]

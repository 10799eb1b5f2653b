"""What a few products show of an operator: its columns' norms, and which way suits it.

For b of random signs E|hₙᴴb|² = ‖hₙ‖², which gives all norms at once. A unit vector eₙ gives the
column hₙ = Heₙ and its overlaps Hᴴhₙ, and a random sample of columns votes on whether all rows of X
may share one variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.probes import pulled_together, signs
from .._linalg.tensors import abs2, row_energy, row_norm, scale_columns
from . import constants as c
from .products import Products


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
    mixes: bool = False
    """Most rows of X are measured by many sensors, and resemble no other."""
    orthogonal: bool = False
    """HHᴴ is a multiple of I."""

    @property
    def shape(self) -> tuple[int, int]:
        M, N = self.products.shape
        return M if self.rows is None else len(self.rows), N

    def forward(self, Xt: Tensor) -> Tensor:
        Yt = self.products.forward(scale_columns(Xt, self.seen / self.scale))
        return Yt if self.rows is None else Yt[:, self.rows]

    def adjoint(self, Yt: Tensor) -> Tensor:
        if self.rows is not None:
            Yt = Yt.new_zeros(len(Yt), self.products.shape[0]).index_add(1, self.rows, Yt)
        return scale_columns(self.products.adjoint(Yt), self.seen / self.scale)


def _equal(total: Tensor, squares: Tensor, count: int) -> bool:
    """Whether the norms are about equal, from the sums of |hₙᴴb|² and |hₙᴴb|⁴ over some probes."""
    # Products of two probes' energies have the mean ‖hₙ‖⁴, whatever the probes' own variance.
    pairs, mean = (total * total - squares).mean() / (count * (count - 1)), total.mean() / count
    root = math.sqrt(len(total))
    alike = pairs < (1 + c.UNEQUAL_NORMS + c.NORM_SPREADS / root) * mean * mean
    return bool(alike and total.amin() / count > mean * c.FAINT_COLUMN / root)


def _norms(H: Products, like: Tensor) -> tuple[Tensor, bool]:
    """Each column's norm, and whether they are about equal."""
    M, N = H.shape
    if H.column_norms is not None:
        norms = H.column_norms.to(like.real)
        unit = (row_norm(norms) / math.sqrt(N)).clamp_min(torch.finfo(norms.dtype).tiny)
        equal = bool(((norms / unit) ** 2).var(correction=0) < 1e-6)
        return norms, equal
    first = signs(c.NORM_PROBES_FIRST, M, like, seed=1)
    Zt = H.adjoint(first)
    unit = (row_norm(Zt.flatten()) / math.sqrt(Zt.numel())).clamp_min(torch.finfo(Zt.dtype).tiny)
    energy = abs2(Zt / unit)
    total, squares = energy.sum(0), (energy * energy).sum(0)
    if _equal(total, squares, len(first)):
        return unit.expand(N), True
    for seed in range(c.NORM_PROBES // len(first) - 1):
        energy = abs2(H.adjoint(signs(len(first), M, like, 100 + seed)) / unit)
        total, squares = total + energy.sum(0), squares + (energy * energy).sum(0)
    if _equal(total, squares, c.NORM_PROBES):
        return unit.expand(N), True
    # A multiple of the same probes is rounded differently.
    rounding = abs2((H.adjoint(first * math.e) / math.e - Zt) / unit).mean(0)
    energy = total / c.NORM_PROBES
    seen = energy > c.COLUMN_ROUNDINGS**2 * rounding
    logs, counted = energy.clamp_min(1e-30).log(), seen.to(energy.dtype)
    centre = (logs * counted).sum() / counted.sum().clamp_min(1)
    noise = (1 if like.is_complex() else 2) / c.NORM_PROBES
    logs = centre + pulled_together(logs - centre, noise, counted)
    return counted * unit * (logs / 2).exp(), False


def _spread(energy: Tensor) -> Tensor:
    """Over how many entries each row's energy lies."""
    return energy.sum(-1) ** 2 / (energy * energy).sum(-1)


def _vote(H: MeasuredOperator, sample: Tensor, like: Tensor, *, equal: bool) -> MeasuredOperator:
    """``gram`` and ``mixes``, from as many of these columns as it takes to be clear."""
    nearest = math.ceil(c.NEAREST_SHARE * float(H.seen.sum()))
    total, count, lead = torch.zeros_like(H.gram), 0, 0
    for chosen in sample.split(c.SURVEY_ROUND):
        own = chosen.unsqueeze(-1)
        columns = H.forward(like.new_zeros(len(chosen), H.shape[1]).scatter(1, own, 1))
        gram = abs2(H.adjoint(columns)).scatter(1, own, 0)
        overlap, near = gram.sum(-1), gram.topk(nearest, sorted=False).values.sum(-1)
        alone, everywhere = overlap < c.ORTHOGONAL_WITHIN, near < (1 - c.FAR_OVERLAP) * overlap
        mixes = alone | (everywhere & (gram.amax(-1) < c.NEAR_COLUMN))
        mixes = mixes & ((_spread(abs2(columns)) > c.MANY_SENSORS) | (alone & equal))
        for row, n in zip(gram, chosen, strict=True):
            total += row.roll(-int(n))
        count += len(chosen)
        lead += int(mixes.sum() - c.VOTE_AGAINST * (~mixes).sum())
        if abs(lead) >= c.VOTE_LEAD:
            break
    return H._replace(gram=total / count, mixes=lead > 0)


def survey(products: Products, like: Tensor) -> MeasuredOperator:
    """Look at an operator with 20 to 70 products, and 64 more if its columns differ in norm."""
    N = products.shape[1]
    norms, equal = _norms(products, like)
    seen = norms > 0
    scale = torch.where(seen, norms, norms.amax().clamp_min(torch.finfo(norms.dtype).tiny ** 0.5))
    H = MeasuredOperator(products, None, scale, seen.to(scale.dtype), torch.zeros_like(scale))
    with torch.no_grad():
        jitter = torch.rand(N, generator=torch.Generator().manual_seed(2)).to(scale)
        reached = H.forward(scale_columns(signs(1, N, like, seed=2), 1 + jitter))[0] != 0
        if reached.any() and not reached.all():
            H = H._replace(rows=reached.nonzero()[:, 0])

        count = min(c.SURVEY_COLUMNS, max(1, int(seen.sum())))
        H = _vote(H, (jitter + seen).topk(count).indices, like, equal=equal)
        if not (H.mixes and equal):
            return H
        b = signs(1, H.shape[0], like, seed=3)
        back = H.forward(H.adjoint(b))
        off = back - b * torch.linalg.vecdot(b, back) / H.shape[0]
        if not row_energy(off) < c.ORTHOGONAL_WITHIN**2 * row_energy(back):
            return H
    # Here one product gives the columns' mean energy exactly.
    exact = row_energy(H.adjoint(b)) / N
    return H._replace(scale=scale * exact.sqrt(), orthogonal=True)

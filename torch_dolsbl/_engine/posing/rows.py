"""Rows of Y and H that measure nothing new.

A direction that H cannot reach and in which Y is zero, as padding or a repeated row gives, looks
like a measurement without noise. One of them is enough to drive the noise estimate to zero.

But where H all but determines X, and many more rows than its rank agree exactly, they are repeated
measurements, as in a design matrix. They are the evidence that there is no noise, and stay.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.tensors import as_real, over_blocks, row_energy, row_norm
from ..._posterior.first_noise import singular
from ..inputs.batch import Batch
from .chunks import Chunk
from .problem import Needs, Prepared

_NULL = 1e-10
"""Of the energy in the strongest direction of H, or in Y: room for data rounded to six digits."""
_GAP = 1e4
"""A spectrum that fades without such a gap is ill-conditioned, and its weak directions are real."""
_REPLICATED = 1.5
"""Rows for each dimension of H's range, from which they may be repeated measurements."""
_UNDETERMINED = 0.25
"""The share of X that H may then leave open, besides the one dimension of an intercept."""


class _Range(NamedTuple):
    """What H can reach, and how each problem's Y lies to it."""

    basis: Tensor
    rank: Tensor
    holds_y: Tensor
    replicated: Tensor


def _range(chunk: Chunk) -> _Range:
    M, N = chunk.H.shape[-2:]
    exact = torch.promote_types(chunk.y.dtype, torch.float64)
    y, H = (a.detach().to(exact) for a in (chunk.y, chunk.H))
    H = H / row_norm(H.mT).clamp_min(1e-300).unsqueeze(-2)
    y = y / row_norm(y.flatten(1)).clamp_min(1e-300).view(-1, 1, 1)
    if M <= N:
        power, basis = (a.flip(-1) for a in torch.linalg.eigh(H @ H.mH))
    else:
        basis, values, _ = torch.linalg.svd(H, full_matrices=False)
        power = values * values
    reached = power > _NULL * power[..., :1]
    weakest = power.masked_fill(~reached, torch.inf).amin(-1)
    clear = weakest > _GAP * power.masked_fill(reached, 0).amax(-1)
    basis, rank = basis * reached.unsqueeze(-2), reached.sum(-1)
    inside = row_energy((y - basis @ (basis.mH @ y)).flatten(1)) < _NULL
    holds_y = inside & clear & (rank > 0)
    rows, columns = ((H != 0).any(axis).sum(-1) for axis in (-1, -2))
    replicated = (rows >= _REPLICATED * rank) & (columns - rank <= 1 + _UNDETERMINED * rank)
    return _Range(basis, rank, holds_y, holds_y & replicated)


def _first_copies(y: Tensor, H: Tensor) -> Tensor:
    """For each row of [H Y], the first row that equals it, or −1 if it is zero: (B, M)."""

    def key(a: Tensor) -> Tensor:
        a = as_real(a)
        weight = torch.arange(1, a.shape[-1] + 1, device=a.device, dtype=a.dtype).sqrt().sin()
        return over_blocks(lambda rows: (rows * weight).sum(-1), -2, a).expand(y.shape[:-1])

    of_y, of_H, full = key(y), key(H), H.expand(len(y), -1, -1)
    order = of_y.argsort(stable=True)
    order = order.gather(1, of_H.gather(1, order).argsort(stable=True))
    b, i = (of_H.gather(1, order).diff() == 0).nonzero().unbind(-1)
    m, n = order[b, i], order[b, i + 1]
    same_H = (full[b, m] == full[b, n]).all(-1) & (full[b, m] != 0).any(-1)
    same_y = (y[b, m] == y[b, n]).all(-1)
    repeats = torch.zeros_like(order, dtype=torch.bool)
    repeats[b, i + 1] = same_H & same_y
    # If some repeated measurements differ, keep all: the others agree by chance, as integers do.
    repeats[b[same_H & ~same_y]] = False
    rank = torch.arange(y.shape[1], device=y.device).expand_as(order)
    first = order.gather(1, rank.masked_fill(repeats, 0).cummax(-1).values)
    first = torch.empty_like(first).scatter(1, order, first)
    return first.masked_fill((y == 0).all(-1) & (H == 0).all(-1), -1)


def _by_count(chunk: Chunk, count: Tensor) -> Iterator[tuple[int, Tensor, Chunk]]:
    """The problems that keep equally many rows. Frequencies that disagree keep them all."""
    bands, where = chunk.bands, chunk.places()
    count = count.view(-1, bands)
    count = torch.where((count == count[:, :1]).all(-1), count[:, 0], chunk.y.shape[1])
    for rows in count.unique().tolist():
        index = (count == rows).repeat_interleave(bands).nonzero()[:, 0]
        H = chunk.H if chunk.H.ndim == 2 else chunk.H[index]
        noise_var, origin = (a if a is None else a[index] for a in (chunk.noise_var, chunk.origin))
        yield rows, index, Chunk(where[count == rows], chunk.y[index], H, noise_var, bands, origin)


def _without_copies(chunk: Chunk) -> Iterator[Chunk]:
    M = chunk.y.shape[1]
    first = _first_copies(chunk.y.detach(), chunk.H.detach())
    own = torch.arange(M, device=first.device)
    if (copies := (first >= 0) & (first != own)).any():
        first = torch.where(copies & _range(chunk).replicated.unsqueeze(-1), own, first)
    keep = first == own
    keep = keep | ~keep.any(-1, keepdim=True)
    if keep.all():
        yield chunk
        return
    for rows, index, part in _by_count(chunk, keep.sum(-1)):
        if rows == M:
            yield part
            continue
        kept = keep[index].nonzero()[:, 1].view(-1, rows)
        if part.H.ndim == 2:
            H = part.H[kept[0]] if (kept == kept[0]).all() else part.H[kept]
        else:
            H = part.H.take_along_dim(kept.unsqueeze(-1), 1)
        origin = (keep[index].cumsum(-1) - 1).gather(1, first[index].clamp_min(0))
        origin = origin.masked_fill(first[index] < 0, -1)
        yield part._replace(y=part.y.take_along_dim(kept.unsqueeze(-1), 1), H=H, origin=origin)


def _within_range(chunk: Chunk, sensors: int) -> Iterator[Chunk]:
    """Rotate into H's range the problems that lie in it, unless H determines X there."""
    (M, N), device = chunk.H.shape[-2:], chunk.y.device
    basis, rank, holds_y, replicated = _range(chunk)
    count = torch.where(holds_y & ~replicated & (rank < N), rank, M)
    if (count == M).all():
        yield chunk
        return
    for rows, index, part in _by_count(chunk, count):
        if rows < M:
            Qh = basis[..., :rows].mH.to(chunk.y.dtype).to(device)
            Qh = Qh if Qh.ndim == 2 else Qh[index]
            origin = index.new_full((len(index), sensors), -1)
            part = part._replace(y=Qh @ part.y, H=Qh @ part.H, origin=origin)
        yield part


def distinct(chunk: Chunk, H: Prepared, batch: Batch, needs: Needs) -> list[Chunk]:
    """The chunk's problems without such rows, grouped by the number of rows that are left."""
    if not (batch.validate and needs.distinct_rows and H.gram):
        return [chunk]
    if H.gram.weak.any() and singular(H.gram).any():
        sensors = chunk.y.shape[1]
        return [part for each in _without_copies(chunk) for part in _within_range(each, sensors)]
    return [chunk] if H.basis is None else list(_without_copies(chunk))

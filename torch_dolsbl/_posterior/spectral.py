"""H = A ⊗ B in the eigenvectors of HHᴴ, where λI + γHHᴴ is diagonal. A matrix is [[1]] ⊗ B.

The eigenvectors and the eigenvalues of HHᴴ are the Kronecker products of those of AAᴴ and BBᴴ.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import abs2, column_peaks, kron_times, overlap, row_norm, scale_rows
from . import constants as c

_NUMBERS_AT_ONCE = 1 << 22
_WIDEST_VECTOR = 16


def _unit_columns(H: Tensor) -> tuple[Tensor, Tensor]:
    """Hᴴ with rows of unit norm, and the norms."""
    Hh = H.mH.resolve_conj().contiguous()
    norms = row_norm(Hh)
    return scale_rows(Hh, 1 / norms.where(norms > 0, 1)), norms


def _with_others(Hh: Tensor, index: Tensor) -> Tensor:
    """|hₙᴴhₘ|² of each of these unit columns n with every other."""
    Hh = Hh.detach()
    return abs2(Hh[index].conj() @ Hh.mT).scatter_(1, index.unsqueeze(1), 0)


def kurtosis(overlaps: Tensor) -> float:
    """Of a typical column's hₙᴴhₘ, from their squares: (columns, N). It is 1 if they are zero."""
    overlaps = overlaps + c.TIGHT / overlaps.shape[1]
    return float((overlaps.square().mean(1) / overlaps.mean(1).square()).median())


def _survey(Hh: Tensor) -> tuple[float, float]:
    """Of a typical unit column: its largest overlap with another, and the kurtosis of all."""
    index = torch.linspace(0, len(Hh) - 1, c.SURVEY_COLUMNS, device=Hh.device).long()
    overlaps = _with_others(Hh, index)
    return float(overlaps.amax(1).median()), kurtosis(overlaps)


def planes(a: Tensor) -> Tensor:
    """The real and any imaginary part of a matrix, in zero-padded rows."""
    parts = [a.real, a.imag] if a.is_complex() else [a]
    # An odd number of vectors keeps the rows from meeting in the cache.
    stride = (-(-a.shape[1] // _WIDEST_VECTOR) | 1) * _WIDEST_VECTOR
    planes = parts[0].new_zeros(len(parts), len(a), stride)
    for plane, part in zip(planes, parts, strict=True):
        plane[:, : a.shape[1]] = part
    return planes


class Factor:
    """A matrix H of shape (M, N), scaled to unit columns, with HHᴴ = P diag(values) Pᴴ."""

    def __init__(self, Hh: Tensor, norms: Tensor) -> None:
        """From what ``_unit_columns`` gives."""
        N, M = Hh.shape
        self.shape, self.seen = (M, N), (norms > 0).to(norms)
        self.scale = norms.where(norms > 0, norms.mean())
        self.peaks, self.sums = column_peaks(Hh.detach()), abs2(Hh.detach().sum(-1)).mean()
        gram, P = Hh.mH @ Hh, torch.eye(M, dtype=Hh.dtype, device=Hh.device)
        mean, eps = gram.detach().diagonal().real.mean(), torch.finfo(Hh.dtype).eps
        if gram.requires_grad:
            # Eigenvectors have no gradient where eigenvalues meet, so those are moved apart.
            V = torch.linalg.eigh(gram.detach())[1]
            gram = gram + V * (c.SPREAD_APART * mean * torch.arange(M, device=V.device)) @ V.mH
        equal = (gram - mean * P).norm() <= max(c.TIGHT, 30 * eps) * gram.norm()
        self.tight, self.values = bool(equal) and not gram.requires_grad, mean.expand(M)
        if not self.tight:
            values, P = torch.linalg.eigh(gram)
            self.values, Hh = values.where(values > 0, values - values.detach()), Hh @ P
        self.singular = bool(self.values[0] < max(c.SINGULAR, 4 * eps) * M * mean)
        # The columns of Pᴴ[H I], conjugated and in rows. The last M stand for the sensors.
        self.columns = torch.cat([Hh, P])
        self.Hh, self.P = self.columns[:N], self.columns[N:]
        self._nearest = torch.full_like(norms, -1)

    def nearest(self, asked: Tensor) -> Tensor:
        """Each column's largest overlap, at least where the mask holds. None is computed twice."""
        new = (asked & (self._nearest < 0)).nonzero()[:, 0]
        for some in new.split(max(1, _NUMBERS_AT_ONCE // len(asked))):
            self._nearest[some] = _with_others(self.Hh, some).amax(1)
        return self._nearest

    @cached_property
    def overlaps(self) -> Tensor:
        """|hₙᴴhₘ|² of all pairs, in zero-padded rows."""
        Hh = self.Hh.detach()
        return planes(abs2(Hh @ Hh.mH))[0]

    @cached_property
    def planes(self) -> Tensor:
        """``columns`` for the kernel."""
        return planes(self.columns)


class Chosen(NamedTuple):
    """K columns of [H I] for each problem, conjugated and in rows: ``left`` ⊗ ``right``."""

    left: Tensor | None
    right: Tensor

    def times(self, factor: Tensor) -> "Chosen":
        return self._replace(right=scale_rows(self.right, factor))

    def whole(self) -> Tensor:
        """(B, K, M)."""
        return self.right if self.left is None else _outer(self.left, self.right)

    def _weighted(self, weight: Tensor) -> list[Tensor]:
        """Each side under its part of weights that are a Kronecker product too."""
        if self.left is None:
            return [self.right * weight.unsqueeze(-2)]
        sizes = self.left.shape[-1], self.right.shape[-1]
        weight = weight.expand(-1, sizes[0] * sizes[1]).unflatten(-1, sizes)
        across = weight.sum(-1) / weight.sum((-2, -1)).unsqueeze(-1)
        return [self.left * across.unsqueeze(-2), self.right * weight.sum(-2, keepdim=True)]

    def _sides(self) -> list[Tensor]:
        return [a for a in self if a is not None]

    def gram(self, weight: Tensor, other: "Chosen | None" = None) -> Tensor:
        """Their inner products under these weights, with themselves or with others: (B, K, any)."""
        pairs = zip(self._weighted(weight), (other or self)._sides(), strict=True)
        return reduce(torch.mul, (a @ b.mH for a, b in pairs))

    def energy(self, weight: Tensor) -> Tensor:
        """The diagonal of ``gram``."""
        pairs = zip(self._weighted(weight), self._sides(), strict=True)
        return reduce(torch.mul, (torch.linalg.vecdot(a, b).real for a, b in pairs))

    def adjoint(self, Vt: Tensor) -> Tensor:
        """(B, L, M) to (B, L, K)."""
        if self.left is None:
            return Vt @ self.right.mT
        V = Vt.unflatten(-1, (self.left.shape[-1], -1))
        return (V @ self.right.mT.unsqueeze(1) * self.left.mT.unsqueeze(1)).sum(-2)

    def forward(self, Zt: Tensor) -> Tensor:
        """(B, L, K) to (B, L, M)."""
        if self.left is None:
            return (Zt.conj() @ self.right).conj()
        each = Zt.conj().unsqueeze(-2) * self.left.mT.unsqueeze(1)
        return (each @ self.right.unsqueeze(1)).flatten(-2).conj()


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


@dataclass
class Spectral:
    """Its products take and give vectors in rows."""

    A: Factor
    B: Factor
    uneven: bool
    """Whether a column overlaps some others far more than the rest, and ``leverage`` is at hand."""

    def __post_init__(self) -> None:
        A, B = self.A, self.B
        self.shape = A.shape[0] * B.shape[0], A.shape[1] * B.shape[1]
        self.values = _outer(A.values, B.values)[: 1 if A.tight and B.tight else None]
        self.scale, self.seen = _outer(A.scale, B.scale), _outer(A.seen, B.seen)
        self.peaks = _outer(A.peaks, B.peaks)

    def overlap(self, lag: int) -> Tensor:
        """The mean of |hₙᴴhₘ|² over the columns ``lag`` apart."""

        def total(H: Factor, lag: int) -> Tensor:
            return overlap(H.Hh, lag) * max(0, H.shape[1] - lag) if lag else H.seen.sum()

        Nb = self.B.shape[1]
        steps, rest = divmod(lag, Nb)
        within = total(self.A, steps) * total(self.B, rest)
        wrapped = total(self.A, steps + 1) * total(self.B, Nb - rest)
        return (within + wrapped) / max(1, self.shape[1] - lag)

    def nearest(self, rows: Tensor) -> Tensor:
        """The largest |hₙᴴhₘ|² of any column n where the mask holds: (B, N) to (B,)."""
        rows = rows.unflatten(-1, (self.A.shape[1], -1))
        both = (self.A, rows.any(-1)), (self.B, rows.any(-2))
        return torch.maximum(*((H.nearest(mask.any(0)) * mask).amax(-1) for H, mask in both))

    def leverage(self, shares: Tensor) -> Tensor:
        """Σₘ shareₘ |hₙᴴhₘ|² for each column n: (B, N)."""
        A, B = (H.overlaps[:, : H.shape[1]] for H in (self.A, self.B))
        return kron_times(A, B, shares)

    def turn(self, Yt: Tensor) -> Tensor:
        """From the sensors to the eigenvectors."""
        return kron_times(self.A.P.mT, self.B.P.mT, Yt.conj()).conj()

    def turn_back(self, Vt: Tensor) -> Tensor:
        return kron_times(self.A.P, self.B.P, Vt)

    def forward(self, Xt: Tensor) -> Tensor:
        return kron_times(self.A.Hh.mT, self.B.Hh.mT, Xt.conj()).conj()

    def adjoint(self, Vt: Tensor) -> Tensor:
        return kron_times(self.A.Hh, self.B.Hh, Vt)

    def choose(self, index: Tensor) -> Chosen:
        """The columns of [H I] at ``index``, (B, K). Weights factor if A or B is tight."""
        if self.A.shape == (1, 1):
            return Chosen(None, self.B.columns[index])
        (Mb, Nb), Na, N = self.B.shape, self.A.shape[1], self.shape[1]
        i = torch.where(index < N, index // Nb, Na + (index - N) // Mb)
        j = torch.where(index < N, index % Nb, Nb + (index - N) % Mb)
        left, right = self.A.columns[i], self.B.columns[j]
        separable = self.A.tight or self.B.tight
        return Chosen(left, right) if separable else Chosen(None, _outer(left, right))


def spectral(factors: tuple[Tensor, ...], *, choosy: bool) -> Spectral | None:
    """Of a matrix or of two factors. None if H is not finite or has a row of zeros.

    With ``choosy``, also if most columns have close neighbours, if their overlaps are uneven and
    too many to keep, or if some rows measure nothing new.
    """
    both = [_unit_columns(a) for a in (factors[0].new_ones(1, 1), *factors)[-2:]]
    if not all(norms.isfinite().all() for _, norms in both):
        return None
    nearest, peaked = map(max, *(_survey(Hh) for Hh, _ in both))
    uneven, shapes = len(factors) > 1 or peaked > c.UNEVEN, [Hh.shape for Hh, _ in both]
    kept = all(c.KEPT_COLUMNS >= N or c.KEPT_WIDTH * M >= N for N, M in shapes)
    if choosy and (nearest > c.TOO_NEAR or (uneven and not kept)):
        return None
    A, B = (Factor(*a) for a in both)
    unfit = any((a.peaks == 0).any() or (choosy and a.singular) for a in (A, B))
    return None if unfit else Spectral(A, B, uneven and kept)

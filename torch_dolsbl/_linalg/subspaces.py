"""Whitening, and the orthogonal complement of a subspace.

The gradients of ``eigh`` and ``svd`` are infinite where two values meet, as all do for I. So both
run on detached input here, and a term that is zero carries the gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor


def inverse_root(R: Tensor, values: Tensor, V: Tensor, nulls: int) -> Tensor:
    """R^(−1/2) on all but the first ``nulls`` of its eigenvectors V, and zero on those.

    Its derivative is that of any function of a Hermitian matrix, by Daleckii and Krein.
    """
    V, root = V[..., nulls:], values[..., nulls:, None].sqrt()
    moved = V.mH @ (R - R.detach()) @ V / (root * root.mT * (root + root.mT))
    return V @ (torch.diag_embed(1 / root[..., 0]) - moved) @ V.mH


def orthonormalizer(Z: Tensor, values: Tensor, Vh: Tensor, rank: int) -> Tensor:
    """The B for which ZB is an orthonormal basis of Z's range, from Z's SVD."""
    B = Vh[..., :rank, :].mH / values[..., None, :rank]
    Q = Z @ B
    return 1.5 * B - 0.5 * B @ (Q.mH @ Q)


def rows(a: Tensor, index: Tensor) -> Tensor:
    """Of (B, M, K), the rows (B, M′). Either B may be 1."""
    if len(index) == 1:
        return a.index_select(1, index[0])
    return a.take_along_dim(index.unsqueeze(-1), 1)


def placed(a: Tensor, index: Tensor, M: int) -> Tensor:
    """The adjoint of ``rows``."""
    zeros = a.new_zeros(len(a), M, a.shape[-1])
    if len(index) == 1:
        return zeros.index_copy_(1, index[0], a)
    return zeros.scatter(1, index.unsqueeze(-1).expand_as(a), a)


class Complement(NamedTuple):
    """Coordinates in the orthogonal complement of k columns, each of which is nearly one row.

    A block Householder reflection I − V G⁻¹Vᴴ (Schreiber and Parlett, 1988) turns the columns onto
    the k rows that they weigh most on, and those rows are dropped.
    """

    V: Tensor
    weights: Tensor
    """G⁻¹Vᴴ."""
    kept: Tensor
    """(B, M − k)."""

    @classmethod
    def of(cls, Q: Tensor) -> "Complement":
        """For orthonormal columns, (B, M, k)."""
        M, k = Q.shape[-2:]
        # Single precision, so that rounding does not decide among equal rows.
        order = Q.detach().norm(dim=-1).float().argsort(descending=True, stable=True)
        corner = rows(Q, order[:, :k])
        left, _, right = torch.linalg.svd(corner.detach())
        V = Q + placed(left @ right, order[:, :k], M)
        return cls(V, torch.linalg.solve(V.mH @ Q, V.mH), order[:, k:].sort().values)

    def forward(self, a: Tensor) -> Tensor:
        return rows(a - self.V.to(a.dtype) @ (self.weights.to(a.dtype) @ a), self.kept)

    def adjoint(self, a: Tensor) -> Tensor:
        a = placed(a, self.kept, self.V.shape[1])
        return a - self.weights.mH.to(a.dtype) @ (self.V.mH.to(a.dtype) @ a)

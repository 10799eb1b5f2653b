"""Sparse matrices and operators as inputs: one form for all, and the checks they must pass."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._linalg.probes import signs
from ..._linalg.tensors import abs2, row_norm
from ..._posterior.products import Map, Operator, Products, checked
from . import checks, kronecker
from .kronecker import Kronecker

DENSE_UP_TO = 1 << 21
"""Entries of an H that is made dense, which is exact and at that size about as fast."""

_NUMPY_PROTOCOL = "shape", "dtype", "matmat", "rmatmat"
_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-5}
"""Room for a function that works in the next lower precision."""


def is_sparse(H: object) -> bool:
    """Whether H is a sparse matrix of torch or of SciPy."""
    return H.layout != torch.strided if isinstance(H, Tensor) else hasattr(H, "tocoo")


def is_operator(H: object) -> bool:
    return isinstance(H, Operator | Kronecker) or (
        not isinstance(H, Tensor) and all(hasattr(H, name) for name in _NUMPY_PROTOCOL)
    )


def sparse_tensor(H: Any, device: torch.device | None) -> Tensor:
    """A sparse matrix as a coalesced COO tensor."""
    if isinstance(H, Tensor):
        return H.to_sparse_coo().coalesce()
    H = H.tocoo()
    if H.ndim != 2:
        raise ValueError(f"a sparse H must have shape (M, N), got {H.shape}")
    indices = checks.tensor("H", np.stack([H.row, H.col]).astype(np.int64), device)
    values = checks.tensor("H", H.data, device)
    return torch.sparse_coo_tensor(indices, values, H.shape, check_invariants=True).coalesce()


def of_sparse(H: Tensor, dtype: torch.dtype, *, validate: bool) -> Products:
    """The products of a coalesced COO matrix, in the precision of ``dtype``."""
    H = H.to(dtype if H.is_complex() else dtype.to_real())
    indices, values = H.indices(), H.values()
    if validate and not values.isfinite().all():
        where = tuple(indices[:, ~values.isfinite()][:, 0].tolist())
        raise ValueError(f"H must be finite, but holds NaN or infinity at index {where}")

    def product(at: Tensor, entries: Tensor, shape: tuple[int, int]) -> Map:
        if entries.requires_grad:  # sparse products would make H's gradient dense on the way
            column = entries.unsqueeze(-1)
            return lambda X: X.new_zeros(shape[0], X.shape[1]).index_add(
                0, at[0], column * X[at[1]]
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            A = torch.sparse_coo_tensor(at, entries, shape, check_invariants=False).to_sparse_csr()
        return lambda X: A @ X

    M, N = H.shape
    forward = product(indices, values, (M, N))
    adjoint = product(indices.flip(0), values.conj_physical(), (N, M))
    peak = torch.cat([values.detach().abs(), values.real.new_full((1,), 1e-30)]).amax()
    energy = values.real.new_zeros(N).index_add(0, indices[1], abs2(values / peak))
    norms = torch.where(energy > 0, peak * torch.where(energy > 0, energy, 1).sqrt(), 0)
    return Products(Operator(forward, adjoint, (M, N)), H.dtype, H.requires_grad, norms)


class _ThroughNumPy(torch.autograd.Function):
    """A product of a NumPy operator. Its gradient is the other product."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, H: Any, name: str) -> Tensor:
        ctx.other = H, "rmatmat" if name == "matmat" else "matmat"
        found = getattr(H, name)(X.detach().resolve_conj().cpu().numpy())
        found = checks.tensor(f"the result of H's {name}", found, X.device)
        return found.to(X.dtype) if found.is_complex() == X.is_complex() else found

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _ThroughNumPy.apply(gradient.clone(), *ctx.other), None, None


def _of_numpy(H: Any) -> tuple[Operator, torch.dtype]:
    declared = checks.tensor("H's dtype", np.empty(0, H.dtype)).dtype
    operator = Operator(
        lambda X: _ThroughNumPy.apply(X, H, "matmat"),
        lambda Y: _ThroughNumPy.apply(Y, H, "rmatmat"),
        H.shape,
    )
    return operator, torch.promote_types(declared, torch.float32)


def adopt(H: Any, y: Tensor) -> Products:
    """An operator's products. A function is first tried on real input in y's precision."""
    real = torch.promote_types(y.real.dtype, torch.float32)
    other = torch.float32 if real == torch.float64 else torch.float64
    tried = [real, real.to_complex(), other, other.to_complex()]
    if not isinstance(H, Operator):
        H, declared = _of_numpy(H)
        tried = [torch.promote_types(declared, real)]
    errors = []
    for dtype in tried:
        given = torch.ones(H.shape[1], 1, dtype=dtype, device=y.device)
        try:
            found = H.forward(given.clone())
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            errors.append(error)
            continue
        found = checked("forward", found, given, H.shape[0])
        return Products(H, torch.promote_types(dtype, found.dtype), found.requires_grad)
    raise ValueError(
        f"H's forward must take shape ({H.shape[1]}, K), but raised: {errors[0]}"
    ) from errors[0]


@torch.no_grad()
def verify(H: Products, device: torch.device) -> None:
    """Refuse functions that are not finite, not linear, or not each other's adjoint."""
    (M, N), like = H.shape, torch.empty(0, dtype=H.dtype, device=device)
    mix, tolerance = 0.6 - 1.3j if H.dtype.is_complex else -1.3, _TOLERANCE[like.real.dtype]
    pairs = []
    for name, apply, length in ("forward", H.forward, N), ("adjoint", H.adjoint, M):
        given = signs(2, length, like, seed=length)
        given = given * torch.rand(2, length, generator=torch.Generator().manual_seed(0)).to(device)
        try:
            found, mixed = apply(given), apply(3 * given[:1] + mix * given[1:])[0]
        except (RuntimeError, TypeError, IndexError) as error:
            raise ValueError(
                f"H's {name} must take shape ({length}, K), but raised: {error}"
            ) from error
        if not found.isfinite().all():
            raise ValueError(f"H must be finite, but its {name} returned NaN or infinity")
        if not row_norm(3 * found[0] + mix * found[1] - mixed) <= tolerance * row_norm(mixed):
            real = apply(3 * given[:1] - given[1:])[0]
            if H.dtype.is_complex and row_norm(
                3 * found[0] - found[1] - real
            ) <= tolerance * row_norm(real):
                raise ValueError(
                    f"H's {name} is not linear: it is linear over the reals only, as an FFT of "
                    'real input is. Give the complex transform and constraint="real", or a real '
                    "operator that stacks real and imaginary parts, and stack y in the same way"
                )
            raise ValueError(
                f"H's {name} is not linear: applied to a sum of two vectors, it does not give the "
                "sum of their results. It must also treat each of its K columns on its own"
            )
        pairs.append((given, found))
    (x, Hx), (y, Hhy) = pairs
    # A second pair along Hx, for which the two sides are as large as they can be.
    back = H.adjoint(Hx[:1] / row_norm(Hx[0]).clamp_min(1e-30))
    sides = [(y.conj() @ Hx.mT, Hhy.conj() @ x.mT), (row_norm(Hx[0]), back[0].conj() @ x[0])]
    typical = row_norm(Hx[0]) * 3**-0.5, row_norm(Hx[0])
    for (left, right), size in zip(sides, typical, strict=True):
        if not (left - right).abs().amax() <= 10 * tolerance * size:
            ratio = (sides[1][1] / sides[1][0]).item()
            raise ValueError(
                "H's adjoint is wrong: it fails the dot test <Hx, y> = <x, H^H y>, and for y = Hx "
                f"the right side is {ratio:.4g} times the left. It must be the conjugate transpose "
                "of the forward function, not its inverse: check the scaling of any FFT, and the "
                "conjugation"
            )


def admit(
    H: Any, y: Tensor, validate: bool, matrix_for: str | None, *, may_read: bool
) -> Tensor | Products:
    """A sparse matrix or an operator, as a matrix if it is small or ``matrix_for`` needs one."""
    sparse, small = is_sparse(H), math.prod(H.shape) <= DENSE_UP_TO
    if isinstance(H, Tensor) and (small or matrix_for or H.ndim != 2 or H.dense_dim()):
        return checks.dense("H", H, matrix_for and f"{matrix_for} needs H as a dense matrix")
    if matrix_for and not small:
        raise TypeError(
            f"{matrix_for} needs H as a dense matrix, and this {type(H).__name__} of shape "
            f"{tuple(H.shape)} is too large to be made one unasked. BayesDoLSBL takes it as it "
            "is, and so does DoLSBL with a number for tau"
        )
    if torch.compiler.is_exporting():
        if not small:
            raise RuntimeError(
                "torch.export needs H as a matrix: a large operator's solves read values"
            )
        may_read = False
    if isinstance(H, Kronecker):
        A, B = kronecker.factors(H, y, validate=validate)
        pools = not small or (may_read and not matrix_for and kronecker.pools(A, B, y))
        formed = y.is_meta or not pools
        return torch.kron(A.contiguous(), B.contiguous()) if formed else kronecker.products(A, B)
    if sparse:
        H = sparse_tensor(H, y.device)
        if small or H.device != y.device:
            return H.to_dense() if small else H
        return of_sparse(H, checks.common_dtype(y.dtype, H.dtype), validate=validate)
    products = adopt(H, y)
    if validate and not y.is_meta:
        verify(products, y.device)
    return products.matrix(y.device) if small else products

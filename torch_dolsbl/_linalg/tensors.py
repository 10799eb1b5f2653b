"""Small operations that serve real and complex tensors alike."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_BLOCK = 1 << 19


def _in_blocks(a: Tensor) -> bool:
    return not torch.compiler.is_compiling() and a.is_cpu and a.numel() > 4 * _BLOCK


def over_blocks(function: Callable[..., Tensor], axis: int, *tensors: Tensor) -> Tensor:
    """``function`` of blocks along an axis of these tensors, joined along its last axis.

    A large tensor on a CPU is cut, so that what the function makes on the way stays in the cache.
    """
    if not _in_blocks(a := tensors[0]):
        return function(*tensors)
    size = max(1, _BLOCK * a.shape[axis] // a.numel())
    blocks = zip(*(each.split(size, axis) for each in tensors), strict=True)
    return torch.cat([function(*same) for same in blocks], -1)


def as_real(a: Tensor) -> Tensor:
    """View a complex last axis of length n as 2n real numbers."""
    return torch.view_as_real(a.resolve_conj()).flatten(-2) if a.is_complex() else a


def constants(values: Sequence[float], like: Tensor) -> Tensor:
    """These numbers in a real tensor, made on the device: an upload would break a CUDA graph."""
    return torch.stack([like.real.new_full((), value) for value in values])


def abs2(a: Tensor) -> Tensor:
    """|a|², with a finite gradient at zero."""
    if not a.is_complex():
        return a * a
    re, im = a.real, a.imag
    return torch.addcmul(re * re, im, im)


def row_energy(a: Tensor) -> Tensor:
    """The sum of |a|² over the last axis."""
    norm = torch.linalg.vector_norm(as_real(a), dim=-1)
    return norm * norm


def column_energy(a: Tensor) -> Tensor:
    """The sum of |a|² over the last axis but one."""
    return torch.linalg.vecdot(a, a, dim=-2).real


def column_peaks(a: Tensor) -> Tensor:
    """The largest |a|² over the last axis but one."""
    return over_blocks(lambda block: abs2(block).amax(-2), -1, a)


def matrix_energy(a: Tensor) -> Tensor:
    """The sum of |a|² over the last two axes, as (..., 1)."""
    if a.is_complex():
        norm = torch.linalg.vector_norm(torch.view_as_real(a.resolve_conj()), dim=(-3, -2, -1))
    else:
        norm = torch.linalg.vector_norm(a, dim=(-2, -1))
    return (norm * norm).unsqueeze(-1)


def overlap(a: Tensor, lag: int) -> Tensor:
    """The mean of |aₙaₘᴴ|² over the rows that are ``lag`` apart, or 0 if there are none."""
    products = over_blocks(torch.linalg.vecdot, -2, a[..., lag:, :], a[..., :-lag, :])
    return row_energy(products) / max(1, products.shape[-1])


def row_norm(a: Tensor) -> Tensor:
    """The norm over the last axis, safe where the squares would overflow or vanish."""

    def norm(a: Tensor) -> Tensor:
        a = as_real(a)
        peak = a.detach().abs().amax(-1, keepdim=True).clamp_min(torch.finfo(a.dtype).tiny)
        return torch.linalg.vector_norm(a / peak, dim=-1) * peak.squeeze(-1)

    if a.ndim > 1 and _in_blocks(a) and a.stride(-2) < a.stride(-1):
        return norm(over_blocks(lambda block: norm(block).unsqueeze(-1), -1, a))
    return over_blocks(norm, -2, a) if a.ndim > 1 else norm(a)


def running_sum(a: Tensor) -> Tensor:
    """Along the last axis. CUDA's own is not deterministic, so where that is asked, it doubles."""
    if a.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return a.cumsum(-1)
    for level in range((a.shape[-1] - 1).bit_length()):
        a = a + torch.nn.functional.pad(a[..., : -(1 << level)], (1 << level, 0))
    return a


def scale_rows(a: Tensor, weight: Tensor) -> Tensor:
    """diag(weight) a for a real weight, without promoting the weight to complex."""
    scaled = as_real(a) * weight.unsqueeze(-1)
    return torch.view_as_complex(scaled.unflatten(-1, (-1, 2))) if a.is_complex() else scaled


def kron_times(A: Tensor, B: Tensor, Xt: Tensor) -> Tensor:
    """A X Bᵀ for each X that lies flattened by rows along the last axis of ``Xt``."""
    if A.numel() == 1:
        return (A[0, 0] * Xt) @ B.mT
    X = Xt.unflatten(-1, (A.shape[1], B.shape[1]))
    if len(A) * B.shape[1] * (A.shape[1] + len(B)) < A.shape[1] * len(B) * (B.shape[1] + len(A)):
        return (A @ X @ B.mT).flatten(-2)
    return (A @ (X @ B.mT)).flatten(-2)


def thin_qr(a: Tensor, *, with_q: bool) -> tuple[Tensor, Tensor]:
    """QR of a tall matrix with entries of order one, differentiable at any rank.

    A multiple of the identity is stacked under ``a``. It moves RᴴR by less than rounding does.
    """
    rows, cols = a.shape[-2:]
    eye = torch.eye(cols, dtype=a.dtype, device=a.device) * (0.1 * torch.finfo(a.dtype).eps ** 0.5)
    stacked = torch.cat([a, eye.expand(*a.shape[:-2], -1, -1)], -2)
    if stacked.ndim > 2 and not stacked.is_cpu:  # where torch's QR loops over the batch
        q, r = cholesky_qr(stacked)
    else:
        q, r = torch.linalg.qr(stacked, mode="reduced" if with_q or stacked.requires_grad else "r")
    return q[..., :rows, :] if with_q else q, r


def well_conditioned_qr(a: Tensor) -> tuple[Tensor, Tensor] | None:
    """QR from the Cholesky factor of aᴴa, in a fraction of Householder's time.

    None unless the columns are so far from dependent that the normal equations
    keep five digits in single precision and nine in double.
    """
    gram, least = a.mH @ a, max(1e-6, 2e5 * torch.finfo(a.dtype).eps)
    energy = gram.detach().diagonal(0, -2, -1).real
    if torch.linalg.cholesky_ex(gram.detach() - torch.diag_embed(least * energy))[1].any():
        return None
    r = torch.linalg.cholesky(gram, upper=True)
    return torch.linalg.solve_triangular(r, a, upper=True, left=False), r


def cholesky_qr(a: Tensor) -> tuple[Tensor, Tensor]:
    """QR by batched products alone: shifted CholeskyQR3 (Fukaya and others, 2020), in double."""
    (rows, cols), q = a.shape[-2:], a.to(torch.promote_types(a.dtype, torch.float64))
    r = eye = torch.eye(cols, dtype=q.dtype, device=q.device)
    shift = 11 * (rows + cols + 1) * cols * torch.finfo(q.dtype).eps * matrix_energy(q.detach())
    for step in range(3):
        gram = q.mH @ q + (0 if step else shift.unsqueeze(-1) * eye)
        factor = torch.linalg.cholesky_ex(gram, upper=True)[0]
        q, r = torch.linalg.solve_triangular(factor, q, upper=True, left=False), factor @ r
    return q.to(a.dtype), r.to(a.dtype)

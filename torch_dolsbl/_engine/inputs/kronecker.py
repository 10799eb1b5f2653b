"""H as the Kronecker product of two matrices."""

import torch
from torch import Tensor

from ..._linalg.tensors import kron_times, row_norm
from ..._posterior.constants import TOO_NEAR
from ..._posterior.products import Operator, Products
from ..._posterior.spectral import spectral
from ..routing.costs import Sizes
from ..runtime import memo
from ..runtime.gradients import differentiated
from . import checks
from .checks import Array


class Kronecker:
    """H = A ⊗ B as in ``numpy.kron``, for angle by delay, range by Doppler or a separable blur.

    So y is A X Bᵀ, and both are flattened by rows. The solvers work on the factors, on their
    device, and gradients reach them. For blocks along both axes of X, give the solver
    ``grid=(A.shape[1], B.shape[1])``.

    Args:
        A: (M₁, N₁), real or complex.
        B: (M₂, N₂). H is then (M₁M₂, N₁N₂).

    Example:
        >>> from torch_dolsbl import BayesDoLSBL
        >>> _ = torch.manual_seed(0)
        >>> A, B, X = torch.randn(24, 40), torch.randn(30, 60), torch.zeros(40, 60)
        >>> X[7, 20:23] = 1
        >>> y = (A @ X @ B.T).flatten() + 0.1 * torch.randn(24 * 30)
        >>> BayesDoLSBL(grid=(40, 60))(y, Kronecker(A, B)).support.view(40, 60).nonzero().tolist()
        [[7, 20], [7, 21], [7, 22]]
    """

    _follows_y = False
    """Whether both factors came as NumPy arrays, which have no device."""

    def __init__(self, A: Array, B: Array) -> None:
        device = next((a.device for a in (A, B) if isinstance(a, Tensor)), None)
        self._follows_y = device is None
        self.A, self.B = checks.tensor("A", A, device), checks.tensor("B", B, device)
        if any(a.ndim != 2 or not a.numel() for a in (self.A, self.B)):
            raise ValueError(f"A and B must be matrices that are not empty, got {self!r}")
        if self.A.device != self.B.device:
            raise ValueError(
                f"A and B must be on one device, got {self.A.device} and {self.B.device}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N)."""
        return self.A.shape[0] * self.B.shape[0], self.A.shape[1] * self.B.shape[1]

    def __repr__(self) -> str:
        return f"Kronecker(A of shape {tuple(self.A.shape)}, B of shape {tuple(self.B.shape)})"


def factors(H: Kronecker, y: Tensor, *, validate: bool) -> tuple[Tensor, Tensor]:
    """A and B in the dtype of the computation, once they are seen to fit y."""
    if y.ndim and y.shape[0 if y.ndim == 1 else -2] != H.shape[0]:
        raise ValueError(
            f"y must have shape (M,) or (..., M, L) with M = {len(H.A)} * {len(H.B)} = "
            f"{H.shape[0]}, but y has shape {tuple(y.shape)} and H is {H!r}. Flatten each "
            "A X B^T by rows"
        )
    if y.device != H.A.device and not H._follows_y:
        raise ValueError(f"y and H must be on one device, got {y.device} and {H.A.device}")
    dtype = checks.common_dtype(y.dtype, torch.promote_types(H.A.dtype, H.B.dtype))
    A, B = H.A.to(y.device, dtype), H.B.to(y.device, dtype)
    if validate and not y.is_meta:
        checks.finite("A", A)
        checks.finite("B", B)
    return (torch.ones_like(A), A * B) if A.numel() == 1 else (A, B)


def pools(A: Tensor, B: Tensor, y: Tensor) -> bool:
    """Whether the pooled posterior will take a product that is small enough to be formed."""
    if differentiated([A, B]):
        return False
    if not Sizes(
        (len(A), A.shape[1]), (len(B), B.shape[1]), y.shape[-1] if y.ndim > 1 else 1, formed=True
    ).pays(1):
        return False
    H = memo.recall(("spectral", True), (A, B), lambda: spectral((A, B), choosy=True))
    return H is not None and bool(H.nearest(H.seen[None] > 0) <= TOO_NEAR)


def products(A: Tensor, B: Tensor) -> Products:
    operator = Operator(
        lambda X: kron_times(A, B, X.mT).mT,
        lambda Y: kron_times(A.mH, B.mH, Y.mT).mT,
        (len(A) * len(B), A.shape[1] * B.shape[1]),
    )
    norms = torch.outer(row_norm(A.mT), row_norm(B.mT)).flatten()
    learns = torch.is_grad_enabled() and (A.requires_grad or B.requires_grad)
    return Products(operator, A.dtype, learns, norms, (A, B))


def measured(H: Products, mask: Tensor) -> Products | None:
    """H's rows as a product again, if the mask leaves out whole rows of A and of B."""
    if H.factors is None:
        return None
    (A, B), mask = H.factors, mask.view(len(H.factors[0]), -1)
    left, right = mask.any(1), mask.any(0)
    return products(A[left], B[right]) if mask.equal(left[:, None] & right) else None

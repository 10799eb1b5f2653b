"""H known only by its products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .physics import OnColumns
from .selection import Selection

Map: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Operator:
    """A dictionary given as two linear functions of tensors, on any device.

    Gradients reach whatever the functions depend on.

    Args:
        forward: X, (N, K), to HX, (M, K), for any K.
        adjoint: Y, (M, K), to HᴴY, (N, K): the conjugate transpose, not the inverse.
        shape: (M, N).

    Example:
        >>> from torch.fft import fft, ifft
        >>> from torch_dolsbl import BayesDoLSBL
        >>> _ = torch.manual_seed(0)
        >>> rows = torch.randperm(4096)[:1024]
        >>> def adjoint(Y):
        ...     filled = Y.new_zeros(4096, Y.shape[1]).index_add(0, rows, Y)
        ...     return ifft(filled, dim=0, norm="ortho")
        >>> H = Operator(lambda X: fft(X, dim=0, norm="ortho")[rows], adjoint, (1024, 4096))
        >>> x = torch.zeros(4096, 1)
        >>> x[700:704] = 1
        >>> y = H.forward(x) + 0.002 * torch.randn(1024, 1, dtype=torch.complex64)
        >>> BayesDoLSBL()(y, H).support.nonzero()[:, 0].tolist()
        [700, 701, 702, 703]
    """

    forward: Map
    adjoint: Map
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        for name in "forward", "adjoint":
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {type(getattr(self, name))}")
        sizes = tuple(self.shape) if isinstance(self.shape, tuple | list) else ()
        if len(sizes) != 2 or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
            raise ValueError(f"shape must be two positive integers (M, N), got {self.shape!r}")
        object.__setattr__(self, "shape", (int(sizes[0]), int(sizes[1])))

    @classmethod
    def from_physics(cls, physics: Any, image: Sequence[int]) -> "Operator":
        """A ``LinearPhysics`` of deepinv, or any object with its ``A`` and ``A_adjoint``.

        Args:
            physics: maps a batch of images to a batch of measurements, and back.
            image: the shape of one, such as (channels, rows, cols). A column of X is an image and
                a column of Y a measurement, both flattened.

        Returns:
            An ``Operator`` from flattened images to flattened measurements.
        """
        sizes = tuple(image) if isinstance(image, Sequence) else ()
        if not sizes or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
            raise ValueError(f"image must be a shape such as (1, rows, cols), got {image!r}")
        columns = OnColumns(physics, sizes)
        return cls(columns.forward, columns.adjoint, columns.shape)


class Products(NamedTuple):
    """An operator as the posteriors call it: on vectors in rows, of any dtype."""

    operator: Operator
    dtype: torch.dtype
    """What its functions take."""
    learns: bool = False
    """Whether they depend on something that needs a gradient."""
    column_norms: Tensor | None = None
    """(N,), if they are known."""
    factors: tuple[Tensor, Tensor] | None = None
    """A and B, if H is A ⊗ B."""
    selection: Selection | None = None
    """T, if H is T(A ⊗ B)."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def forward(self, Xt: Tensor) -> Tensor:
        """(HX)ᵀ: (K, N) to (K, M)."""
        return self._apply("forward", Xt, self.shape[0])

    def adjoint(self, Yt: Tensor) -> Tensor:
        """(HᴴY)ᵀ: (K, M) to (K, N)."""
        return self._apply("adjoint", Yt, self.shape[1])

    def adjoint_times(self, R: Tensor) -> Tensor:
        """HᴴR for R of shape (..., M, L)."""
        return self.adjoint(R.mT.flatten(0, -2)).unflatten(0, R.mT.shape[:-1]).mT

    def times(self, X: Tensor) -> Tensor:
        """HX: (..., N, L) to (..., M, L)."""
        return self.forward(X.mT.flatten(0, -2)).unflatten(0, X.mT.shape[:-1]).mT

    def _apply(self, name: str, vectors: Tensor, length: int) -> Tensor:
        if vectors.is_complex() and not self.dtype.is_complex:
            parts = self._apply(name, torch.cat([vectors.real, vectors.imag]), length)
            return torch.complex(*parts.chunk(2))
        # Copies both ways: the function may write to its argument, or reuse its result's memory.
        copy = {"copy": True, "memory_format": torch.contiguous_format}
        given = vectors.mT.to(self.dtype, **copy)  # type: ignore[call-overload]
        found = checked(name, getattr(self.operator, name)(given), given, length)
        if found.is_complex() != given.is_complex():
            raise ValueError(
                f"H's {name} turned {given.dtype} into {found.dtype}, so it is not the adjoint of "
                "the other function. For a real X, give functions of complex tensors, and "
                'pass constraint="real"'
            )
        return found.mT.to(vectors.dtype, **copy)  # type: ignore[call-overload]

    def matrix(self, device: torch.device) -> Tensor:
        """H itself."""
        M, N = self.shape
        eye = torch.eye(min(M, N), dtype=self.dtype, device=device)
        return self.adjoint(eye).conj() if M < N else self.forward(eye).mT


def checked(name: str, found: object, given: Tensor, length: int) -> Tensor:
    """What a function of an operator returned, if it has the right shape."""
    if not isinstance(found, Tensor):
        raise TypeError(f"H's {name} must return a tensor, got {type(found)}")
    if found.shape != (length, given.shape[1]):
        raise ValueError(
            f"H's {name} returned the wrong shape: it must map {tuple(given.shape)} to "
            f"{(length, given.shape[1])}, and gave {tuple(found.shape)}"
        )
    return found

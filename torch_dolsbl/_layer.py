"""A solver as a layer from tensor to tensor."""

import torch
from torch import Tensor, nn

from ._engine import checks
from ._engine.checks import Array
from ._solvers.fixed import DoLSBL


class RecoveryLayer(nn.Module):
    """Holds a dictionary and maps y to x, as ``nn.Sequential`` needs.

    Args:
        H: (M, N), real or complex. It is copied.
        solver: any solver; ``DoLSBL()`` by default.
        learnable: make H a parameter.
        vectors: map (..., M) to (..., N), like ``nn.Linear``, and not (..., M, L) to (..., N, L).

    Example:
        >>> model = nn.Sequential(nn.Linear(6, 4), RecoveryLayer(torch.eye(4, 9), vectors=True))
        >>> model(torch.ones(2, 6)).shape
        torch.Size([2, 9])
    """

    def __init__(
        self,
        H: Array,
        solver: nn.Module | None = None,
        *,
        learnable: bool = False,
        vectors: bool = False,
    ) -> None:
        super().__init__()
        H = checks.tensor("H", H).detach()
        if H.ndim != 2 or not H.numel():
            raise ValueError(f"H must have shape (M, N), got {tuple(H.shape)}")
        self.solver = DoLSBL() if solver is None else solver
        self.vectors = checks.flag("vectors", vectors)
        # Complex entries are kept as pairs: .to(torch.float64) would drop an imaginary part.
        weight = torch.view_as_real(H.resolve_conj()) if H.is_complex() else H * 1.0
        weight = weight.clone(memory_format=torch.contiguous_format)
        self.weight: Tensor
        if checks.flag("learnable", learnable):
            self.weight = nn.Parameter(weight)
        else:
            self.register_buffer("weight", weight)

    @property
    def H(self) -> Tensor:
        """The dictionary, through which gradients reach ``weight``."""
        weight = self.weight.to(torch.promote_types(self.weight.dtype, torch.float32))
        return torch.view_as_complex(weight) if weight.ndim == 3 else weight

    def forward(self, y: Tensor) -> Tensor:
        x = self.solver(y.unsqueeze(-1) if self.vectors else y, self.H).x
        if self.weight.ndim == 2 and y.dtype == self.weight.dtype:
            x = x.to(y.dtype)  # a half-precision model stays in half precision
        return x.squeeze(-1) if self.vectors else x

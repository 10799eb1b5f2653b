"""The matrix D of the total variation ‖Dz‖₁, never formed."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Differences:
    """Differences of neighbours along a chain, or along both axes of a row-major grid."""

    grid: tuple[int, int] | None = None

    @property
    def axes(self) -> int:
        return 1 if self.grid is None or min(self.grid) == 1 else 2

    @property
    def damping(self) -> float:
        """Three quarters of the bound on ‖DᵀD‖: the least that keeps linearized ADMM stable."""
        return 3.0 * self.axes

    def __call__(self, z: Tensor) -> Tensor:
        """Dz, over the last axis."""
        if self.grid is None:
            return z.diff()
        image = z.unflatten(-1, self.grid)
        return torch.cat([image.diff(dim=-1).flatten(-2), image.diff(dim=-2).flatten(-2)], -1)

    def adjoint(self, v: Tensor) -> Tensor:
        """Dᵀv, over the last axis."""
        if self.grid is None:
            return -pad(v, (1, 1)).diff()
        rows, cols = self.grid
        across, down = v.split([rows * (cols - 1), (rows - 1) * cols], -1)
        across = pad(across.reshape(*v.shape[:-1], rows, cols - 1), (1, 1)).diff(dim=-1)
        down = pad(down.reshape(*v.shape[:-1], rows - 1, cols), (0, 0, 1, 1)).diff(dim=-2)
        return -(across + down).flatten(-2)

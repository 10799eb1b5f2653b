"""The cosine transform, which nearly diagonalizes the covariance of a stationary signal."""

import math

import torch
from torch import Tensor


def cosines(grid: tuple[int, int], like: Tensor) -> Tensor:
    """The orthonormal DCT-II of a grid in row-major order, (N, N). Each column is one wave."""
    axes = []
    for n in grid:
        index = torch.arange(n, dtype=torch.float64, device=like.device)
        waves = torch.outer(index + 0.5, index * (math.pi / n)).cos()
        axes.append((waves / waves.norm(dim=0)).to(like.dtype))
    return torch.kron(*axes)

"""Means over the snapshots under their ``weight``, (B, C): from (B, C, N) to (B, 1, N)."""

from torch import Tensor

from ..._linalg.tensors import abs2


def energy(a: Tensor, weight: Tensor) -> Tensor:
    return weight.unsqueeze(1) @ abs2(a)


def inner(a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
    return weight.unsqueeze(1) @ (a * b.conj()).real

"""SOAP: Adam in the eigenvectors of each weight matrix's gradients (Vyas and others, 2024).

For a gradient G those are the eigenvectors of the running means of GGᵀ and GᵀG. When they are
renewed, the second moments move over by the squares of the rotation.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _SQUARES, _GRAMS = 0.9, 0.99, 0.98
"""How much of each running mean is kept in a step."""
_RENEWED_EVERY, _FIRST_RENEWALS = 20, (2, 5, 10)
_LARGEST_SIDE = 512
"""A longer side of a matrix is left as it is, so vectors and huge matrices get plain Adam."""


def _matrix(a: Tensor) -> Tensor:
    a = torch.view_as_real(a.resolve_conj()) if a.is_complex() else a
    return a.reshape(len(a) if a.ndim > 1 else 1, -1)


def _turned(a: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """leftᵀ a right."""
    a = a if left is None else left.mT @ a
    return a if right is None else a @ right


class SOAP(torch.optim.Optimizer):
    """Each group of weights has its own ``lr``."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is not None:
                        real = torch.view_as_real(weight) if weight.is_complex() else weight
                        move = self._move(self.state[weight], _matrix(weight.grad))
                        real.sub_(move.view_as(real), alpha=group["lr"])
        return loss

    def _move(self, state: dict[str, Any], G: Tensor) -> Tensor:
        sides = {"left": G, "right": G.mT} if min(G.shape) > 1 else {}
        sides = {name: a for name, a in sides.items() if len(a) <= _LARGEST_SIDE}
        if not state:
            state.update(count=0, mean=torch.zeros_like(G), squares=torch.zeros_like(G))
            for name, a in sides.items():
                state[name] = torch.eye(len(a), dtype=G.dtype, device=G.device)
                state[f"{name}_gram"] = torch.zeros_like(state[name])
        count = state["count"] = state["count"] + 1
        for name, a in sides.items():
            gram = state[f"{name}_gram"].lerp_(a @ a.mT, 1 - _GRAMS)
            if count % _RENEWED_EVERY == 0 or count in _FIRST_RENEWALS:
                basis = torch.linalg.eigh(gram.double())[1].to(gram)
                spread = (state[name].mT @ basis).square()
                pair = (spread, None) if name == "left" else (None, spread)
                state["squares"], state[name] = _turned(state["squares"], *pair), basis
        bases = state.get("left"), state.get("right")
        mean = _turned(state["mean"].lerp_(G, 1 - _MOMENTUM), *bases) / (1 - _MOMENTUM**count)
        squares = state["squares"].lerp_(_turned(G, *bases).square(), 1 - _SQUARES)
        move = mean / ((squares / (1 - _SQUARES**count)).sqrt() + 1e-8)
        return _turned(move, *(None if a is None else a.mT for a in bases))

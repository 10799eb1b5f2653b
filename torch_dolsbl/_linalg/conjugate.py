"""Conjugate gradients (Hestenes and Stiefel 1952), for several right-hand sides in rows.

With the residual r = b − Ax and a diagonal preconditioner D, a step is

    z = D⁻¹r        p ← z + p (rᴴz)/(rᴴz of the step before)        x ← x + p (rᴴz)/(pᴴAp)

Unlike the textbook's, each row stops on its own, by a weighted norm of r, and all share one budget.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .tensors import as_real


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(as_real(a), as_real(b)).unsqueeze(-1)


def solve(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    diagonal: Tensor,
    weight: Tensor,
    goal: Tensor,
    budget: int,
) -> tuple[Tensor, bool, int]:
    """x with Ax = b, whether each row's residual r reached Σ weight |r|² ≤ goal, and the cost.

    ``diagonal`` is about that of A, and ``goal`` is (K, 1). The cost is the number of rows that
    went through ``apply``, at most ``budget``. A row that has reached its goal costs no more.
    """
    b = b.contiguous()  # or ``as_real`` would copy, and the updates in place be lost
    solution, running = torch.zeros_like(b), torch.arange(len(b), device=b.device)
    x, r, p, size = torch.zeros_like(b), b.clone(), torch.zeros_like(b), torch.ones_like(goal)
    inverse, cost = diagonal.reciprocal(), 0
    while True:
        error = _dot(r, r * weight)
        going = (error > goal).squeeze(-1)
        wanted = int(going.sum())
        if not wanted or cost + wanted > budget or error.isnan().any():
            solution[running] = x
            return solution, bool((error <= goal).all()), cost
        if wanted < len(running):
            solution[running] = x
            running, x, r, p, size, goal = (a[going] for a in (running, x, r, p, size, goal))
        z = r * inverse
        before, size = size, _dot(r, z)
        as_real(z).addcmul_(as_real(p), size / before)
        p, Ap, cost = z, apply(z), cost + wanted
        length = size / _dot(p, Ap)
        as_real(x).addcmul_(as_real(p), length)
        as_real(r).addcmul_(as_real(Ap), length, value=-1)

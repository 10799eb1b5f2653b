"""From a checked batch to its answers: one loop over the attempts of its route."""

from functools import partial

import torch
from torch import Tensor

from . import records
from .inputs.batch import Batch
from .routing import route
from .routing.attempts import WAYS
from .routing.plan import Leg, Plan, Solved
from .runtime import progress


def solve(batch: Batch, plan: Plan) -> Solved:
    """Each attempt takes the problems that those before it have left."""
    outcome, left, reason, legs = None, None, "", []
    pooled: Tensor | bool = False
    with progress.part(0, 1, finishes=False):
        for attempt in route.decide(batch, plan):
            if attempt.kernel is None and plan.backend == "native":
                raise RuntimeError(
                    f'backend="native" cannot serve: {attempt.why_torch}. Use backend="auto"'
                )
            tried = WAYS[attempt.way](batch, plan, attempt, left)
            if tried.outcome is None:
                reason = tried.reason or reason
                continue
            place = "the kernel" if attempt.kernel else f"torch ({attempt.why_torch})"
            text = f"{tried.posterior} posterior ({attempt.why or reason}) in {place}"
            legs.append(Leg(text, batch.size if left is None else int(left.sum())))
            legs += tried.legs
            if left is None:
                outcome = tried.outcome
            else:
                outcome = records.mapped(partial(_where, batch, left), tried.outcome, outcome)
            if attempt.way == "pooled":
                pooled = True if tried.left is None else ~tried.left
            if tried.left is None:
                break
            left, reason = tried.left, tried.reason
    for chunk in tried.reduced:
        legs.append(Leg("without rows that measure nothing new", len(chunk.y) // batch.bands))
    return Solved(outcome, tried.clean, legs, tried.reduced, pooled)


def _where(batch: Batch, mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    axes = new.ndim - len(batch.problems)
    return torch.where(mask.view(batch.problems + (1,) * axes), new, old)

"""The ways to solve a batch. Each gives its answers, the problems that it leaves, and why."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._posterior.matrix_free import MatrixFree
from ..._posterior.probed import Probed
from ..._posterior.shared import Shared
from ..._posterior.survey import survey
from .. import records
from ..inputs.batch import Batch
from ..posing import chunks, operators, pooled, rows
from ..posing.chunks import Chunk, Gathered
from ..posing.problem import pose, prepare
from ..runtime import progress
from .plan import Leg, Plan
from .route import Attempt


class Tried(NamedTuple):
    """What an attempt has done with the problems that were left to it."""

    outcome: Any = None
    """In the batch's shape, with no meaning for other problems. None if it has solved none."""
    posterior: str = ""
    """The name of the one that ran."""
    clean: bool = False
    left: Tensor | None = None
    """A mask of the flattened batch. None if it has solved all, or none."""
    reason: str = ""
    """Why it leaves them."""
    reduced: Sequence[Chunk] = ()
    legs: Sequence[Leg] = ()
    """What else it has run on some problems."""


def _pooled(batch: Batch, plan: Plan, attempt: Attempt, left: Tensor | None) -> Tried:
    """Run on the pooled posterior, and leave the problems whose answers have a fault."""
    sizes, kernel = attempt.sizes, attempt.kernel
    assert sizes is not None
    H, clean = None, left is None

    def work(span: slice) -> list[tuple[Chunk, Any, dict[str, Tensor]]] | None:
        nonlocal H, clean
        with plan.grad_mode(batch), progress.of(span, batch.size):
            cut = chunks.cut(batch, span)
            if (chunk := cut if left is None else cut.only(left[span])) is None:
                return []
            options = records.taken(plan.options, chunk.where)
            H = pooled.prepare(batch, chunk, sizes) if H is None or not batch.shares_H else H
            if H is None:
                return None
            if kernel is None:
                each = pooled.pose(chunk, H, plan.needs, options)
                outcome, fine = plan.finish(chunk, each, None), False
            else:
                outcome, fine = kernel.solve_pooled(chunk, H, options)
            clean, own = clean and fine, plan.pooling_faults(batch, chunk, outcome, H.room)
            return [(chunk, outcome, own | pooled.faults(outcome, H, sizes))]

    gathered, reasons = Gathered(batch), {}
    rest = batch.y.new_ones(batch.size, dtype=torch.bool) if left is None else left.clone()
    numbers = 0 if kernel else pooled.footprint(sizes) + plan.footprint
    for found in chunks.in_spans(batch, numbers, work, pooled=True):
        if found is None:
            reasons["H does not suit pooling"] = True
            break
        for chunk, outcome, faults in found:
            gathered.put(chunk.where, outcome)
            rest[chunk.where] = functools.reduce(torch.logical_or, faults.values())
            if rest[chunk.where].any():
                reasons |= {reason: True for reason, mask in faults.items() if mask.any()}
    if gathered.flat is None:
        return Tried(reason=", or ".join(reasons))
    return Tried(
        gathered.record(), "pooled", clean, rest if reasons else None, ", or ".join(reasons)
    )


def _direct(batch: Batch, plan: Plan, attempt: Attempt, left: Tensor | None) -> Tried:
    """Hand the whole batch to the kernel, which scales it too. That is the fastest way."""
    assert attempt.kernel is not None
    found = attempt.kernel.solve(batch, plan.options) if left is None else None
    return Tried() if found is None else Tried(found[0], "dense", found[1])


def _in_chunks(batch: Batch, plan: Plan, attempt: Attempt, left: Tensor | None) -> Tried:
    """Pose the problems in torch, in chunks that fit the cache or the device, and solve them."""
    needs, runs, H = plan.needs, max(1, plan.trials), None

    def work(span: slice) -> list[tuple[Chunk, str, Any]]:
        nonlocal H
        found = []
        with plan.grad_mode(batch), progress.of(span, batch.size):
            cut = chunks.cut(batch, span).promoted(plan.precision)
            if (rest := cut if left is None else cut.only(left[span])) is None:
                return []
            H = prepare(batch, rest, needs, runs) if H is None or not batch.shares_H else H
            # Problems may differ in the rows that measure nothing new, and so in their H.
            for chunk in rows.distinct(rest, H, batch, needs):
                own = H if chunk.H is rest.H else prepare(batch, chunk, needs, runs)
                options = records.taken(plan.options, chunk.where)
                each = pose(chunk, own, needs, options, may_read=batch.may_read)
                found.append((chunk, each.model.name, plan.finish(chunk, each, attempt.kernel)))
        return found

    gathered, reduced, posterior = Gathered(batch), [], ""
    for found in chunks.in_spans(batch, plan.numbers(batch), work):
        for chunk, name, outcome in found:
            gathered.put(chunk.where, outcome)
            posterior = name
            if chunk.origin is not None:
                reduced.append(chunk)
    return Tried(gathered.record(), posterior, reduced=reduced)


def _by_products(batch: Batch, plan: Plan, attempt: Attempt, left: Tensor | None) -> Tried:
    """Solve with an operator, in the cheapest way that could serve and then in dearer ones."""
    assert batch.operator is not None
    with plan.grad_mode(batch):
        H = survey(batch.operator, batch.y)
    first = Shared if H.like_random_rows and plan.needs.pools_its_prior else Probed
    legs = []

    def work(span: slice) -> tuple[slice, Any] | None:
        if left is not None and not left[span].any():
            return None
        with plan.grad_mode(batch), progress.of(span, batch.size):
            chunk = chunks.cut(batch, span).promoted(plan.precision)
            options = records.taken(plan.options, span)
            each = operators.pose(chunk, H, first, plan.needs, options)
            outcome = plan.finish(chunk, each, None)
            if first is Shared and operators.needs_probes(each, outcome):
                legs.append(Leg("run again with probes (the rows do not share a variance)", 1))
                each = operators.with_probes(each)
                outcome = plan.finish(chunk, each, None)
        assert isinstance(each.model, MatrixFree)
        if not each.model.ledger.alike:
            legs.append(Leg("with more probes (active columns are alike)", 1))
        return span, outcome

    gathered = Gathered(batch)
    for found in filter(None, chunks.in_spans(batch, 0, work)):
        gathered.put(*found)
    return Tried(gathered.record(), first.name, legs=legs)


WAYS: dict[str, Callable[[Batch, Plan, Attempt, Tensor | None], Tried]] = {
    "pooled": _pooled,
    "direct": _direct,
    "in chunks": _in_chunks,
    "by products": _by_products,
}
"""Each takes the mask of the problems that are still to solve, or None for all."""

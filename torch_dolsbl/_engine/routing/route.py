"""The route of a batch: which posteriors are tried, in what order, where, and why."""

import math
from typing import Literal, NamedTuple

from ..._posterior.constants import FEW_OWN
from .. import records
from ..inputs.batch import Batch
from ..posing import pooled
from ..runtime import memo
from ..runtime.gradients import captured, differentiated, transformed
from . import native
from .costs import Sizes
from .native import Kernel
from .plan import Plan


class Attempt(NamedTuple):
    """One way to solve, which may leave some or all of the problems to the next."""

    way: Literal["pooled", "direct", "in chunks", "by products"]
    """The middle two use the exact posterior. "direct" leaves even the scaling to the kernel."""
    why: str
    """Why this posterior. It is empty if the attempt before gives the reason."""
    kernel: Kernel | None
    why_torch: str
    """What keeps the kernel from it, if there is none."""
    sizes: Sizes | None = None
    """For the pooled posterior."""


def decide(batch: Batch, plan: Plan) -> list[Attempt]:
    """The attempts in order, from the sizes, the device and the kind of H. The last takes all."""

    def place(sizes: Sizes | None) -> tuple[Kernel | None, str]:
        if plan.backend == "torch":
            return None, 'backend="torch"'
        if plan.program is None:
            return None, f"the kernel does not have the steps of this {type(plan.module).__name__}"
        options = records.tensors(plan.options)
        found = native.library_for(batch, plan.program, options, sizes, plan.backend == "native")
        if isinstance(found, str):
            return None, found
        return Kernel(found, plan.program, plan.needs, plan.trials), ""

    route, (M, N), sizes = [], batch.H.shape[-2:], _sizes_to_pool(batch, plan)
    if isinstance(sizes, Sizes):
        why = "H is large" if sizes.formed else "H is a Kronecker product"
        route.append(Attempt("pooled", why, *place(sizes), sizes))
        if not sizes.formed and plan.needs.starts_slowly and route[0].kernel is None:
            few = sizes._replace(most=FEW_OWN)
            if (kernel := place(few)[0]) is not None:
                route = [Attempt("pooled", why, kernel, "", few), route[0]._replace(why="")]
    why, (kernel, why_torch) = sizes if isinstance(sizes, str) else "", place(None)
    if batch.operator is not None:
        return [*route, Attempt("by products", why, None, why_torch)]
    if kernel is not None and M <= N:
        route.append(Attempt("direct", why, kernel, ""))
    return [*route, Attempt("in chunks", why, kernel, why_torch)]


def _sizes_to_pool(batch: Batch, plan: Plan) -> Sizes | str:
    """The batch's sizes if the pooled posterior can serve it and pays, or else the reason."""
    factors, formed, (M, N) = pooled.factors(batch), batch.operator is None, batch.H.shape[-2:]
    selected = batch.operator is not None and batch.operator.selection is not None
    if factors is None or (selected and not (plan.needs.starts_slowly and batch.y.shape[-1] <= M)):
        return "H is an operator"
    if batch.matrix_for:
        return f"{batch.matrix_for} needs it"
    if captured() or transformed():
        return "pooling cannot be compiled or transformed"
    if formed and M > N:
        return "H is tall"
    if formed and not batch.may_read:
        return "pooling reads values"
    A, B = ((1, 1), (M, N)) if formed else ((len(a), a.shape[1]) for a in factors)
    sizes = Sizes(A, B, batch.y.shape[-1], formed)
    problems = 1 if not batch.shares_H else math.inf if memo.in_use() else batch.size
    if not (sizes.pays(problems) if plan.pools is None else plan.pools):
        return "pooling does not pay at these sizes"
    # The gradient of the eigenvectors needs double precision, and has no forward mode.
    if differentiated(factors) and (formed or not pooled.learns(factors)):
        return "H needs a gradient"
    return sizes

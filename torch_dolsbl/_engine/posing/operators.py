"""Posing a problem whose H is an operator, and checking an answer of the cheapest posterior."""

from typing import Any

import torch

from ..._posterior import constants as c
from ..._posterior.first_noise import white_share
from ..._posterior.gaussian import Prior
from ..._posterior.matrix_free import Ledger, MatrixFree
from ..._posterior.probed import Probed
from ..._posterior.survey import MeasuredOperator
from ..outcome import Outcome, Status
from .chunks import Chunk
from .problem import Needs, Problem, scaled


def pose(
    chunk: Chunk, H: MeasuredOperator, kind: type[MatrixFree], needs: Needs, options: Any
) -> Problem:
    measured = chunk if H.rows is None else chunk._replace(y=chunk.y[:, H.rows])
    Yh, y_scale, lam = scaled(measured, needs.scaling)
    model = kind(Yh, H, Yh.shape[-2], needs.starts_slowly)
    first = white_share(Yh) if lam is None else lam
    return Problem(model, first, lam is not None, y_scale, y_scale / H.scale, options)


def with_probes(each: Problem) -> Problem:
    """The same problem for another run, which has what is left of its budget."""
    old = each.model
    assert isinstance(old, MatrixFree)
    return each._replace(
        model=Probed(old.Yh, old.H, old.snapshots, old.anneals, Ledger(old.ledger.spent))
    )


@torch.no_grad()
def needs_probes(each: Problem, outcome: Outcome) -> bool:
    """Whether the shared variance has failed, by a probe under each row's own γ at the answer."""
    assert isinstance(each.model, MatrixFree)
    if outcome.status == Status.UNSOLVED or outcome.status == Status.BROKEN:
        return each.model.ledger.spent < c.PRODUCT_BUDGET / 2
    if not each.y_scale > 0:
        return False
    result, check = outcome.result, Probed(each.model.Yh[:, :0], each.model.H, 0)
    lam = result.noise_var.unsqueeze(-1) / each.y_scale / each.y_scale
    gamma = result.gamma / each.x_scale / each.x_scale
    check.infer(Prior(gamma.clamp_min(torch.finfo(lam.dtype).eps ** 2), lam))
    return not check.ledger.alike

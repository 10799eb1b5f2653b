"""Running EP again: on the first run's kind of posterior, and within the budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._engine import records
from ..._engine.inputs.batch import Batch
from ..._engine.posing.chunks import Chunk
from ..._engine.routing.plan import Plan
from ..._engine.runtime import memo
from ..._engine.solve import solve
from ..._linalg.tensors import row_norm
from ..._posterior.constants import USUAL_NOISE
from .. import constants as c
from ..ep.options import Options
from ..evidence import log_evidence
from ..found import Found
from .budget import Budget, Costs


@torch.no_grad()
def _resumed(chunk: Chunk, found: Found) -> dict[str, Tensor]:
    """An answer's λ and γ as ``Options`` has them. The idle rows share one γ, as pooling needs.

    A broken answer is NaN, and gets about the usual start.
    """
    M, N = chunk.H.shape[-2:]
    y_scale = row_norm(chunk.y.flatten(1)).unsqueeze(-1) / math.sqrt(chunk.y[0].numel())
    tiny = torch.finfo(y_scale.dtype).eps ** 2
    power = (found.power * (row_norm(chunk.H.mT) / y_scale) ** 2).nan_to_num(min(M / N, 1), 1)
    idle = ~found.support
    common = (power * idle).sum(-1, keepdim=True) / idle.sum(-1, keepdim=True).clamp_min(1)
    common = common.clamp_min(tiny)
    level = (found.noise_var.unsqueeze(-1) / y_scale**2).nan_to_num(USUAL_NOISE**2, 1)
    return {"first_level": level, "first_gamma": power.masked_fill(idle, 0).maximum(common)}


class Runs(NamedTuple):
    plan_for: Callable[[Batch, Options], Plan]
    """The solver's plan for a run of EP."""
    options: Options
    """Of the first run."""
    pooled: bool
    budget: Budget

    def costs(self, chunk: Chunk) -> Costs:
        return Costs.of(chunk, pooled=self.pooled)

    def asked(self, chunk: Chunk) -> Options:
        """The first run's options for these problems, whose H may have gained a last column."""
        options = records.taken(self.options, chunk.places())
        grid, odds, groups, N = options.grid, options.log_odds, options.groups, chunk.H.shape[-1]
        return options._replace(
            grid=grid if grid is None or math.prod(grid) == N else None,
            log_odds=None if odds is None else pad(odds, (0, N - odds.shape[-1])),
            groups=groups if groups is None or len(groups.index) == N else groups.with_one_more(),
        )

    @torch.no_grad()
    def log_evidence(self, chunk: Chunk, power: Tensor, lam: Tensor) -> Tensor:
        return log_evidence(chunk, power, lam, self.asked(chunk), pools=self.pooled)

    def __call__(
        self,
        chunk: Chunk,
        start: Found | None = None,
        *,
        new_H: bool = False,
        bad_sensors: bool = True,
        first_noise: float = 0.0,
        either_sign: bool = False,
    ) -> Found:
        """Run on checked inputs, from an earlier answer or afresh, with no review or sampling."""
        options = self.asked(chunk)._replace(
            nonnegative=self.options.nonnegative and not either_sign,
            bad_sensors=bad_sensors,
            first_noise=first_noise,
            bold=False,
        )
        if start is not None:
            options = options._replace(**_resumed(chunk, start))  # type: ignore[arg-type]
        costs, places = self.costs(chunk), chunk.places()
        self.budget.spend(places, costs.once * new_H)
        # Problems whose limits are about the same run together.
        room = (self.budget.left[places] / costs.iteration).clamp_min(2 * c.WARM_UP)
        limits = room.log2().floor().exp2().clamp_max(self.options.max_iter).long()
        order, parts = [], []
        for limit in limits.unique().tolist():
            order.append(index := (limits == limit).nonzero()[:, 0])
            own = records.taken(options, index)._replace(max_iter=limit)
            parts.append(self._solve(chunk.take(index), own))
        found = records.mapped(lambda *a: torch.cat(a), *parts).take(torch.cat(order).argsort())
        self.budget.spend(places, costs.iteration * (found.n_iter + 2))
        short = (found.n_iter >= limits) & (limits < self.options.max_iter) & ~found.converged
        self.budget.ran_out(short, "a second run ended early")
        return found

    def _solve(self, chunk: Chunk, options: Options) -> Found:
        noise_var = None if chunk.noise_var is None else chunk.noise_var[:, 0]
        batch = Batch(chunk.y, chunk.H, noise_var, validate=False)
        plan = self.plan_for(batch, options)
        backend = "torch" if plan.backend == "torch" else "auto"
        with memo.kept_in(None):  # this H may not be the caller's
            return Found.of(solve(batch, plan._replace(backend=backend, pools=self.pooled)).outcome)

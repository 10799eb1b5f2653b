"""DoL-TV SBL by EM."""

import torch

from .._dolsbl.step import State, bounded
from .._engine.inputs import checks
from .._engine.posing.problem import Problem
from .._posterior.gaussian import Posterior
from ._em import EM, second_moment


class EMDoLTVSBL(EM):
    """EM DoL-TV SBL (Sant, Leinonen and Rao 2022).

    After ``em_iter`` plain EM steps, the even rows and then the odd rows each minimize
    Sₙ/γ + log γ + ``weight`` Σ|log γ − log γ of a neighbour|. The published code always runs 200
    iterations; this one departs from it in its scaling and by stopping once it has converged.

    Args:
        weight: of the total variation.
        em_iter: plain EM steps that come first.
        max_iter: the most iterations.
        tol: of the stopping test. 0 runs exactly ``max_iter`` iterations.
        validate: ``False`` skips every check that reads values.
    """

    def __init__(
        self,
        weight: float = 0.2,
        *,
        em_iter: int = 100,
        max_iter: int = 2000,
        tol: float = 1e-3,
        validate: bool = True,
    ) -> None:
        super().__init__(max_iter, tol, validate)
        self.weight = checks.number("weight", weight)
        self.em_iter = checks.count("em_iter", em_iter, 0)
        self._warm_up = self.em_iter + 1

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        free = bounded(second_moment(posterior, problem.model.snapshots).log())
        z, N = state.z, free.shape[-1]
        if k < self.em_iter or N == 1:
            return state._replace(z=free)
        n = torch.arange(N, device=z.device)
        pull = self.weight * ((n > 0).to(z) + (n < N - 1).to(z))
        lowest, highest = free - pull.log1p(), free - (1 - pull).clamp_min(1e-30).log()
        for parity in 0, 1:
            # An end row's one neighbour stands on both of its sides.
            left, right = (
                torch.cat([z[:, 1:2], z[:, :-1]], 1),
                torch.cat([z[:, 1:], z[:, -2:-1]], 1),
            )
            between = free.clamp(torch.minimum(left, right), torch.maximum(left, right))
            z = torch.where(n % 2 == parity, between.clamp(lowest, highest), z)
        return state._replace(z=z)

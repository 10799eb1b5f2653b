"""Expectation-maximization, which all the baselines build on."""

import math
from typing import Any

import torch
from torch import Tensor

from .._dolsbl.step import State, bounded
from .._engine.inputs.batch import Batch
from .._engine.posing.problem import Needs, Problem
from .._engine.solver import Solver
from .._posterior.gaussian import Posterior


def second_moment(posterior: Posterior, snapshots: int) -> Tensor:
    """Sₙ = ‖θₙ‖²/L + γₙ − γₙ²qₙ."""
    eps = torch.finfo(posterior.gamma.dtype).eps
    return posterior.gamma * (posterior.fit / snapshots + (1 - posterior.share).clamp_min(eps))


class EM(Solver[State]):
    """Starts from equal variances, and leaves the noise variance as given."""

    _needs = Needs(first_noise=False)
    _first_gamma = 1.0

    def _options(self, batch: Batch) -> Any:
        if batch.noise_var is None:
            raise ValueError(
                f"{type(self).__name__} needs the noise variance: pass noise_var, "
                "or use DoLSBL, which estimates it"
            )
        return super()._options(batch)

    def _start(self, problem: Problem) -> State:
        z = torch.full_like(problem.x_scale, math.log(self._first_gamma))
        return State(z, problem.lam, z[:, :0], z[:, :0])


class SBL(EM):
    """Sparse Bayesian learning by EM (Wipf and Rao 2004): γ ← S.

    Departs from the published method in its scaling and stopping test, and prunes no column.

    Args:
        max_iter: the most iterations.
        tol: of the stopping test. 0 runs exactly ``max_iter`` iterations.
        validate: ``False`` skips every check that reads values.
    """

    def __init__(self, *, max_iter: int = 2000, tol: float = 1e-3, validate: bool = True) -> None:
        super().__init__(max_iter, tol, validate)

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        return state._replace(z=bounded(second_moment(posterior, problem.model.snapshots).log()))

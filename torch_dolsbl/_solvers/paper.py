"""Algorithm 1 of the paper, as printed."""

import torch
from torch import Tensor

from .._engine import checks
from .._engine.batch import Batch
from .._engine.loop import Solver
from .._engine.problem import Problem
from .._math.cost import energies
from .._math.differences import Differences
from .._math.exact import Subproblem, minimize
from .._math.posterior import Posterior, infer
from .._math.step import State, shrink


class Algorithm1(Solver):
    """See ``DoLSBL.paper``. Newton's method needs double precision, so it always computes in it."""

    _scaling = "none"
    _precision = torch.float64

    def __init__(
        self,
        *,
        tau: float,
        rho: float,
        a0: float,
        b0: float,
        admm_iter: int,
        max_iter: int,
        tol: float,
        validate: bool,
    ) -> None:
        super().__init__(max_iter, tol, validate)
        self.tau = checks.number("tau", tau)
        self.rho = checks.number("rho", rho, strict=True)
        self.a0 = checks.number("a0", a0, -1)
        # With b0 = 0 the cost has no minimum.
        self.b0 = checks.number("b0", b0, strict=True)
        self.admm_iter = checks.count("admm_iter", admm_iter)

    def _footprint(self, batch: Batch) -> int:
        return super()._footprint(batch) + 6 * batch.H.shape[-1] ** 2

    def _start(self, problem: Problem) -> State:
        z = torch.zeros_like(problem.x_scale)
        ones = torch.ones_like(z[:, 1:])
        return State(z, torch.ones_like(problem.y_scale), ones, ones)

    def _step(
        self, k: int, problem: Problem, schedule: Tensor, state: State, posterior: Posterior
    ) -> State:
        known = problem.noise_var is not None
        energy = energies(posterior, self.b0)
        if known:  # its term is then a constant, and at λ = 0 it would drown the others
            energy[:, -1] = 0
        sub = Subproblem(problem.model, energy, self.a0 + 1, self.rho, known)
        may_read = (self.tol > 0 or self.validate) and not state.z.is_meta
        threshold = state.z.new_full((), self.tau / self.rho)
        for t in range(self.admm_iter):
            if t:
                posterior = infer(problem.model, state.z.exp(), state.lam)
            state = minimize(sub, state, posterior, may_read=may_read)
            u, d = shrink(Differences()(state.z), state.d, threshold)
            state = state._replace(u=u, d=d)
        return state

    def _change(self, old: State, new: State, posterior: Posterior) -> Tensor:
        noise = (new.lam - old.lam) / old.lam.clamp_min(torch.finfo(old.lam.dtype).tiny)
        return torch.cat([new.z - old.z, noise.log1p()], -1).abs()

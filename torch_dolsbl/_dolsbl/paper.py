"""Algorithm 1 of He and Joseph (2026), as printed."""

import torch
from torch import Tensor

from .._engine.inputs import checks
from .._engine.inputs.batch import Batch
from .._engine.posing.problem import Needs, Problem
from .._engine.runtime.gradients import captured
from .._engine.solver import Solver
from .._posterior.dense import Dense
from .._posterior.gaussian import Posterior
from .differences import Differences
from .newton import Subproblem, energies, minimize
from .step import State, shrink


class Algorithm1(Solver[State]):
    """See ``DoLSBL.paper``. Newton's method needs double precision, so it always computes in it."""

    _needs = Needs("none", first_noise=False, precision=torch.float64)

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
        return State(z, problem.noise(torch.ones_like(problem.lam)), ones, ones)

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        model, known = problem.model, problem.noise_known
        assert isinstance(model, Dense)
        energy = energies(posterior, self.b0)
        if known:  # its term is then a constant, and at λ = 0 it would drown the others
            energy[:, -1].zero_()
        sub = Subproblem(model, energy, self.a0 + 1, self.rho, known)
        may_read = (self.tol > 0 or self.validate) and not (state.z.is_meta or captured())
        threshold = state.z.new_full((), self.tau / self.rho)
        for t in range(self.admm_iter):
            if t:
                posterior = model.infer(state.prior)
            state = minimize(sub, state, posterior, may_read=may_read)
            u, d = shrink(Differences()(state.z), state.d, threshold)
            state = state._replace(u=u, d=d)
        return state

    def _change(self, old: State, new: State, posterior: Posterior) -> Tensor:
        noise = (new.lam - old.lam) / old.lam.clamp_min(torch.finfo(old.lam.dtype).tiny)
        return torch.cat([new.z - old.z, noise.log1p()], -1).abs().amax(-1)

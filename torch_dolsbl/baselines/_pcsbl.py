"""Pattern-coupled SBL."""

from torch import Tensor
from torch.nn.functional import pad

from .._dolsbl.step import State
from .._engine.inputs import checks
from .._engine.posing.problem import Problem
from .._posterior.gaussian import Posterior
from ._em import EM, second_moment

_MAX_PRECISION = 1e7


class PCSBL(EM):
    """Pattern-coupled SBL (Fang and others 2015): row n has precision αₙ + κ(αₙ₋₁ + αₙ₊₁).

    The published method has one snapshot. With several, ‖θₙ‖² is summed over them and not divided
    by L, as in the code of the Adaptive-TV authors. It also departs in its scaling and stopping
    test, and does not estimate the noise.

    Args:
        kappa: the coupling of neighbours.
        a: shape of α's hyperprior.
        b: rate of α's hyperprior.
        max_iter: the most iterations.
        tol: of the stopping test. 0 runs exactly ``max_iter`` iterations.
        validate: ``False`` skips every check that reads values.
    """

    _first_gamma = 0.1

    def __init__(
        self,
        kappa: float = 1.0,
        *,
        a: float = 1.5,
        b: float = 1e-5,
        max_iter: int = 2000,
        tol: float = 1e-3,
        validate: bool = True,
    ) -> None:
        super().__init__(max_iter, tol, validate)
        self.kappa = checks.number("kappa", kappa)
        self.a = checks.number("a", a, strict=True)
        self.b = checks.number("b", b)

    def _coupled(self, v: Tensor) -> Tensor:
        padded = pad(v, (1, 1))
        return v + self.kappa * (padded[:, :-2] + padded[:, 2:])

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        omega = self._coupled(second_moment(posterior, snapshots=1))
        alpha = (self.a / (omega / 2 + self.b)).clamp_max(_MAX_PRECISION)
        return state._replace(z=-self._coupled(alpha).log())

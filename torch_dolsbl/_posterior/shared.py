"""The pooled posterior at K = 0, for an operator with orthogonal rows.

With unit columns HHᴴ = (N/M) I, so that an iteration is one product with H and one with Hᴴ.
"""

from .._linalg.tensors import matrix_energy
from . import constants as c
from .gaussian import Prior
from .matrix_free import LinearSolution, MatrixFree
from .woodbury import Woodbury

_PRODUCTS = 2


class Shared(MatrixFree):
    """A ``Model`` of one problem."""

    name = "shared-variance"

    @property
    def variances(self) -> tuple[int, int]:
        return 0, 1

    def _solve(self, prior: Prior, budget: float) -> tuple[LinearSolution, float]:
        (M, N), gamma, lam = self.shape, prior.gamma[:, :1], prior.lam
        Rt = self.Yh.conj()
        if prior.mean is not None:
            Rt = Rt - self.H.forward(prior.mean[0])
        system = Woodbury(lam.new_full((1,), N / M), M, gamma, lam)
        Vt = system.solve(Rt)[0][0]
        # This is γ(1 − γq)/γq, in a form that does not cancel where M = N.
        v = gamma * (N - M + system.of_sensors) / system.of_rows
        diverged = bool(matrix_energy(Rt) > c.DIVERGED_POWER * M * self.snapshots)
        complete = budget >= 2 * _PRODUCTS and not diverged
        return LinearSolution(
            prior, self.H.adjoint(Vt), v[0], Vt, system.of_sensors, complete
        ), _PRODUCTS

"""The linear map T for which TY = THX + TW has white noise, no lost rows and no covariates.

T deletes the rows that were not measured, whitens, projects the covariates out, and for a real X
stacks real and imaginary parts. By the theorem of Frisch, Waugh and Lovell the projection leaves
the posterior of X as it is. Each row of TY stays as near to one sensor as it can, so that a bad
sensor can still be found. Arrays are (B, rows, columns), with B = 1 for what is shared.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.subspaces import Complement, inverse_root, orthonormalizer, placed, rows
from ..._linalg.tensors import row_norm
from ..._posterior.products import Map
from ..._posterior.selection import Selection
from .covariates import centring
from .known import PRECISEST, SLACK, Known

_NULL = 1e-12
"""Of a covariance's largest eigenvalue: the least that double precision tells from zero."""
_PROJECTED = 1e-14
"""What a projection in double precision may leave of a vector that it removes."""
ROUNDINGS = 8
"""So many roundings of the input's precision count as zero."""


class Step(NamedTuple):
    forward: Map
    adjoint: Map
    rounding: float | None = None
    """If it is a projection: the share of a column that it may leave of one that it removes."""


class _Fit(NamedTuple):
    """The covariates as they were projected out."""

    Q: Tensor
    """An orthonormal basis of them, after so many ``steps`` of T, which leave these ``sensors``."""
    basis: Tensor
    """Their coefficients for each column of Q."""
    steps: int
    sensors: Tensor


def _stacked(a: Tensor) -> Tensor:
    """Times √2, so that each part has the variance of the complex noise."""
    return math.sqrt(2) * torch.cat([a.real, a.imag], -2)


STACK = Step(_stacked, lambda a: math.sqrt(2) * torch.complex(*a.chunk(2, -2)))


def _differ(counts: Tensor) -> bool:
    return bool((counts != counts[0]).any())


class Whitening:
    """T, for problems that keep equally many rows at each step. ``of`` builds it."""

    def __init__(self, known: Known, kept: Tensor, count: int) -> None:
        """The first step, which deletes all rows but the ``count`` that are ``kept``."""
        M, index = kept.shape[-1], (~kept).argsort(stable=True)[:, :count]
        deletion = Step(lambda a: rows(a, index), lambda a: placed(a, index, M))
        self.steps = [] if index.shape == (1, M) else [deletion]
        self.silent: list[tuple[int, Tensor]] = []
        """Where T drops directions that have no noise: after so many steps, and along what."""
        self.sensors = index
        """The caller's sensor that each row stands for."""
        self.dead = known.mask & ~kept
        self._fit: _Fit | None = None
        self._deviation: Tensor | None = None
        self._correlation: tuple[Tensor, int] | None = None
        """With its count of null directions."""
        self._dropped: tuple[Complement, Tensor] | None = None
        """The last directions that were dropped, and the sensors before that."""
        self._require_rows("noise_cov is zero")

    @classmethod
    def of(cls, known: Known, eps: tuple[float, float]) -> "Whitening | Tensor":
        """T, or if the problems keep different numbers of rows, a count for each to group them by.

        ``eps`` is the precision in which the covariance and the covariates were given.
        """
        variances, C = known.variances, known.noise_cov
        kept = known.mask & (variances > 0)
        if _differ(counts := kept.sum(-1)):
            return counts
        T = cls(known, kept, int(counts[0]))
        if C is not None:
            index = T.sensors
            deviation = rows(variances.unsqueeze(-1), index).sqrt()
            if C.ndim == 2:
                T._scale(deviation)
            elif _differ(nulls := T._whiten(rows(rows(C, index).mT, index).mT, deviation, eps[0])):
                return nulls
        Z = known.covariates
        if Z is not None and _differ(ranks := T._project_out(Z, kept, eps[1])):
            return ranks
        return T

    def forward(self, a: Tensor, steps: int | None = None) -> Tensor:
        for step in self.steps[:steps]:
            a = step.forward(a)
        return a

    def adjoint(self, a: Tensor) -> Tensor:
        for step in reversed(self.steps):
            a = step.adjoint(a)
        return a

    def applied(self, H: Tensor, eps: float) -> Tensor:
        """TH. A column that is left with nothing but rounding is zero."""
        for step in self.steps:
            H, before = step.forward(H), H.detach()
            if step.rounding is not None:
                least = max(step.rounding, ROUNDINGS * eps) * row_norm(before.mT)
                left = row_norm(H.detach().mT) > least
                H = H * left.unsqueeze(-2)
        return H

    def of_y(self, y: Tensor, eps: float) -> Tensor:
        """TY. A snapshot that the covariates explain, but for its rounding, is zero."""
        Ty = self.forward(y)
        if self._fit is None:
            return Ty
        before = row_norm(self.forward(y.detach(), self._fit.steps).mT)
        return Ty * (row_norm(Ty.detach().mT) > max(eps, _PROJECTED) * before).unsqueeze(-2)

    def selection(self, dtype: torch.dtype) -> Selection:
        """T in one piece, where all problems share it and there is no covariance."""
        M = self.dead.shape[-1]
        both = self.dead.new_zeros(2, 0, M, dtype=dtype)
        if self._dropped is not None:
            step, index = self._dropped
            both = placed(torch.cat([step.V.conj(), step.weights.mT]), index, M).mT.to(dtype)
        return Selection(self.sensors[0], *both)

    def coefficients(self, residual: Tensor, noise_ratio: Tensor) -> Tensor:
        """The covariates' for Y − HX, by least squares in which noisy sensors count less."""
        fit = self._fit
        assert fit is not None
        weighted = (fit.Q / rows(noise_ratio.unsqueeze(-1), fit.sensors)).mH
        along = weighted @ self.forward(residual.to(fit.Q.dtype), fit.steps)
        return fit.basis @ torch.linalg.solve(weighted @ fit.Q, along)

    def log_det(self) -> Tensor | float:
        """log|C| of the covariance that T takes out, without its null directions: (B,)."""
        found = 0.0 if self._deviation is None else 2 * self._deviation.log().sum((-2, -1))
        if self._correlation is not None:
            C, nulls = self._correlation
            found = found + torch.linalg.eigvalsh(C)[:, nulls:].log().sum(-1)
        return found

    def _require_rows(self, cause: str) -> None:
        if not self.sensors.shape[-1]:
            raise ValueError(f"nothing is left of y to solve with: {cause}")

    def _scale(self, deviation: Tensor) -> None:
        def divided(a: Tensor) -> Tensor:
            return a / deviation.to(a.real.dtype)

        self.steps.append(Step(divided, divided))
        self._deviation = deviation

    def _multiply(self, W: Tensor, rounding: float | None = None) -> None:
        products = (lambda a: W.to(a.dtype) @ a), (lambda a: W.mH.to(a.dtype) @ a)
        self.steps.append(Step(*products, rounding))

    def _drop(self, Q: Tensor) -> None:
        step = Complement.of(Q)
        self.steps.append(Step(step.forward, step.adjoint, _NULL))
        self._dropped = step, self.sensors
        self.sensors = rows(self.sensors.unsqueeze(-1), step.kept)[..., 0]

    def _whiten(self, C: Tensor, deviation: Tensor, eps: float) -> Tensor:
        """Give each problem's count of null directions, and whiten if those are equal.

        Of all whiteners, the correlations' symmetric root moves each sensor least (Kessy, Lewin and
        Strimmer, 2018). The sensors' units then do not matter.
        """
        values, V = torch.linalg.eigh((C / deviation / deviation.mT).detach())
        least, largest = values[:, :1], values[:, -1:]
        if (least < -SLACK * largest).any():
            raise ValueError(
                "noise_cov must be positive semidefinite, but its correlations have the "
                f"eigenvalue {least.min():.3g}"
            )
        # A negative eigenvalue shows how far rounding has moved the others.
        floor = _NULL * largest + ROUNDINGS * torch.maximum(eps * largest.sqrt(), -least)
        if _differ(counts := (values <= floor).sum(-1)):
            return counts
        nulls = int(counts[0])
        deviation = deviation.detach() if nulls else deviation
        if nulls:
            self._within_range(V[..., :nulls], deviation, eps)
        self._scale(deviation)
        usual = values[:, nulls:].quantile(0.5, -1, keepdim=True)
        ridge = (PRECISEST * usual - values[:, nulls : nulls + 1]).clamp_min(0)
        R = C / deviation / deviation.mT + torch.diag_embed(ridge.expand_as(values))
        self._correlation = R, nulls
        self._multiply(inverse_root(R, values + ridge, V, nulls))
        if nulls:
            self._drop(V[..., :nulls])
        return counts

    def _within_range(self, null: Tensor, deviation: Tensor, eps: float) -> None:
        """Project as an average reference has projected y. H may not have been."""
        P = null @ null.mH
        # Rounding must not couple sensors whose units lie many powers of ten apart.
        P = P * (P.abs() > SLACK) * deviation.mT / deviation
        Q = torch.linalg.svd(P)[0][..., : null.shape[-1]]
        self.silent.append((len(self.steps), Q))
        self._multiply(torch.eye(P.shape[-1], device=P.device) - Q @ Q.mH, eps ** (2 / 3))

    def _project_out(self, Z: Tensor, kept: Tensor, eps: float) -> Tensor:
        """Give the rank of each problem's covariates, and project them out if those are equal."""
        constant, means = centring(Z, kept)
        Z = self.applied(Z - (Z @ constant) @ means, eps)
        norms = row_norm(Z.detach().mT).unsqueeze(-2)
        norms = norms.where(norms > 0, 1)
        _, values, Vh = torch.linalg.svd(Z.detach() / norms, full_matrices=False)
        if _differ(ranks := (values > max(_NULL, ROUNDINGS * eps) * values[:, :1]).sum(-1)):
            return ranks
        rank = int(ranks[0])
        basis = orthonormalizer(Z / norms, values, Vh, rank) / norms.mT
        Q = Z @ basis
        self._fit = _Fit(Q, basis - constant @ (means @ basis), len(self.steps), self.sensors)
        if rank:
            self._drop(Q)
            self._require_rows(f"{rank} covariates explain any {rank} measurements")
        return ranks

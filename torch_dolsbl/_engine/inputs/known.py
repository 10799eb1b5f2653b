"""What a caller knows beyond y and H, checked: a mask, the noise's covariance, and covariates."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._linalg.probes import signs
from ..._linalg.tensors import row_norm
from . import checks, labels
from .batch import Batch
from .checks import Array, Dictionary, Scalars

SLACK = 1e-5
"""How far a covariance of unit diagonal may miss being one: room for rounding to six digits."""
PRECISEST = 1e-8
"""The least noise of a sensor or a direction, over the median's. From about 1e-12 the other rows
would be lost beside it."""
_PRECISEST_BY_PRODUCTS = 1e-2
"""The same for an operator, over the best tenth's. A few such rows make its columns parallel."""
_PROBES = 8


class Given(NamedTuple):
    """A call's arguments, as they came."""

    y: Array
    H: Dictionary
    noise_var: Scalars | None = None
    mask: Array | None = None
    noise_cov: Array | None = None
    covariates: Array | None = None
    p_prior: Array | None = None

    @property
    def plain(self) -> bool:
        nothing = self.mask is None and self.noise_cov is None and self.covariates is None
        return nothing and not checks.is_masked(self.y)

    def by_position(
        self,
        groups: labels.Labels = None,
        held: tuple[labels.Labels, labels.Labels] = (None, None),
        *,
        vectors: bool = False,
    ) -> "Given":
        """Refuse pandas objects whose labels differ. Under a mask, their missing values are NaN.

        ``held`` are the labels of an H that is now a tensor. With ``vectors``, M is y's last axis.
        """
        if groups is None and not any(hasattr(a, "iloc") for a in self):
            return self
        given: Any = self
        y, H, _, mask, C, Z, p = given
        rows = {"H.index": labels.of(H, 0) or held[0]}
        rows |= labels.last_axis("y", y) if vectors else {"y.index": labels.of(y, 0)}
        rows["covariates.index"] = labels.of(Z, 0)
        like_y = hasattr(mask, "iloc") and not vectors and np.shape(mask) == np.shape(y)
        rows |= {"mask.index": labels.of(mask, 0)} if like_y else labels.last_axis("mask", mask)
        rows |= labels.last_axis("noise_cov", C)
        if hasattr(C, "columns") and len(set(np.shape(C))) == 1:
            rows["noise_cov.index"] = labels.of(C, 0)
        labels.agree(rows)
        columns = {"H.columns": labels.of(H, -1) or held[1], "groups.index": groups}
        labels.agree(columns | labels.last_axis("p_prior", p))
        if mask is None:
            return self
        names = "y", "H", "noise_cov", "covariates"
        return self._replace(**{k: checks.with_nan(k, getattr(self, k)) for k in names})

    def batch(self, **options: Any) -> Batch:
        """The problems as they are, with zeros for what was not measured."""
        y, measured = self.y, None
        if checks.is_masked(y):
            array = np.ma.asarray(y)
            y, measured = np.ma.getdata(array), ~np.ma.getmaskarray(array)
        batch = Batch(y, self.H, self.noise_var, mask=self.mask, measured=measured, **options)
        if self.p_prior is not None:
            batch.p_prior = _probabilities(batch, self.p_prior)
        return batch


class Known(NamedTuple):
    """Each has a first axis for the flattened batch, which is 1 if all problems share it."""

    mask: Tensor
    noise_cov: Tensor | None
    """(B, M, M), or its diagonal. Like the covariates it is in double precision."""
    covariates: Tensor | None

    @classmethod
    def of(cls, batch: Batch, given: Given) -> "Known":
        mask = batch.mask
        if mask is None:
            mask = torch.ones(batch.H.shape[-2], dtype=torch.bool, device=batch.y.device)
        noise_cov = None if given.noise_cov is None else _covariance(batch, given.noise_cov, mask)
        Z = None if given.covariates is None else _covariates(batch, given.covariates, mask)
        mask = flat(batch, mask, 1)
        known = cls(mask[:1] if (mask == mask[:1]).all() else mask, noise_cov, Z)
        return known if noise_cov is None else known._bounded(batch, noise_cov)

    def _bounded(self, batch: Batch, C: Tensor) -> "Known":
        """With no sensor's noise, for the size of its row of H, far below the median's."""
        with torch.no_grad():
            H, variances = batch.operator, self.variances
            rows = batch.H if H is None else H.times(signs(_PROBES, H.shape[1], batch.y, seed=0).mT)
            gain = 2 * flat(batch, row_norm(rows), 1).double().log() - variances.log()
            gain = gain.where(self.mask & gain.isfinite(), torch.nan)
            median, high = gain.nanquantile(
                gain.new_tensor([0.5, 0.9]), -1, True, interpolation="lower"
            )
            most = median - math.log(PRECISEST)
            most = most if H is None else most.minimum(high - math.log(_PRECISEST_BY_PRODUCTS))
            excess = (gain - most).nan_to_num(0.0).clamp_min(0)
        if not excess.any():
            return self
        added = ((variances.log() + excess).exp() - variances).where(excess > 0, 0)
        return self._replace(noise_cov=C + (added if C.ndim == 2 else torch.diag_embed(added)))

    @property
    def only_mask(self) -> bool:
        return self.noise_cov is None and self.covariates is None

    @property
    def shared(self) -> bool:
        return all(a is None or len(a) == 1 for a in self)

    @property
    def variances(self) -> Tensor:
        """The covariance's diagonal, and 1 where nothing was measured: (B, M)."""
        if self.noise_cov is None:
            return torch.ones_like(self.mask, dtype=torch.float64)
        return _diagonal(self.noise_cov).where(self.mask, 1)

    def take(self, index: Tensor) -> "Known":
        return Known._make(a if a is None else some(a, index) for a in self)


def flat(batch: Batch, a: Tensor, axes: int) -> Tensor:
    """With one axis for the batch in front of its last ``axes``."""
    own = a.shape[a.ndim - axes :]
    return (a if a.numel() == own.numel() else a.expand(batch.shape + own)).reshape(-1, *own)


def some(a: Tensor, index: Tensor) -> Tensor:
    return a if len(a) == 1 else a[index]


def _diagonal(C: Tensor) -> Tensor:
    return C if C.ndim == 2 else C.diagonal(dim1=-2, dim2=-1).real


def _like_y(batch: Batch, name: str, a: Tensor) -> Tensor:
    if a.is_complex() and not batch.y.is_complex():
        raise ValueError(f"{name} is complex, but y and H are real")
    return a.to(batch.y.device, torch.promote_types(batch.y.dtype, torch.float64))


def _probabilities(batch: Batch, value: Array) -> Tensor:
    p, N = checks.tensor("p_prior", value, batch.y.device), batch.H.shape[-1]
    if p.is_complex():
        raise ValueError(f"p_prior must be real, got {p.dtype}")
    if not checks.fits(p, batch.problems, N):
        each = " The frequencies of a wideband problem share it." * (batch.problems != batch.shape)
        raise ValueError(
            f"p_prior must have shape (..., N) with N = {N} and a batch of "
            f"{tuple(batch.problems)}, got {tuple(p.shape)}.{each}"
        )
    p = p.to(batch.y.device, torch.promote_types(p.dtype, batch.y.real.dtype))
    if batch.validate:
        checks.finite("p_prior", p)
        if (outside := (p < 0) | (p > 1)).any():
            raise ValueError(
                f"p_prior must hold probabilities from 0 to 1, but holds {p[outside][0].item():g}"
            )
    return p.expand(*batch.problems, N).reshape(-1, N)


def _covariance(batch: Batch, value: Array, mask: Tensor) -> Tensor:
    given, M = checks.tensor("noise_cov", value), batch.H.shape[-2]
    full = checks.fits(given, batch.shape, M, M)
    if not (full or checks.fits(given, batch.shape, M)):
        raise ValueError(
            f"noise_cov must have shape (..., M, M), or (..., M) for its diagonal, with M = {M} "
            f"and a batch of {tuple(batch.shape)}, got {tuple(given.shape)}"
        )
    C = _like_y(batch, "noise_cov", given)
    read = mask.unsqueeze(-1) & mask.unsqueeze(-2) if full else mask
    C = checks.zero_elsewhere(C, read)
    checks.finite("noise_cov", C)
    C = flat(batch, C, 1 + full)
    variance = _diagonal(C.detach()).real
    if (variance < 0).any():
        raise ValueError(
            f"noise_cov must be positive semidefinite, but has the variance {variance.min():g}"
        )
    mirror = C.mH if full else C.conj()
    bound = variance.sqrt().unsqueeze(-1) * variance.sqrt().unsqueeze(-2) if full else variance
    if ((C - mirror).abs() > SLACK * bound).any():
        hint = ". If its rows are the problems' diagonals, pass torch.diag_embed(noise_cov)"
        raise ValueError(
            "noise_cov must be Hermitian, but differs from its conjugate transpose"
            + hint * (full and checks.fits(given, batch.shape, M))
        )
    if (C.abs() > (1 + SLACK) * bound).any():
        raise ValueError(
            "noise_cov must be positive semidefinite, but holds a correlation that is above 1"
        )
    return C / 2 + mirror / 2 if full else C.real


def _covariates(batch: Batch, value: Array, mask: Tensor) -> Tensor:
    Z, M = checks.tensor("covariates", value), batch.H.shape[-2]
    Z = Z.unsqueeze(-1) if Z.shape == (M,) else Z
    if Z.ndim < 2 or not checks.fits(Z, batch.shape, M, Z.shape[-1]):
        raise ValueError(
            f"covariates must have shape (..., M, P) with M = {M} and a batch of "
            f"{tuple(batch.shape)}, got {tuple(Z.shape)}"
        )
    Z = _like_y(batch, "covariates", Z)
    Z = checks.zero_elsewhere(Z, mask.unsqueeze(-1))
    checks.finite("covariates", Z)
    return flat(batch, Z, 2) if Z.shape[-1] else Z.new_zeros(1, M, 0)

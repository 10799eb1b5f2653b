"""The caller's arguments as a checked batch of problems."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._posterior.products import Products
from ..runtime import devices, precision
from . import checks, operators
from .checks import Array, Scalars


class Batch:
    """Checked arguments, in the dtype and on the device of the computation.

    In a wideband batch the last batch axis holds the frequencies of one problem. If H is an
    ``operator``, then ``H`` has its shape and holds nothing. ``stops`` says that a stopping test
    will read values, so that other steps ``may_read`` them too. ``mask`` is the caller's, and
    ``measured`` says the same for each entry of y.
    """

    places: Tensor | None = None
    """Which problems of a larger batch these are, if it is a ``part``."""
    p_prior: Tensor | None = None
    """For each problem of the flattened batch: (size, N)."""
    _parent: tuple[torch.Size, torch.Size]
    """That batch's ``problems`` and ``shape``."""

    def __init__(
        self,
        y: Array,
        H: Any,
        noise_var: Scalars | None,
        *,
        wideband: bool = False,
        validate: bool = True,
        matrix_for: str | None = None,
        stops: bool = True,
        mask: Array | None = None,
        measured: Array | None = None,
    ) -> None:
        device = devices.home(y, H)
        y = checks.tensor("y", y, device)
        validate = validate and not torch.compiler.is_exporting()
        self.operator: Products | None = None
        self.matrix_for, self.may_read = matrix_for, (validate or stops) and not y.is_meta
        if type(H) is not np.ndarray and (operators.is_sparse(H) or operators.is_operator(H)):
            with precision.no_autocast(y.device), precision.exact_products():
                H = operators.admit(H, y, validate, matrix_for, may_read=self.may_read)
            if isinstance(H, Products):
                dtype = checks.common_dtype(y.dtype, H.dtype)
                self.operator, H = H, y.new_zeros((), dtype=dtype).expand(H.shape)
        else:
            H = checks.tensor("H", H, device)
        if y.device != H.device:
            raise ValueError(f"y and H must be on one device, got {y.device} and {H.device}")
        self.shape = checks.shapes(y, H)
        if wideband and not self.shape:
            raise ValueError(
                "a wideband problem needs a frequency axis: y of shape (..., F, M, L) and H of "
                f"shape (..., F, M, N), got {tuple(y.shape)} and {tuple(H.shape)}"
            )
        self.bands = self.shape[-1] if wideband else 1
        self.problems = self.shape[:-1] if wideband else self.shape
        self.size = math.prod(self.problems)
        self.vector = y.ndim == 1

        dtype = checks.common_dtype(y.dtype, H.dtype)
        y = y.unsqueeze(-1) if self.vector else y
        self.y, self.H = (y, H) if y.dtype == H.dtype == dtype else (y.to(dtype), H.to(dtype))
        self.mask = None if mask is None and measured is None else self._mask(mask, measured)
        self.noise_var = None
        if noise_var is not None:
            self.noise_var = self.scalars("noise_var", noise_var, self.shape)
        self.validate = validate and not y.is_meta
        if torch.jit.is_tracing():  # type: ignore[attr-defined]
            self.y, self.H, self.validate = _pinned(self.y), _pinned(self.H), False
        if self.mask is not None:
            read = self.mask.unsqueeze(-1)
            self.y = checks.zero_elsewhere(self.y, read)
            self.H = self.H if self.operator else checks.zero_elsewhere(self.H, read)
        if self.validate:
            checks.finite("y", self.y)
            if self.operator is None:
                checks.finite("H", self.H)
            if self.noise_var is not None:
                checks.at_least("noise_var", self.noise_var, 0)

    @property
    def shares_H(self) -> bool:
        return math.prod(self.H.shape[:-2]) == 1

    def scalars(self, name: str, value: Scalars, shape: torch.Size) -> Tensor:
        """One real number for each entry of ``shape``, which is ``problems`` or ``self.shape``."""
        if self.places is not None:
            full = self._parent[len(shape) - 1]
            return self._scalars(name, value, full).reshape(-1, *shape[1:])[self.places]
        return self._scalars(name, value, shape)

    def like(self, y: Tensor, H: Tensor | Products) -> "Batch":
        """The same problems, measured in another way."""
        new = copy.copy(self)
        new.y, new.operator = y, H if isinstance(H, Products) else None
        new.H = y.new_zeros(()).expand(H.shape) if isinstance(H, Products) else H
        return new

    def formed(self) -> "Batch":
        """The same problems, with H as a matrix."""
        if self.operator is None:
            return self
        return self.like(self.y, self.operator.matrix(self.y.device).to(self.y.dtype))

    def part(self, places: Tensor, y: Tensor, H: Tensor | Products) -> "Batch":
        """Some of the problems. y and a matrix H have one axis for them and their frequencies."""
        problems = places.shape
        shape = problems + self.shape[len(self.problems) :]
        if isinstance(H, Tensor):
            H = H[0] if len(H) == 1 else H.unflatten(0, shape)
        new = self.like(y.unflatten(0, shape), H)
        new.places, new._parent, new.mask = places, (self.problems, self.shape), None
        new.problems, new.shape, new.size = problems, shape, len(places)
        new.p_prior = None if self.p_prior is None else self.p_prior[places]
        if self.noise_var is not None:
            new.noise_var = new.scalars("noise_var", self.noise_var, shape)
        return new

    def _mask(self, mask: Array | None, measured: Array | None) -> Tensor:
        """(..., M), from either or both."""
        M, device = self.H.shape[-2], self.y.device
        rows, entries = torch.ones(M, dtype=torch.bool, device=device), []
        if mask is not None:
            given = checks.booleans("mask", mask).to(device)
            if checks.fits(given, self.shape, M):
                rows = given
            elif checks.fits(given, self.shape, *self.y.shape[-2:]):
                entries.append(given)
            else:
                raise ValueError(
                    f"mask must have shape (..., M) with M = {M} and a batch of "
                    f"{tuple(self.shape)}, got {tuple(given.shape)}"
                )
        if measured is not None:
            entries.append(checks.tensor("y's mask", measured, device).view(self.y.shape))
        for each in entries:
            if (rows & each.any(-1) & ~each.all(-1)).any():
                raise ValueError(
                    "the mask differs among the snapshots of a problem, and a row of y must be "
                    "measured in all or in none. Mask those rows in every snapshot, or solve each "
                    "snapshot as a problem of its own"
                )
            rows = rows & each.all(-1)
        if not rows.any(-1).all():
            where = tuple((~rows.any(-1)).nonzero()[0].tolist())
            raise ValueError(
                f"the mask leaves nothing of {f'problem {where}' if where else 'y'}. It must be "
                "true where y was measured"
            )
        return rows

    def _scalars(self, name: str, value: Scalars, shape: torch.Size) -> Tensor:
        dtype, device = self.y.real.dtype, self.y.device
        if isinstance(value, float | int):
            return torch.full((), value, dtype=dtype, device=device).expand(shape)
        given = checks.tensor(name, value)
        if given.is_complex():
            raise ValueError(f"{name} must be real, got {given.dtype}")
        try:
            return given.to(device, dtype).expand(shape)
        except RuntimeError:
            raise ValueError(
                f"{name} must be a number or broadcast to the batch's shape {tuple(shape)}, "
                f"got shape {tuple(given.shape)}"
            ) from None


def _pinned(a: Tensor) -> Tensor:
    """A trace keeps sizes as constants, so it must fail on a tensor of any other shape."""
    for axis, size in enumerate(a.shape):
        a = a.unflatten(axis, (1, int(size))).squeeze(axis)
    return a

"""The caller's arguments as a flat batch of problems, handed out in chunks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from . import checks
from .checks import Array, Scalars
from .result import Result


class Chunk(NamedTuple):
    """Some problems along one batch axis. ``H`` lacks that axis if they all share it."""

    span: slice
    y: Tensor
    H: Tensor
    noise_var: Tensor | None

    def promoted(self, precision: torch.dtype) -> "Chunk":
        y = self.y.to(torch.promote_types(self.y.dtype, precision))
        noise_var = None if self.noise_var is None else self.noise_var.to(y.real.dtype)
        return Chunk(self.span, y, self.H.to(y.dtype), noise_var)


class Batch:
    """Checked arguments, in the dtype and on the device of the computation.

    In a wideband batch the last batch axis holds the frequencies of one problem.
    """

    def __init__(
        self, y: Array, H: Array, noise_var: Scalars | None, *, wideband: bool, validate: bool
    ) -> None:
        device = next((a.device for a in (y, H) if isinstance(a, Tensor)), None)
        y, H = checks.tensor("y", y, device), checks.tensor("H", H, device)
        if y.device != H.device:
            raise ValueError(f"y and H must be on one device, got {y.device} and {H.device}")
        self.shape = checks.shapes(y, H)
        if wideband and not self.shape:
            raise ValueError(
                "a wideband problem needs a frequency axis: y of shape (..., F, M, L) and H of "
                f"shape (..., F, M, N), got {tuple(y.shape)} and {tuple(H.shape)}"
            )
        self.bands = tuple(self.shape[-1:]) if wideband else ()
        self.problems = self.shape[:-1] if wideband else self.shape
        self.size = math.prod(self.problems)
        self.vector = y.ndim == 1

        dtype = torch.promote_types(y.dtype, H.dtype)
        if not (dtype.is_floating_point or dtype.is_complex):
            dtype = torch.get_default_dtype()
        dtype = torch.promote_types(dtype, torch.float32)
        self.y, self.H = (y.unsqueeze(-1) if self.vector else y).to(dtype), H.to(dtype)
        self.noise_var = None
        if noise_var is not None:
            self.noise_var = self.scalars("noise_var", noise_var, self.shape)
        self.validate = validate and not y.is_meta
        if self.validate:
            checks.finite("y", self.y)
            checks.finite("H", self.H)
            if self.noise_var is not None:
                checks.at_least("noise_var", self.noise_var, 0)

    @property
    def shares_H(self) -> bool:
        return math.prod(self.H.shape[: -2 - len(self.bands)]) == 1

    def scalars(self, name: str, value: Scalars, shape: torch.Size) -> Tensor:
        """One real number for each entry of ``shape``."""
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

    def allocate(self) -> Result:
        """Room for the result, with one batch axis."""
        y, N = self.y, self.H.shape[-1]
        shape, real = (self.size, *self.bands), self.y.real.dtype
        return Result(
            x=y.new_empty(*shape, N, y.shape[-1]),
            x_var=y.new_empty(*shape, N, dtype=real),
            gamma=y.new_empty(*shape, N, dtype=real),
            noise_var=y.new_empty(shape, dtype=real),
            support=y.new_empty(*shape, N, dtype=torch.bool),
            n_iter=y.new_empty(shape, dtype=torch.int64),
            converged=y.new_empty(shape, dtype=torch.bool),
        )

    def chunks(self, most: int) -> Iterator[Chunk]:
        """The batch in order, in chunks of nearly equal size and at most ``most`` problems."""
        size = math.ceil(self.size / math.ceil(self.size / most))
        for start in range(0, self.size, size):
            span = slice(start, min(start + size, self.size))
            if self.shares_H:
                H = self.H.reshape(self.H.shape[-2 - len(self.bands) :])
                H = H.expand(*self.bands, -1, -1)
            else:
                H = self._take(self.H, span)
            noise_var = self.noise_var
            if noise_var is not None:
                noise_var = noise_var.reshape(-1, *self.bands, 1)[span]
            yield Chunk(span, self._take(self.y, span), H, noise_var)

    def _take(self, matrices: Tensor, span: slice) -> Tensor:
        """Slice the flattened batch without copying what broadcasting repeats."""
        full = matrices.expand(*self.shape, -1, -1)
        if len(self.problems) <= 1:
            return (full if self.problems else full.unsqueeze(0))[span]
        flat = torch.arange(span.start, span.stop, device=full.device)
        strides = [math.prod(self.problems[axis + 1 :]) for axis in range(len(self.problems))]
        return full[tuple(flat // s % n for s, n in zip(strides, self.problems, strict=True))]

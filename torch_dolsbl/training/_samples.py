"""A batch to train on, from a scene or from an ordinary loader, and its sensors split in two."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.inputs import checks
from .._engine.inputs.batch import Batch
from .._engine.inputs.kronecker import Kronecker
from .._engine.runtime.devices import moved
from .._linalg.tensors import abs2
from .._posterior.products import Operator
from .._problems.synthetic import normal

HIDDEN = 0.15
"""The share of the sensors that stands in for a signal that is not known."""


class Sample(NamedTuple):
    """One batch: y is (B, M, L). Without ``H``, it is the Lightning module's."""

    y: Tensor
    H: Any = None
    x: Tensor | None = None
    gamma: Tensor | None = None
    noise_var: Tensor | None = None
    noise_known: bool = False

    def at(self, precision: torch.dtype) -> "Sample":
        """In this real dtype, or its complex twin."""

        def cast(a: Any) -> Any:
            if not isinstance(a, Tensor):
                return a
            return a.to(precision.to_complex() if a.is_complex() else precision)

        return Sample(*map(cast, self))

    def to(self, device: torch.device) -> "Sample":
        return Sample(*(moved(a, device) for a in self))

    @property
    def told(self) -> Tensor | None:
        """The ``noise_var`` that a solver gets."""
        return self.noise_var if self.noise_known else None


def examples(name: str, given: object, size: int, axis: str) -> Tensor:
    """Finite examples with ``size`` rows, as (examples, size, L)."""
    a = checks.tensor(name, given)
    if a.ndim not in (2, 3) or a.shape[1] != size or not a.numel():
        hint = ""
        if a.ndim > 1 and size in (a.shape[0], a.shape[-1]):
            hint = f"; move the axis of length {size} to the second place"
        elif a.ndim > 2 and a[0].numel() == size:
            hint = f"; flatten each example, as with {name}.reshape(len({name}), -1)"
        raise ValueError(
            f"{name} must have shape (examples, {axis}) or (examples, {axis}, L) with H's "
            f"{axis} = {size}, got {tuple(a.shape)}{hint}"
        )
    checks.finite(name, a)
    return a if a.ndim == 3 else a.unsqueeze(-1)


def paired(y: Tensor, x: Tensor) -> None:
    if (len(y), y.shape[-1]) != (len(x), x.shape[-1]):
        raise ValueError(
            "x and y must have as many examples and snapshots as each other, got "
            f"{tuple(x.shape)} and {tuple(y.shape)}"
        )


def of_loader(batch: object, H: Any) -> Sample:
    """What a loader gave: a ``Sample``, y, (y, x) or (y, H, x)."""
    if isinstance(batch, Sample):
        return batch if batch.H is not None else batch._replace(H=H)
    parts = list(batch) if isinstance(batch, tuple | list) else [batch]
    if not 1 <= len(parts) <= 3 or not all(isinstance(a, Tensor) for a in parts):
        kinds = [type(a).__name__ for a in parts]
        raise ValueError(f"a batch must be tensors y, (y, x) or (y, H, x), got {kinds}")
    if len(parts) == 3:
        H = parts.pop(1)
        checks.finite("H", H)
    elif H is None:
        raise ValueError("the batches hold no H, so pass it to UnrolledTraining(H=...)")
    if len(H.shape) < 2:
        raise ValueError(f"H must have shape (M, N) or (B, M, N), got {tuple(H.shape)}")
    y = examples("y", parts[0], H.shape[-2], "M")
    x = examples("x", parts[1], H.shape[-1], "N") if len(parts) > 1 else None
    if x is not None:
        paired(y, x)
    return Sample(y, H, x)


def _admitted(H: Any, like: Tensor) -> Batch:
    return Batch(like.new_zeros(H.shape[-2], 1), H, None, validate=False)


def measure(H: Any, x: Tensor) -> Tensor:
    """Hx for any kind of H: (B, N, L) to (B, M, L)."""
    batch = _admitted(H, x)
    x = x.to(batch.y.dtype)
    return batch.H @ x if batch.operator is None else batch.operator.times(x)


def noisy(clean: Sample, snr_db: tuple[float, float], rng: np.random.Generator) -> Sample:
    """With white noise in y, at an SNR from this range for each problem."""
    y = clean.y
    power = abs2(y).mean((1, 2))
    snr = torch.from_numpy(10 ** (rng.uniform(*snr_db, len(y)) / 10)).to(power)
    noise_var = power.where(power > 0, 1) / snr
    noise = torch.from_numpy(normal(rng, y.shape, not y.is_complex())).to(y)
    return clean._replace(y=y + noise * noise_var.sqrt()[:, None, None], noise_var=noise_var)


def at_random(
    x: Tensor, y: Tensor, snr_db: tuple[float, float], rng: np.random.Generator
) -> Sample:
    """x under a Gaussian H, with up to twice the rows that y has and up to 20 dB more noise.

    Such batches keep a network from learning one dictionary by heart.
    """
    M, N = y.shape[1], x.shape[1]
    rows = round(min(M * 2 ** rng.random(), max(M, N)))
    H = torch.from_numpy(normal(rng, (rows, N), not y.is_complex())).to(y)
    return noisy(Sample(H @ x.to(H), H, x), (snr_db[0] - 20, snr_db[1]), rng)


def _some(count: int, generator: torch.Generator, device: torch.device) -> tuple[Tensor, Tensor]:
    if count < 2:
        raise ValueError("without x there must be at least two sensors, so that one can be hidden")
    order, hidden = torch.randperm(count, generator=generator), max(1, round(HIDDEN * count))
    return order[hidden:].sort()[0].to(device), order[:hidden].to(device)


def hide(sample: Sample, seed: int) -> tuple[Sample, Tensor]:
    """The sample without some random sensors, and the indices of those."""
    (y, H), generator = sample[:2], torch.Generator().manual_seed(seed)
    if isinstance(H, Kronecker):  # whole rows of a factor go, so that it stays a product
        axis, factors = int(len(H.B) >= len(H.A)), [H.A, H.B]
        kept, gone = _some(len(factors[axis]), generator, y.device)
        cells = torch.arange(H.shape[0], device=y.device).view(len(H.A), -1)
        shown, hidden = (cells.index_select(axis, a).flatten() for a in (kept, gone))
        factors[axis] = factors[axis][kept]
        return sample._replace(y=y[:, shown], H=Kronecker(*factors)), hidden
    (shown, hidden), batch = _some(y.shape[1], generator, y.device), _admitted(H, y)
    if (whole := batch.operator) is None:
        return sample._replace(y=y[:, shown], H=batch.H[..., shown, :]), hidden
    M, N = whole.shape
    fewer = Operator(
        lambda X: whole.forward(X.mT).mT[shown],
        lambda Y: whole.adjoint(Y.new_zeros(M, Y.shape[1]).index_add(0, shown, Y).mT).mT,
        (len(shown), N),
    )
    return sample._replace(y=y[:, shown], H=fewer), hidden

"""A batch with what is known of it, as plain batches. Problems that keep equally many rows go
together, and their answers are put back in order."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.tensors import matrix_energy
from ..._posterior.products import Operator, Products
from ..posing import chunks
from ..records import R, mapped
from ..report import warn
from ..runtime import progress
from . import kronecker, operators
from .batch import Batch
from .known import SLACK, Given, Known, flat, some
from .whitening import STACK, Step, Whitening


class Whole(NamedTuple):
    """The caller's batch, from which any problem's map can be found again."""

    batch: Batch
    known: Known
    eps: tuple[float, float]
    """The precision in which the covariance and the covariates were given."""


class Original(NamedTuple):
    """Some of the caller's problems along one axis, and the map to the ones that are solved."""

    y: Tensor
    H: Tensor | Products
    known: Known
    T: Whitening
    whole: Whole


class Part(NamedTuple):
    """Some of a call's problems, as a solver takes them."""

    batch: Batch
    original: Original | None = None


def each(batch: Batch, given: Given, work: Callable[[Part], R]) -> R:
    """The records that ``work`` gives for the parts, joined in the batch's shape."""
    if given.plain:
        return work(Part(batch))
    found, order, done = [], [], 0
    for places, part in _parts(batch, given):
        with progress.of(slice(done, done := done + len(places)), batch.size):
            found.append(work(part))
        order.append(places)
    back = torch.cat(order).argsort()

    def joined(*parts: Tensor) -> Tensor:
        return torch.cat(parts)[back].reshape(batch.problems + parts[0].shape[1:])

    return mapped(joined, *found)


def _parts(batch: Batch, given: Given) -> Iterator[tuple[Tensor, Part]]:
    known = Known.of(batch, given)
    eps = _precision(given.noise_cov), _precision(given.covariates)
    whole = Whole(batch, known, eps)
    y, H = flat(batch, batch.y, 2), batch.operator or flat(batch, batch.H, 2)
    count = known.mask.sum(-1).expand(batch.size * batch.bands)[:: batch.bands]
    order = count.argsort(stable=True)
    groups = order.split(count[order].unique_consecutive(return_counts=True)[1].tolist())
    most, bands = _at_once(batch, known), torch.arange(batch.bands, device=order.device)
    waiting = [places for group in groups for places in group.split(most)]
    while waiting:
        places = waiting.pop()
        index = (places.unsqueeze(-1) * batch.bands + bands).flatten()
        own = known.take(index)
        T = Whitening.of(own, eps)
        if isinstance(T, Tensor):
            counts = _of_problems(T, batch.bands)
            waiting += [places[counts == count] for count in counts.unique()]
            continue
        its_y = some(y, index).expand(len(index), -1, -1)
        its_H = H if isinstance(H, Products) else some(H, index)
        part = batch.part(places, *_whitened(its_y, its_H, T, own, eps[1]))
        if batch.validate and own.noise_cov is not None:
            _warn_of_dropped_energy(its_y, T)
        yield places, Part(part, Original(its_y, its_H, own, T, whole))


def _precision(value: object) -> float:
    name = str(getattr(value, "dtype", "")).removeprefix("torch.")
    coarse = name in ("float32", "complex64", "float16", "bfloat16")
    return torch.finfo(torch.float32 if coarse else torch.float64).eps


def _at_once(batch: Batch, known: Known) -> int:
    """How many problems go in a part: all if they share their H, or as many as memory holds."""
    if known.shared:
        return batch.size
    M, N = batch.H.shape[-2:]
    if batch.operator is not None and M * N > operators.DENSE_UP_TO:
        return 1
    width = max(N, M if known.noise_cov is not None and known.noise_cov.ndim == 3 else 0)
    return max(1, chunks.budget(batch.y.device) // (batch.bands * M * width * 16))


def _of_problems(counts: Tensor, bands: int) -> Tensor:
    """Each problem's count, from those of its frequencies."""
    counts = counts.view(-1, bands)
    if (counts != counts[:, :1]).any():
        raise ValueError(
            "the frequencies of a wideband problem must keep equally many rows, but their mask, "
            "noise_cov or covariates leave different numbers"
        )
    return counts[:, 0]


def _whitened(
    y: Tensor, H: Tensor | Products, T: Whitening, known: Known, eps: float
) -> tuple[Tensor, Tensor | Products]:
    """TY and TH, in double precision on the way: a large offset or a strong interferer cancels."""
    only_mask, exact = known.only_mask, _exact(y.dtype, known)
    Ty = T.of_y(y.to(exact), torch.finfo(y.dtype).eps).to(y.dtype)
    if isinstance(H, Products):
        if only_mask and known.shared and (kept := kronecker.measured(H, known.mask[0])):
            return Ty, kept
        if math.prod(H.shape) > operators.DENSE_UP_TO:
            composed = _composed(H, T, Ty, y.dtype)
            if H.factors is not None and known.noise_cov is None and not composed.learns:
                composed = composed._replace(factors=H.factors, selection=T.selection(y.dtype))
            return Ty, composed
        H = H.matrix(y.device).unsqueeze(0)
    return Ty, whitened_matrix(H.to(y.dtype), T, known, eps)


def _exact(dtype: torch.dtype, known: Known) -> torch.dtype:
    return dtype if known.only_mask else torch.promote_types(dtype, torch.float64)


def whitened_matrix(H: Tensor, T: Whitening, known: Known, eps: float) -> Tensor:
    return T.applied(H.to(_exact(H.dtype, known)), max(eps, torch.finfo(H.dtype).eps)).to(H.dtype)


def _composed(H: Products, T: Whitening | Step, Ty: Tensor, inner: torch.dtype) -> Products:
    """TH as an operator. T takes ``inner``."""

    def adjoint(Y: Tensor) -> Tensor:
        X = H.adjoint(T.adjoint(Y.unsqueeze(0))[0].mT).mT
        return X if Ty.is_complex() else X.real

    def forward(X: Tensor) -> Tensor:
        return T.forward(H.times(X.to(inner).unsqueeze(0)))[0]

    M = Ty.shape[-2]
    learns = H.learns or T.adjoint(Ty.new_zeros(1, M, 1)).requires_grad
    return Products(Operator(forward, adjoint, (M, H.shape[1])), Ty.dtype, learns)


def stacked(batch: Batch) -> Batch:
    """Real and imaginary parts as rows of their own, which is the problem for a real X."""
    y, H = STACK.forward(batch.y), batch.operator
    if H is None or math.prod(H.shape) <= operators.DENSE_UP_TO:
        return batch.like(y, STACK.forward(batch.formed().H))
    return batch.like(y, _composed(H, STACK, y, batch.y.dtype))


def log_jacobian(part: Part, *, stacked: bool) -> Tensor:
    """What takes the log density of the Y that is solved with to that of the caller's."""
    y, shape = part.batch.y, part.batch.shape
    found = y.real.new_full((shape.numel(),), stacked * y.shape[-2] * math.log(2))
    if part.original is not None:
        found = found - part.original.T.log_det() * (1 if y.is_complex() else 0.5)
    return found.view(shape) * y.shape[-1]


@torch.no_grad()
def _warn_of_dropped_energy(y: Tensor, T: Whitening) -> None:
    y = y.to(torch.promote_types(y.dtype, torch.float64))
    lost = (y * T.dead.unsqueeze(-1) != 0).any()
    for steps, Q in T.silent:
        own = T.forward(y, steps)
        lost = lost | (matrix_energy(Q.mH @ own) > SLACK * matrix_energy(own)).any()
    if lost:
        warn(
            "y has energy where the singular noise_cov says that there is no noise, and those "
            "directions are left out. To use them, add a little to the diagonal of noise_cov",
            UserWarning,
        )

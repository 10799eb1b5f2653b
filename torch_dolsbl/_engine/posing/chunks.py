"""A batch in pieces that fit the cache or the device, and their results put together again."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._exhaustion import is_out_of_memory
from ..inputs.batch import Batch
from ..records import mapped
from ..runtime.gradients import captured

# Working memory of a chunk: near the cache on a CPU, and elsewhere enough to fill the device.
_BYTES_CPU = 44 << 20
_BYTES_DEVICE = 1 << 30
_OF_FREE_MEMORY = 0.25

T = TypeVar("T")


class Chunk(NamedTuple):
    """Some problems along one batch axis. ``H`` lacks that axis if they all share it.

    Each frequency of a wideband problem has its own place on that axis.
    """

    where: slice | Tensor
    """Which problems of the batch these are."""
    y: Tensor
    H: Tensor
    noise_var: Tensor | None
    bands: int = 1
    origin: Tensor | None = None
    """If rows were dropped: which of ``y``'s stands for each of the caller's, or −1 for none."""

    def places(self) -> Tensor:
        """``where`` as indices."""
        if isinstance(self.where, Tensor):
            return self.where
        return torch.arange(self.where.start, self.where.stop, device=self.y.device)

    def take(self, index: Tensor) -> "Chunk":
        """Some of the problems, with their places in the batch."""
        H = self.H if self.H.ndim == 2 else self.H[index]
        noise_var = None if self.noise_var is None else self.noise_var[index]
        return Chunk(self.places()[index], self.y[index], H, noise_var)

    def only(self, mask: Tensor) -> "Chunk | None":
        """The problems where the mask holds, if there are any."""
        index = mask.nonzero()[:, 0]
        return self.take(index) if len(index) else None

    def promoted(self, precision: torch.dtype) -> "Chunk":
        y = self.y.to(torch.promote_types(self.y.dtype, precision))
        if y is self.y:
            return self
        noise_var = None if self.noise_var is None else self.noise_var.to(y.real.dtype)
        # An operator's stand-in, which repeats one number, must not be filled.
        H = self.H.to(y.dtype) if any(self.H.stride()) else self.H[..., :1, :1].to(y.dtype)
        return self._replace(y=y, H=H.expand_as(self.H), noise_var=noise_var)


def footprint(batch: Batch, *, white_noise: bool) -> int:
    """Roughly how many numbers one problem needs while the dense posterior runs it."""
    (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
    rank = min(M, N)
    own_H = 0 if batch.shares_H else 9 * M * N
    # Where each sensor has its own noise, a tall H is weighted anew for each problem.
    weighted = 5 * M * N if M > N and not white_noise else 0
    return own_H + weighted + 2 * rank * N + 7 * rank * rank + 6 * (M + N) * L + 16 * N + 16 * M


def budget(device: torch.device) -> int:
    """The bytes that a chunk may work in."""
    if device.type != "cuda":
        return _BYTES_CPU if device.type == "cpu" else _BYTES_DEVICE
    if torch.cuda.is_current_stream_capturing():  # which forbids asking
        return _BYTES_DEVICE
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(_OF_FREE_MEMORY * (torch.cuda.mem_get_info(device)[0] + cached))


def in_spans(
    batch: Batch, numbers: int, work: Callable[[slice], T], *, pooled: bool = False
) -> Iterator[T]:
    """``work`` on runs of problems, each of which needs ``numbers`` numbers.

    The runs are of nearly equal length. If memory runs out, they go on at half of it.
    """
    if captured():  # a graph with a loop over chunks would serve one batch size only
        if batch.operator is None:
            yield work(slice(None))
            return
        most = 1
    # With an operator, or with eigenvectors of its own, one problem is enough to fill a device.
    elif not batch.shares_H if pooled else batch.operator is not None:
        most = 1
    else:
        most = budget(batch.y.device) // max(1, batch.bands * numbers * batch.y.element_size())
    start = 0
    while left := batch.size - start:
        size = math.ceil(left / math.ceil(left / max(1, most)))
        try:
            found = work(slice(start, start + size))
        except (RuntimeError, MemoryError) as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            most = size // 2
            continue
        yield found
        start += size


def cut(batch: Batch, span: slice) -> Chunk:
    """The problems of ``span``."""
    H = batch.H
    H = H.reshape(H.shape[-2:]) if batch.shares_H else _take(batch, H, span)
    noise_var = batch.noise_var
    if noise_var is not None:
        noise_var = noise_var.reshape(-1, batch.bands)[span].reshape(-1, 1)
    return Chunk(span, _take(batch, batch.y, span), H, noise_var, batch.bands)


def _take(batch: Batch, matrices: Tensor, span: slice) -> Tensor:
    """Slice the flattened batch without copying what broadcasting repeats."""
    problems, full = batch.problems, matrices.expand(*batch.shape, -1, -1)
    if len(problems) <= 1 or span.stop is None:
        full = full.reshape(-1, *full.shape[len(problems) :])[span]
    else:
        flat = torch.arange(span.start, span.stop, device=full.device)
        strides = [math.prod(problems[axis + 1 :]) for axis in range(len(problems))]
        full = full[tuple(flat // s % n for s, n in zip(strides, problems, strict=True))]
    return full.flatten(0, -3)


def flat(batch: Batch, a: Tensor) -> Tensor:
    """A tensor of the batch's shape, with the problems and their frequencies along one axis."""
    return a.reshape(-1, *a.shape[len(batch.shape) :])


def _room(batch: Batch, a: Tensor) -> Tensor:
    like = batch.y if a.is_complex() else batch.y.real if a.is_floating_point() else a
    return a.new_empty(batch.size, batch.bands, *a.shape[1:], dtype=like.dtype)


class Gathered:
    """The chunks' records, joined in the batch's shape and precision.

    Fill it outside inference mode: what it makes can then go on into the caller's autograd.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.flat: Any = None

    def put(self, where: slice | Tensor, record: Any) -> None:
        def write(whole: Tensor, part: Tensor) -> Tensor:
            whole[where] = part.unflatten(0, (-1, self.batch.bands))
            return whole

        if self.flat is None:
            self.flat = mapped(lambda a: _room(self.batch, a), record)
        mapped(write, self.flat, record)

    def record(self) -> Any:
        return mapped(lambda a: a.view(self.batch.shape + a.shape[2:]), self.flat)

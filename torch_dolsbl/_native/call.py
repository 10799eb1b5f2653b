"""Tensors into the kernel, and tensors out."""

import ctypes
import math
from collections.abc import Callable
from ctypes import Structure
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import abi
from .job import Job
from .library import Library

_TABLE_BYTES = 64 << 20
_TABLE_PAYS_FROM = 4
_WORK_FOR_A_THREAD = 4e6
"""Multiplications that repay starting a thread: a few tenths of a millisecond."""
_CPU = torch.device("cpu")
_NOT_GIVEN = abi.Scalars(None, 0, math.nan)


class Program(NamedTuple):
    """A solver as the kernel knows it."""

    method: str
    """Its folder in ``src``."""
    max_iter: int
    tol: float
    settings: Callable[[int], tuple[Structure, object]]
    """For N rows: the method's own structure, and whatever that points to."""
    lengths: tuple[str | int, ...] = ()
    """Of each real array that it gives beyond the result: "M", "N" or a number."""
    unpack: Callable[..., Any] = lambda: None
    """Makes the method's record of details from those arrays."""
    width: Callable[[int, int, int], int] = lambda M, N, L: N
    """From M, N and L, the number of columns that would take an iteration as long."""
    iterations: int = 16
    """How many a problem usually takes."""


class Posed(NamedTuple):
    """What comes with problems that are in working units already. Tensors are (B,)."""

    lam: Tensor
    y_scale: Tensor
    x_scale: Tensor
    spare_rows: int
    spare_energy: Tensor | None


class Problems(NamedTuple):
    """y (..., M, L) and H (..., M, N) of one dtype, which broadcast to the batch's ``shape``."""

    y: Tensor
    H: Tensor
    shape: tuple[int, ...]
    noise_var: Tensor | None
    options: tuple[Any, ...]
    """The method's record. The kernel gets its tensors side by side, in a row for each run."""
    posed: Posed | None = None
    each_column: bool = True
    """Whether each column of H goes to unit norm, or only their mean."""
    checks_rank: bool = False
    """Whether to give up, with ``abi.SINGULAR``, on an H that may lack full rank."""
    spectral: tuple[abi.GivenSpectral, object, object] | None = None
    """For the pooled posterior, which reads this and not H; with whatever it points to."""


class Output(NamedTuple):
    """What the kernel finds, in the batch's shape."""

    x: Tensor
    x_var: Tensor
    gamma: Tensor
    noise_var: Tensor
    support: Tensor
    n_iter: Tensor
    converged: Tensor
    status: Tensor
    details: Any


def run(
    library: Library, program: Program, problems: Problems, listen: Callable[[float], object] | None
) -> tuple[Output, int]:
    """The answers, and the call's flags."""
    y, shape, (M, N) = problems.y, problems.shape, problems.H.shape[-2:]
    real = y.dtype.to_real()
    found = {
        "x": _empty((*shape, N, y.shape[-1]), y.dtype),
        "x_var": _empty((*shape, N), real),
        "gamma": _empty((*shape, N), real),
        "noise_out": _empty(shape, real),
        "support": _empty((*shape, N), torch.bool),
        "n_iter": _empty(shape, torch.int64),
        "converged": _empty(shape, torch.bool),
        "status": _empty(shape, torch.int64),
    }
    lengths = (M if a == "M" else N if a == "N" else int(a) for a in program.lengths)
    details = [_empty((*shape, length), real) for length in lengths]
    flags = _job(library, program, problems, 1, found, details).run(listen, program.iterations)
    return Output._make([*found.values(), program.unpack(*details)]), flags


def score(
    library: Library,
    program: Program,
    problems: Problems,
    runs: int,
    listen: Callable[[float], object] | None,
) -> tuple[Tensor, int]:
    """The score of each of so many runs of each problem, (size, runs), and the call's flags.

    The options' tensors have that shape too.
    """
    found = _empty((math.prod(problems.shape), runs), problems.y.dtype.to_real())
    flat = problems._replace(options=tuple(a.flatten() for a in problems.options))
    job = _job(library, program, flat, runs, {"score": found}, [])
    return found, job.run(listen, program.iterations)


def _job(
    library: Library,
    program: Program,
    problems: Problems,
    runs: int,
    outputs: dict[str, Tensor],
    details: list[Tensor],
) -> Job:
    """Pack a call that writes to these fields of ``abi.Call``."""
    y, H, shape, posed = problems.y, problems.H, problems.shape, problems.posed
    (M, N), L, size, real = H.shape[-2:], y.shape[-1], math.prod(shape), y.dtype.to_real()
    shares_H, parts = H.numel() == M * N, 2 if y.is_complex() else 1
    held: list[Tensor] = []

    call = abi.Call(parts == 2, real == torch.float64, size, M, N, L, runs)
    work = size * runs * min(program.max_iter, program.iterations) * parts * M * M * (N + M)
    threads = min(torch.get_num_threads(), size * runs, int(work / _WORK_FOR_A_THREAD))
    call.workers, call.shares_H = max(1, threads), shares_H
    # Decided without regard to the threads, so that their number does not change the rounding.
    small = parts * M * M * N * real.itemsize <= _TABLE_BYTES
    call.use_table = shares_H and small and size * runs >= _TABLE_PAYS_FROM
    if problems.spectral is not None:
        call.spectral, call.use_table = ctypes.addressof(problems.spectral[0]), False
    call.y, call.H = _matrices(y, shape, held), _matrices(H, shape, held)
    call.noise_var = _scalars(problems.noise_var, held)
    call.each_column, call.checks_rank = problems.each_column, problems.checks_rank
    call.first_noise = _NOT_GIVEN
    if posed is not None:
        call.first_noise, call.y_scale, call.x_scale = (_scalars(a, held) for a in posed[:3])
        call.spare_rows, call.spare_energy = posed.spare_rows, _scalars(posed.spare_energy, held)
    call.max_iter, call.tol = min(program.max_iter, 2**62), program.tol
    settings, kept = program.settings(N)
    call.settings = ctypes.addressof(settings)
    if columns := [a for a in problems.options if isinstance(a, Tensor)]:
        call.options = _matrices(torch.column_stack(columns).to(real), (), held)
    for name, field in outputs.items():
        setattr(call, name, field.data_ptr())
    call.details[: len(details)] = [field.data_ptr() for field in details]
    alive = problems, held, settings, kept, outputs, details
    return Job(library.functions, call, program.method, alive)


def _empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    try:
        return torch.empty(size=shape, dtype=dtype, device=_CPU)
    except RuntimeError:
        size = math.prod(shape) * dtype.itemsize / 1e9
        raise MemoryError(f"could not allocate {size:.3g} GB for the result") from None


def _matrices(a: Tensor, shape: tuple[int, ...], held: list[Tensor]) -> abi.Matrices:
    """Where each problem's matrix is. What broadcasting repeats is not copied."""
    a, count, index = a.resolve_neg(), math.prod(a.shape[:-2]), None
    if 1 < count < math.prod(shape):
        held.append(torch.arange(count, device="cpu").view(a.shape[:-2]).expand(shape).contiguous())
        index = held[-1].data_ptr()
    held.append(a := a.flatten(0, -3) if a.ndim > 3 else a)
    parts, strides = 2 if a.is_complex() else 1, a.stride()
    steps = strides[0] * parts if count > 1 else 0, strides[-2] * parts, strides[-1] * parts
    return abi.Matrices(a.data_ptr(), index, *steps, a.is_conj())


def _scalars(a: Tensor | None, held: list[Tensor]) -> abi.Scalars:
    if a is None:
        return _NOT_GIVEN
    held.append(a := a.resolve_neg().reshape(-1))
    return abi.Scalars(a.data_ptr(), a.stride(0), 0)

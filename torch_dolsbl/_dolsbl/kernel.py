"""``DoLSBL`` as the native kernel knows it."""

import functools
import math
from ctypes import Structure, c_double, c_int64, c_void_p

import torch
from torch import Tensor

from .._native.abi import fields
from .._native.call import Program
from .differences import Differences, Edges


class Settings(Structure):
    """``DolSettings`` of ``src/dolsbl/settings.h``."""

    _fields_ = fields(
        (c_void_p, "edges"),
        (c_int64, "edge_count"),
        (c_double, "axes curvature rho b0"),
        (c_void_p, "schedule"),
    )


@functools.lru_cache(4)
def _grid_edges(rows: int, cols: int) -> Tensor:
    cells = torch.arange(rows * cols, device="cpu").view(rows, cols)
    ends = (cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])
    return torch.cat([torch.stack(pair, -1).view(-1, 2) for pair in ends])


def program(
    D: Differences, rho: float | None, b0: float | None, max_iter: int, tol: float
) -> Program | None:
    """None for neighbours that the kernel does not know."""
    if type(D) not in (Differences, Edges):
        return None

    def settings(N: int) -> tuple[Structure, object]:
        pairs, curvature = None, math.nan if isinstance(D, Edges) else D.curvature
        if isinstance(D, Edges):
            pairs = D.pairs.to("cpu", torch.int64).contiguous()
        elif D.grid is not None and D.axes > 1:
            pairs = _grid_edges(*D.grid)
        edges = (None, N - 1) if pairs is None else (pairs.data_ptr(), len(pairs))
        given = (math.nan if value is None else value for value in (rho, b0))
        return Settings(*edges, D.axes, curvature, *given), pairs

    return Program("dolsbl", max_iter, tol, settings)


def unrolled(schedule: Tensor) -> Program:
    """On a chain, with a row of scalars for each iteration, as ``schedule.ramp`` orders them."""
    D, values = Differences(), schedule.detach().to("cpu", torch.float64).contiguous()

    def settings(N: int) -> tuple[Structure, object]:
        own = D.axes, D.curvature, math.nan, math.nan
        return Settings(None, N - 1, *own, values.data_ptr()), values

    return Program("dolsbl", len(values), 0.0, settings, iterations=len(values))

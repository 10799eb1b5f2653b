"""``BayesDoLSBL`` as the native kernel knows it."""

from ctypes import Structure, c_int64

from .._native.abi import fields
from .._native.call import Program
from . import constants as c
from .diagnostics import Diagnostics


class Settings(Structure):
    """``BayesSettings`` of ``src/bayes/settings.h``."""

    _fields_ = fields((c_int64, "grid_rows room_for_draws nonnegative"))


def _width(M: int, N: int, L: int) -> int:
    """It keeps all of a tall H's rows, and finds Y's principal directions."""
    return max(M, N, 8 * min(M, L) ** 2 // max(M, L))


def _grid_rows(grid: tuple[int, int] | None) -> int:
    return 1 if grid is None or min(grid) == 1 else grid[0]


def propagation(
    grid: tuple[int, int] | None, max_iter: int, tol: float, nonnegative: bool
) -> Program:
    def settings(N: int) -> tuple[Settings, None]:
        return Settings(_grid_rows(grid), 0, nonnegative), None

    details = ("N", "M", len(Diagnostics._fields))
    return Program("bayes", max_iter, tol, settings, details, _width)


def sampler(grid: tuple[int, int] | None, max_iter: int, tol: float, keeps_draws: bool) -> Program:
    room = c.ROOM_FOR_DRAWS if keeps_draws else 0
    settings, usual = Settings(_grid_rows(grid), room, False), c.BURN_IN + c.FIRST_EPOCH
    limits = c.SWEEPS_PER_ITERATION * max_iter, c.AGREEMENT * tol
    return Program("gibbs", *limits, lambda N: (settings, None), ("N", room), iterations=usual)

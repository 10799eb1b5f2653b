"""``BayesDoLSBL`` as the native kernel knows it."""

from ctypes import Structure, c_double, c_int64
from typing import NamedTuple

from torch import Tensor

from .._native.abi import fields
from .._native.call import Program
from . import constants as c
from .ep.diagnostics import Diagnostics
from .ep.options import Options
from .found import Details


class Settings(Structure):
    """``BayesSettings`` of ``src/bayes/settings.h``."""

    _fields_ = fields(
        (c_int64, "grid_rows room_for_draws nonnegative bad_sensors bold resumes has_odds"),
        (c_double, "first_noise"),
    )


def _width(M: int, N: int, L: int) -> int:
    """EP keeps all of a tall H's rows, and pays for finding Y's principal directions."""
    return max(M, N, 8 * min(M, L) ** 2 // max(M, L))


def _grid_rows(grid: tuple[int, int] | None) -> int:
    return 1 if grid is None or min(grid) == 1 else grid[0]


def _details(p_active: Tensor, sensor_noise: Tensor, diagnostics: Tensor, kappa: Tensor) -> Details:
    return Details.of(
        p_active, sensor_noise, Diagnostics(*diagnostics.unbind(-1)), *kappa.unbind(-1)
    )


def propagation(options: Options, tol: float) -> Program:
    def settings(N: int) -> tuple[Settings, None]:
        own = options.nonnegative, options.bad_sensors, options.bold
        given = options.first_level is not None, options.log_odds is not None
        return Settings(_grid_rows(options.grid), 0, *own, *given, options.first_noise), None

    lengths = ("N", "M", len(Diagnostics._fields), 2)
    return Program("bayes", options.max_iter, tol, settings, lengths, _details, _width)


class Sampled(NamedTuple):
    """What the sampler finds beyond the ``Result``."""

    p_active: Tensor
    buffer: Tensor
    """For each problem, how many numbers its states fill, and then those: see ``draws.States``."""
    budget: Tensor
    """What is left of it."""


def sampler(options: Options, tol: float, keeps_draws: bool) -> Program:
    room = c.ROOM_FOR_DRAWS if keeps_draws else 0
    settings = Settings(_grid_rows(options.grid), room, has_odds=options.log_odds is not None)
    usual = c.BURN_IN + c.FIRST_EPOCH
    limits = c.SWEEPS_PER_ITERATION * options.max_iter, c.AGREEMENT * tol
    return Program(
        "gibbs", *limits, lambda N: (settings, None), ("N", room, 1), Sampled, iterations=usual
    )

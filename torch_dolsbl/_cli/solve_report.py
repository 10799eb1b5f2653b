"""``dolsbl solve``: what it writes and prints."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import Result
from .._files import write_arrays, write_table
from . import solve_sets

_BAD_SENSOR = 10
"""A sensor is named when its noise variance is this many times the common one."""
_MOST_NAMED = 20
_LARGE_ERROR = 0.01


class Solution(NamedTuple):
    result: Result
    choice: Mapping[str, Tensor]
    p_active: Tensor | None = None
    sensor_noise: Tensor | None = None
    sampled: int = 0
    """How many of the problems."""
    sets: solve_sets.CredibleSets | None = None
    coefficients: Tensor | None = None
    relative_noise: Tensor | None = None
    """The diagonal of a covariance that was given."""
    route: str = ""
    model_error: Tensor | None = None


def show(lines: Mapping[str, str]) -> None:
    for name, text in lines.items():
        print(f"{name:16}{text}", flush=True)


def report(solution: Solution) -> None:
    result = solution.result
    numbers = {"active rows": result.support.sum(-1), "noise variance": result.noise_var}
    numbers = {**solution.choice, **numbers, "iterations": result.n_iter}
    show({name: _spread(values) for name, values in numbers.items()})
    if solution.coefficients is not None and solution.coefficients.numel() <= _MOST_NAMED:
        show(
            {
                "coefficients": ", ".join(
                    f"{a:.4g}" for a in solution.coefficients.flatten().tolist()
                )
            }
        )
    noise = solution.sensor_noise
    if noise is not None and solution.relative_noise is not None:
        noise = (noise / solution.relative_noise).nan_to_num(0.0, 0.0)
    if noise is not None and (bad := _bad_sensors(result, noise)):
        show({"bad sensors": f"{bad}; rows of Y, counted from 0"})
    problems = result.n_iter.numel()
    if large := _large_errors(solution):
        show({"error in H": f"{large}; a calibration would make x more accurate"})
    if solution.sampled:
        show({"sampled": f"{solution.sampled} of {problems} problems" if problems > 1 else "yes"})
    if solution.route:
        show({"route": solution.route.replace("; ", "\n" + 16 * " ")})
    if solution.sets is not None:
        show(solve_sets.lines(solution.sets, problems))


def _large_errors(solution: Solution) -> str:
    """The errors of H that are worth a word."""
    errors = solution.model_error
    if errors is None or not (large := errors[errors >= _LARGE_ERROR]).numel():
        return ""
    often = f" in {large.numel()} of {errors.numel()} problems" * (errors.numel() > 1)
    return f"about {large.median():.0%}{often}"


def _spread(values: Tensor) -> str:
    form = ".4g" if values.is_floating_point() else "d"
    least, most = format(values.min().item(), form), format(values.max().item(), form)
    return least if least == most else f"{least} to {most}"


def _bad_sensors(result: Result, sensor_noise: Tensor) -> str:
    noise = sensor_noise.reshape(-1, sensor_noise.shape[-1])
    # Where the noise variance was given as 0, the sensors' median is the only common level.
    common = noise.quantile(0.5, -1, True, interpolation="lower").maximum(
        result.noise_var.reshape(-1, 1)
    )
    ratio = noise / common
    bad = ratio > _BAD_SENSOR
    sensors = bad.any(0).nonzero()[:, 0]
    worst = sensors[bad[:, sensors].sum(0).argsort(descending=True, stable=True)][:_MOST_NAMED]
    named = []
    for m in sorted(worst.tolist()):
        often = f" in {int(bad[:, m].sum())} of {len(bad)} problems" * (len(bad) > 1)
        named.append(f"{m} (noise {10 * ratio[bad[:, m], m].median().log10():+.0f} dB{often})")
    return ", ".join(named) + f" and {len(sensors) - len(named)} more" * (len(sensors) > len(named))


def write(solution: Solution, args: Namespace) -> list[Path]:
    result, p_active, sensor_noise = solution.result, solution.p_active, solution.sensor_noise
    if args.output.suffix.lower() == ".csv":
        write_table(args.output, _columns(result, p_active))
    else:
        write_arrays(args.output, {name: a.numpy() for name, a in result._asdict().items()})
    if args.explain and p_active is not None and sensor_noise is not None:
        explained = {"p_active": p_active.numpy(), "sensor_noise": sensor_noise.numpy()}
        if solution.coefficients is not None:
            explained["coefficients"] = solution.coefficients.numpy()
        write_arrays(args.explain, explained)
    if args.plot:
        _plot(solution, args.grid, args.plot)
    return [path for path in (args.output, args.explain, args.plot) if path]


def _plot(solution: Solution, grid: Sequence[int] | None, path: Path) -> None:
    from .. import _plots

    n_iter = solution.result.n_iter
    first = (0,) * n_iter.ndim
    one = Result(*(field[first] for field in solution.result))
    p = None if solution.p_active is None else solution.p_active[first]
    sets = [] if solution.sets is None else solution.sets.rows
    figure = _plots.image(one, grid, p, sets) if grid else _plots.recovery(one, None, p, sets)
    if n_iter.numel() > 1:
        figure.suptitle(f"the first of {n_iter.numel()} problems")
    _plots.save(figure, path)


def _columns(result: Result, p_active: Tensor | None) -> dict[str, np.ndarray]:
    """One line for each row of each problem. What a problem has once is repeated."""
    size, N = result.n_iter.numel(), result.support.shape[-1]
    problem, row = np.divmod(np.arange(size * N), N)
    columns = {"problem": problem, "row": row} if result.n_iter.ndim else {"row": row}
    x = result.x.numpy().reshape(size * N, -1).T
    columns |= {"x": x[0]} if len(x) == 1 else {f"x{at}": values for at, values in enumerate(x)}
    for name, field in [*result._asdict().items(), ("p_active", p_active)][1:]:
        if field is not None:
            columns[name] = np.broadcast_to(field.numpy().reshape(size, -1), (size, N)).ravel()
    return columns

"""Figures. They are made without pyplot, so they need no display and keep no global state."""

import io
from bisect import bisect
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from ._atomic import atomic
from ._engine.result import Result
from ._unrolled.network import UnrolledDoLSBL

_MOST_BARS = 1000
_MOST_DRAWN = 4000
_SET_COLOURS = "C4", "C1", "C0", "C3", "C9", "C6", "C5"
_LANES = 1.15, 1.3, 1.45
"""The heights above ``p_active`` at which sets are drawn, so that interleaved ones stay apart."""
_SURE, _ONE_OF = "sure", "one of these"
_SETS_LEGEND: dict[str, Any] = {"ncols": 2, "frameon": False, "fontsize": 9, "borderaxespad": 0}

Sets: TypeAlias = Sequence[Sequence[int]]
"""Credible sets: the rows of each in rising order, and the sets in the order of their first."""


def save(figure: Figure, path: Path) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format=path.suffix[1:].lower(), dpi=110)
    with atomic(path) as file:
        file.write(drawn.getbuffer())


def schedule(network: UnrolledDoLSBL, before: UnrolledDoLSBL) -> Figure:
    """tau and rho by layer, beside the values that they started from."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    layers = range(1, network.layers + 1)
    for name, letter, mark in ("tau", "τ", "o"), ("rho", "ρ", "s"):
        (line,) = axes.semilogy(layers, getattr(network, name).tolist(), f"{mark}-", label=letter)
        first, label = getattr(before, name).tolist(), f"{letter} at the start"
        axes.semilogy(layers, first, f"{mark}:", color=line.get_color(), mfc="none", label=label)
    axes.set(xlabel="layer", ylabel="value")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()
    return figure


def recovery(
    result: Result, truth: Tensor | None = None, p_active: Tensor | None = None, sets: Sets = ()
) -> Figure:
    """One problem's x by row. With ``p_active``, also that, error bars and the credible sets."""
    figure = Figure(figsize=(8, 2.8 if p_active is None else 3.8), layout="constrained")
    heights = [3] if p_active is None else [3, 1.4 if sets else 1]
    axes, *below = figure.subplots(
        len(heights), sharex=True, squeeze=False, height_ratios=heights
    ).flat
    found, quantity = _shown(result.x)
    rows, active = np.arange(len(found)), _numpy(result.support)
    if truth is not None:
        _band(axes, 0 * found, _shown(truth)[0], color="0.8", label="truth")
    if len(found) > _MOST_DRAWN:
        _band(axes, found, found, color="C0", linewidth=0.8, label="recovered")
    else:
        axes.plot(found, drawstyle="steps-mid", linewidth=0.8, label="recovered")
    if p_active is not None:
        along, across = _deviations(result)
        low = found - 2 * along if quantity == "x" else (found - 2 * along).clip(0)
        high = found + 2 * along if quantity == "x" else np.hypot(found + 2 * along, across)
        label = "± 2 standard deviations"
        if len(found) > _MOST_BARS:
            _band(axes, low, high, color="C3", alpha=0.4, linewidth=0, label=label)
        else:
            axes.vlines(rows, low, high, color="C3", linewidth=0.8, label=label)
        _band(below[0], 0 * found, _numpy(p_active), color="C2", linewidth=0.5)
        below[0].set(ylabel="p_active", ylim=(0, 1.05))
        if sets:
            _join_sets(below[0], sets)
    if active.sum() <= _MOST_BARS:
        axes.plot(rows[active], found[active], ".", color="C1", markersize=4, label="support")
    bottom, top = axes.get_ylim()
    bottom = bottom if quantity == "x" else 0
    axes.set(ylabel=quantity, ylim=(bottom, top + 0.25 * (top - bottom)))
    axes.margins(x=0)
    axes.legend(ncols=4, loc="upper right", frameon=False)
    figure.axes[-1].set(xlabel="row", xlim=(-0.5, len(found) - 0.5))
    return figure


def image(
    result: Result, grid: Sequence[int], p_active: Tensor | None = None, sets: Sets = ()
) -> Figure:
    """One problem's x as an image, beside its support, or its error, ``p_active`` and sets."""
    found, quantity = _shown(result.x)
    reach = float(np.nanmax(abs(found))) or 1
    signed = found.min() < -0.1 * reach
    panels = [(quantity, found, "RdBu_r" if signed else "viridis", (-reach * signed, reach))]
    if p_active is None:
        panels.append(("support", _numpy(result.support), "Greens", (0, 1)))
    else:
        error = _deviations(result)[0]
        panels.append(("standard deviation", error, "magma", (0, float(error.max()) or 1)))
        panels.append(("p_active", _numpy(p_active), "Greens", (0, 1)))
    figure = Figure(figsize=(3.8 * len(panels), 3.4), layout="constrained")
    aspect: Literal["equal", "auto"] = "equal" if max(grid) <= 4 * min(grid) else "auto"
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        title, values, colours, limits = panel
        drawn = axes.imshow(values.reshape(grid).astype(float), colours, aspect=aspect, clim=limits)
        axes.set(title=title)
        axes.locator_params(integer=True)
        figure.colorbar(drawn, ax=axes, shrink=0.8)
    if sets:
        _outline_sets(axes, sets, grid)
    return figure


def _split(sets: Sets) -> tuple[list[int], list[tuple[Sequence[int], str]]]:
    """The rows that are a set of their own, and the larger sets, each with a colour."""
    groups = [rows for rows in sets if len(rows) > 1]
    sure = [rows[0] for rows in sets if len(rows) == 1]
    return sure, list(zip(groups, cycle(_SET_COLOURS)))


def _join_sets(axes: Axes, sets: Sets) -> None:
    """A dot above each row of a set, and a line through those of one set."""
    sure, groups = _split(sets)
    if sure:
        style: dict[str, Any] = {"markersize": 3, "rasterized": len(sure) > _MOST_DRAWN}
        axes.plot(sure, [_LANES[0]] * len(sure), "k.", label=_SURE, **style)
    ends, top = np.full(len(_LANES), -1), _LANES[0]
    for at, (rows, colour) in enumerate(groups):
        free = ends < rows[0]
        free[0] &= bisect(sure, rows[0]) == bisect(sure, rows[-1])
        lane = free.argmax() if free.any() else ends.argmin()
        ends[lane], top = max(ends[lane], rows[-1]), max(top, _LANES[lane])
        style = {"color": colour, "linewidth": 0.8, "markersize": 5}
        axes.plot(rows, [_LANES[lane]] * len(rows), ".-", label=None if at else _ONE_OF, **style)
    axes.set(ylim=(0, top + 0.12), yticks=(0, 0.5, 1))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), **_SETS_LEGEND)


def _outline_sets(axes: Axes, sets: Sets, grid: Sequence[int]) -> None:
    """One outline around all the sure cells, and a coloured one around those of each larger set."""
    sure, groups = _split(sets)
    if sure:
        borders = _borders(sure, grid[1])
        axes.add_collection(LineCollection(borders, colors="k", linewidths=0.8, label=_SURE))
    for at, (rows, colour) in enumerate(groups):
        style: dict[str, Any] = {"colors": colour, "label": None if at else _ONE_OF}
        axes.add_collection(LineCollection(_borders(rows, grid[1]), linewidths=1.5, **style))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), **_SETS_LEGEND)


def _borders(rows: Sequence[int], width: int) -> list[list[tuple[float, float]]]:
    """The sides, as pairs of points (x, y), that these cells do not share with one another."""
    cells, sides = {divmod(row, width) for row in rows}, []
    for i, j in sorted(cells):
        for di, dj in (0, 1), (0, -1), (1, 0), (-1, 0):
            if (i + di, j + dj) not in cells:
                sides.append(
                    [(j + (dj + end * di) / 2, i + (di + end * dj) / 2) for end in (-1, 1)]
                )
    return sides


def _numpy(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def _shown(x: Tensor) -> tuple[np.ndarray, str]:
    """One real number for each row, and its name."""
    values = _numpy(x).reshape(len(x), -1)
    if values.shape[1] == 1 and np.isrealobj(values):
        return values[:, 0], "x"
    return np.hypot.reduce(abs(values), 1) / values.shape[1] ** 0.5, "magnitude"


def _deviations(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Of each row's error along the row itself, which moves what is shown, and across it.

    A row holds L real numbers, or 2L, and its error spreads over them all.
    """
    variance = _numpy(result.x_var).clip(0)
    share = len(variance) / (result.x.numel() * (1 + result.x.is_complex()))
    return np.sqrt(variance * share), np.sqrt(variance * (1 - share))


def _band(axes: Axes, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    """Fill between two curves, or their envelope where there are more rows than can be seen."""
    starts = np.arange(0, len(low), -(-len(low) // _MOST_DRAWN))
    low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    axes.fill_between(starts, low, high, step="mid", **style)

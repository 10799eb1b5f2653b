"""Figures. They are made without pyplot, so they need no display and keep no global state."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ._atomic import atomic
from ._engine.result import Result
from ._network.unrolled import UnrolledDoLSBL


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def schedule(network: UnrolledDoLSBL) -> Figure:
    """tau and rho by layer."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    layers = range(1, network.layers + 1)
    axes.semilogy(layers, network.tau.tolist(), "o-", label="τ")
    axes.semilogy(layers, network.rho.tolist(), "s-", label="ρ")
    axes.set(xlabel="layer", ylabel="learned value")
    axes.legend()
    return figure


def recovery(result: Result, truth: Tensor | None = None) -> Figure:
    """The magnitude of each row of one problem's x."""

    def magnitude(x: Tensor) -> Tensor:
        return x.detach().cpu().reshape(len(x), -1).abs().square().mean(-1).sqrt()

    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    found, rows, active = magnitude(result.x), torch.arange(len(result.x)), result.support.cpu()
    if truth is not None:
        axes.fill_between(rows, magnitude(truth), step="mid", color="0.8", label="truth")
    axes.plot(rows, found, drawstyle="steps-mid", linewidth=0.8, label="recovered")
    axes.plot(rows[active], found[active], ".", label="support")
    axes.set(xlabel="row", ylabel="magnitude", ylim=(0, 1.3 * float(found.max()) or 1))
    axes.margins(x=0)
    axes.legend(ncols=3, loc="upper right")
    return figure

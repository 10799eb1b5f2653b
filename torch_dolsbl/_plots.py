"""Figures. They are made without pyplot, so they need no display and keep no global state."""

from pathlib import Path

from matplotlib.figure import Figure

from ._atomic import atomic
from ._solvers.unrolled import UnrolledDoLSBL

SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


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

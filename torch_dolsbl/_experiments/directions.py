"""The paper's second experiment: two extended sources seen by a line array."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .. import _plots
from .._dolsbl.solver import DoLSBL
from .._dolsbl.steering import steering_solver
from .._linalg.tensors import row_energy
from .._problems.scores import f1_strongest, kept, leaked
from .._problems.synthetic import EXTENDED_SOURCES, extended_sources, sine_grid
from .methods import Contender, Record, markdown, methods, write_csv, write_text

TRIALS = 20


def _figure(powers: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(13, 7), layout="constrained")
    panels = figure.subplots(2, -(-len(powers) // 2), sharex=True, sharey=True)
    for axes, (name, power) in zip(panels.flat, powers.items(), strict=False):
        for low, high, _ in EXTENDED_SOURCES:
            axes.axvspan(low - 0.005, high + 0.005, color="0.85")
        axes.plot(sine_grid(), 10 * torch.log10(power + 1e-12), ".-", markersize=3, linewidth=0.7)
        axes.set(title=name, ylim=(-50, 10), xlim=(-1, 1), xticks=(-0.5, 0, 0.5))
    figure.supxlabel("sin θ")
    figure.supylabel("power of x in the first trial (dB)")
    return figure


def run(stem: Path, count: int, seed: int) -> str:
    """Write ``stem`` as .csv, .png and .md, and return the table."""
    trials = extended_sources(count, seed)
    L = trials.y.shape[-1]
    compared = [method for method in methods() if "known" not in method.name]
    compared.append(Contender("DoLSBL, tau auto", DoLSBL("auto"), False))
    compared.append(Contender("doa.locate", steering_solver(L, 1), False))
    rows: list[Record] = []
    powers = {}
    for method in tqdm(compared, unit="method", disable=None):
        result, effort = method.run(trials)
        power = row_energy(result.x) / L
        scores = {
            "kept": float(kept(power, trials.gamma).mean()),
            "leaked": float(leaked(power, trials.gamma).mean()),
            "f1_strongest": float(f1_strongest(result.x, trials.gamma > 0).mean()),
        }
        rows.append({"method": method.name, **scores, **effort})
        powers[method.name] = power[0]

    forms = {"method": "", "kept": ".0%", "leaked": ".2%", "f1_strongest": ".2f", "ms": ".1f"}
    table = markdown(
        ["", "points kept", "power leaked", "F1, K strongest", "ms a problem"],
        [[f"{row[key]:{form}}" for key, form in forms.items()] for row in rows],
    )
    write_csv(stem.with_suffix(".csv"), rows)
    write_text(stem.with_suffix(".md"), table)
    _plots.save(_figure(powers), stem.with_suffix(".png"))
    return table

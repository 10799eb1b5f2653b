"""Error against layers in the paper's setting: untrained, and with what `fit` learns.

Each network is trained at 10 to 30 dB. `--picture` saves docs/images/layers.png.
"""

from .timing import print_table  # isort: skip

import contextlib
import io
import sys
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torch_dolsbl import DoLSBL, UnrolledDoLSBL
from torch_dolsbl._problems.scores import nse_db
from torch_dolsbl._problems.synthetic import block_sparse
from torch_dolsbl.training import fit

LAYERS, SNRS, SEED = (2, 3, 4, 6, 10), (5, 10, 20, 30), 100
OTHERS = {"L = 1, M = 60": {"size": (60, 300, 1)}, "M = 26": {"size": (26, 300, 5)}}
"""Settings at 20 dB that no network is trained on."""


def trained(H, layers, **options):
    """A frozen network, after `fit` with its defaults on the paper's signals."""
    torch.manual_seed(0)
    network = UnrolledDoLSBL(layers, **options)
    with contextlib.redirect_stdout(io.StringIO()):
        fit(network, H, x=block_sparse(2000, seed=1).x, snr_db=(10, 30))
    return network.requires_grad_(False)


def draw(errors, reference):
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for (name, values), mark in zip(errors.items(), "os^", strict=True):
        axes.plot(LAYERS, values, f"{mark}-", label=name.replace("`", ""))
    axes.axhline(reference, color="0.4", linestyle=":", label="DoLSBL(), about 14 iterations")
    axes.set(xlabel="layers", ylabel="mean NSE at 20 dB (dB)", xticks=LAYERS)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "layers.png", dpi=110)


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    tests = {f"{snr} dB": block_sparse(256, seed=SEED, snr_db=snr) for snr in SNRS}
    tests |= {name: block_sparse(256, seed=SEED, **options) for name, options in OTHERS.items()}
    usual = tests["20 dB"]
    makers = {
        "untrained": lambda layers: UnrolledDoLSBL(layers).requires_grad_(False),
        "tau and rho learned": lambda layers: trained(usual.H, layers),
        "with `learn_scalars`": lambda layers: trained(usual.H, layers, learn_scalars=True),
    }
    networks = {name: {layers: make(layers) for layers in LAYERS} for name, make in makers.items()}

    def error(solver, trials):
        return float(nse_db(solver(trials.y, trials.H).x, trials.x).mean())

    def row(name, solver):
        noise = (solver(usual.y, usual.H).noise_var / usual.noise_var).log10().median()
        return [name, *(f"{error(solver, a):.2f}" for a in tests.values()), f"{10 * noise:+.1f}"]

    rows = [row("`DoLSBL()`", DoLSBL())]
    for layers in 4, 10:
        rows += [row(f"{layers} layers, {name}", each[layers]) for name, each in networks.items()]
    print_table(["mean NSE (dB)", *tests, "error of `noise_var`"], rows)
    if "--picture" in sys.argv:
        errors = {name: [error(a, usual) for a in each.values()] for name, each in networks.items()}
        draw(errors, error(DoLSBL(), usual))


if __name__ == "__main__":
    main()

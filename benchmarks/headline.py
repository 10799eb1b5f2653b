"""Draws docs/images/headline.png: ``BayesDoLSBL`` against published methods that are told more.

The first two panels are on a seed that set no constant. The third holds trials that did, since the
other packages' estimates exist only for those.
"""

from .timing import print_table  # isort: skip

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning
from torch_dolsbl._problems.scores import nse_db
from torch_dolsbl.baselines import PCSBL, SBL, AdaptiveTVSBL, EMDoLTVSBL

from . import kinds, sweep
from . import outside_data as outside
from .cases import EXACT_DB, median
from .held_out import HELD_OUT
from .stated import CASES, stated

TRIALS, SEED = 64, 1224
OURS, THEIRS = "#0b62c4", "#e08214"
DEMOS = {
    "pybsbl_demo": "BSBL demo",
    "fecg_time": "fetal ECG, samples",
    "fecg_dct": "fetal ECG, DCT",
    "spp_chain": "SPP-SBL, chain",
    "spp_multi": "SPP-SBL, mixed",
    "div_hetero": "DivSBL, unequal",
    "div_homo": "DivSBL, equal",
    "tmsbl_fig6": "T-MSBL, figure 6",
    "tmsbl_demo": "T-MSBL demo",
    "tmsbl_identical": "T-MSBL, identical",
    "tmsbl_clean": "T-MSBL, noiseless",
    "tmsbl_hard": "T-MSBL, noiseless, hard",
}


def accuracy(estimate, x):
    return -median(nse_db(estimate, x))


def compared(y, H, x, noise_var):
    """Our accuracy, and that of the baseline that is best in hindsight."""
    methods = (cls() for cls in (SBL, PCSBL, EMDoLTVSBL, AdaptiveTVSBL))
    theirs = max(accuracy(method(y, H, noise_var).x, x) for method in methods)
    return accuracy(BayesDoLSBL()(y, H).x, x), theirs


def on_held_out_kinds():
    for name in HELD_OUT:
        arrays = kinds.draw(name, TRIALS, SEED, HELD_OUT)
        y, H, x = map(torch.tensor, arrays)
        best = torch.tensor(np.stack([sweep.oracle(*one) for one in zip(*arrays, strict=True)]))
        noise_var = (y - H @ x).abs().square().mean((1, 2))
        yield name.split("/")[1].replace("-", " "), *compared(y, H, x, noise_var), accuracy(best, x)


def on_stated_cases():
    for name in CASES:
        trials, best = stated(name, TRIALS, SEED)
        yield name, *compared(trials.y, trials.H, trials.x, trials.noise_var), -best


def on_demos():
    """The rows of the picture, and for each noiseless demo how many trials each side solves."""
    rows, exact = [], []
    for name, label in DEMOS.items():
        trials, estimates = outside.peer_demo(name, outside.data_folder())
        ours, *theirs = BayesDoLSBL()(trials.y, trials.H).x, *estimates.values()
        if name in outside.NOISELESS_DEMOS:
            solved = [int((nse_db(a, trials.x) < EXACT_DB).sum()) for a in (ours, *theirs)]
            exact.append((label, solved[0], max(solved[1:])))
        else:
            best = max(accuracy(estimate, trials.x) for estimate in theirs)
            rows.append((label, accuracy(ours, trials.x), best, np.nan))
    return rows, exact


def draw(axes, title, subtitle, rows, exact=()):
    names, ours, theirs, best = zip(*sorted(rows, key=lambda row: row[1] - row[2]), strict=True)
    places = np.arange(len(names)) + len(exact)
    axes.hlines(places, theirs, ours, color="0.78", linewidth=3, zorder=1)
    axes.scatter(best, places, color="0.25", marker="|", s=70, linewidth=1.2, zorder=4)
    axes.scatter(ours, places, color=OURS, zorder=3)
    axes.scatter(theirs, places, color=THEIRS, marker="D", s=26, zorder=2)
    beside = {"xycoords": ("axes fraction", "data"), "va": "center", "ha": "right", "fontsize": 9}
    for place, a, b in zip(places, ours, theirs, strict=True):
        gain = f"{a - b:+.1f}".replace("-", "−")
        axes.annotate(gain, (1, place), color=OURS if a >= b else THEIRS, **beside)
    for place, (_, a, b) in enumerate(exact):
        color = OURS if a >= b else THEIRS
        axes.annotate(f"exact in {a}, against {b}", (1, place), color=color, **beside)
    axes.set_yticks(range(len(exact) + len(names)), [*(row[0] for row in exact), *names])
    axes.set_title(title, loc="right", fontweight="bold", fontsize=11, pad=19)
    axes.text(1, 1.02, subtitle, transform=axes.transAxes, ha="right", fontsize=9, color="0.3")
    right = 1.27 * np.nanmax(ours + theirs + best)
    axes.set(xlabel="median −NSE (dB)", xlim=(0, right), ylim=(-0.6, places[-1] + 0.6))
    axes.tick_params(axis="y", length=0, labelsize=9)
    axes.spines[["top", "right", "left"]].set_visible(False)


def picture(held_out, cases, demos, exact):
    figure = Figure(figsize=(12.5, 4.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3, gridspec_kw={"wspace": 0.1})
    draw(left, "Never tuned on", f"other kinds of problem, {TRIALS} fresh trials", held_out)
    draw(middle, "Tuned on, with other seeds", f"our cases, {TRIALS} fresh trials", cases)
    draw(right, "Tuned on, these very trials", "other packages' demos, 16 trials", demos, exact)
    marks = {
        "BayesDoLSBL(), told nothing": (OURS, "o"),
        "the best of SBL, PCSBL and two TV-SBLs, told the noise; in the demos, the best package": (
            THEIRS,
            "D",
        ),
        "told the support and the noise": ("0.25", "|"),
    }
    handles = [Line2D([], [], color=c, marker=m, linestyle="") for c, m in marks.values()]
    figure.legend(handles, marks, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


if __name__ == "__main__":
    if not outside.data_folder().is_dir():
        sys.exit(f"no outside data at {outside.data_folder()}; set DOLSBL_DATA")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    held_out, cases, (demos, exact) = [*on_held_out_kinds()], [*on_stated_cases()], on_demos()
    cells = [[name, *(f"{-a:.1f}" for a in rest)] for name, *rest in held_out + cases]
    print_table(["", "`BayesDoLSBL()`", "best baseline", "oracle"], cells)
    path = Path(__file__).parents[1] / "docs" / "images" / "headline.png"
    picture(held_out, cases, demos, exact).savefig(path, dpi=100)

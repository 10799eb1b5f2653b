"""Compress an ECG to 40% with additions alone, and recover its samples with error bars.

Give a .npy or .npz file that holds one lead, or none for a drawn one.
"""

import sys
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL

FRAME, M, ONES = 256, 102, 12
rng = np.random.default_rng(0)

if len(sys.argv) > 1:
    file = np.load(sys.argv[1])
    ecg = np.ravel(file if isinstance(file, np.ndarray) else file[file.files[0]])
else:
    # P, Q, R, S and T as (seconds from the beat, width, mV), at 250 Hz, on a wandering baseline.
    waves = (-0.2, 0.03, 0.15), (-0.03, 0.01, -0.15), (0, 0.012, 1.1), (0.03, 0.01, -0.25)
    t, beats = np.arange(4 * FRAME) / 250, np.cumsum(rng.uniform(0.75, 0.9, 5)) - 0.4
    ecg = 0.06 * np.sin(2 * t) + 0.008 * rng.standard_normal(len(t))
    for delay, width, height in (*waves, (0.27, 0.05, 0.3)):
        ecg += height * np.exp(-0.5 * ((t[:, None] - beats - delay) / width) ** 2).sum(1)
x = torch.tensor(ecg[: len(ecg) // FRAME * FRAME] - np.median(ecg)).view(-1, FRAME, 1)

# The sensor adds each sample into 12 of 102 sums. The receiver needs no basis.
H = torch.tensor(rng.permuted(np.tile(np.arange(M)[:, None] < ONES, FRAME), axis=0)).double()
y = H @ x

with warnings.catch_warnings():
    warnings.simplefilter("ignore", ConvergenceWarning)  # it says that it has failed
    results, errors = {'DoLSBL("auto")': DoLSBL("auto")(y, H)}, []
results["BayesDoLSBL()"] = BayesDoLSBL()(y, H)
figure = Figure(figsize=(7.5, 3.8), layout="constrained")
for axes, (name, result) in zip(figure.subplots(2, sharex=True), results.items(), strict=True):
    found, bar, truth = result.x.flatten(), 2 * result.x_var.flatten().sqrt(), x.flatten()
    errors.append(20 * ((found - truth).norm() / truth.norm()).log10())
    inside = ((found - truth).abs() < bar).double().mean()
    summary = f"{name}: NSE {errors[-1]:.1f} dB, {inside:.0%} of the samples within the error bars"
    print(summary)

    shown = slice(2 * FRAME)
    axes.fill_between(
        range(len(found))[shown], (found - bar)[shown], (found + bar)[shown], alpha=0.3
    )
    axes.plot(found[shown], linewidth=1, label="recovered, ± 2σ")
    axes.plot(truth[shown], "k", linewidth=0.7, label="original")
    axes.set_title(summary, fontsize=10)
axes.set_xlabel("sample")
axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.41, 1))
figure.savefig("ecg.png")
assert errors[1] < errors[0] - 3

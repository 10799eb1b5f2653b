"""An OFDM channel on 256 tones, from 32 pilots at 20 dB.

The echoes come in three clusters, and their delays lie between the points of the dictionary.
"""

import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, DoLSBL

TONES, PILOTS, SPREAD, TRIALS = 256, 32, 64, 32
torch.manual_seed(0)


def response(delays):
    """Of echoes with these delays in samples, (..., echoes), on each tone: (..., TONES, echoes)."""
    tones = torch.arange(TONES)[:, None] - TONES / 2
    return torch.exp(-2j * torch.pi * tones * delays[..., None, :] / TONES)


delays = ((SPREAD - 4) * torch.rand(TRIALS, 3, 1) + 1 + 2 * torch.rand(TRIALS, 3, 6)).flatten(1)
gains = torch.randn(TRIALS, 18, 1, dtype=torch.cfloat) / 18**0.5
channel = response(delays) @ gains
pilots = torch.randperm(TONES)[:PILOTS]
y = channel[:, pilots] + 0.1 * torch.randn(TRIALS, PILOTS, 1, dtype=torch.cfloat)

grid = torch.arange(0, SPREAD, 0.5)
full = response(grid)
H = full[pilots]
found = BayesDoLSBL().explain(y, H)
taps = {
    "linear MMSE": H.mH @ torch.linalg.solve(H @ H.mH + 0.01 * len(grid) * torch.eye(PILOTS), y),
    "DoLSBL": DoLSBL()(y, H).x,
    "BayesDoLSBL": found.result.x,
}
errors = {}
for name, x in taps.items():
    errors[name] = 20 * ((full @ x - channel).norm(dim=(1, 2)) / channel.norm(dim=(1, 2))).log10()
    print(f"{name}: median NSE over all tones {errors[name].median():.1f} dB")
assert errors["BayesDoLSBL"].median() < errors["linear MMSE"].median() - 8

i = errors["BayesDoLSBL"].median(0).indices
figure = Figure(figsize=(7.5, 4), layout="constrained")
top, bottom = figure.subplots(2)
top.plot((full @ taps["linear MMSE"][i]).abs(), "0.7", linewidth=1, label="linear MMSE")
top.plot((full @ taps["BayesDoLSBL"][i]).abs(), label="BayesDoLSBL")
top.plot(channel[i].abs(), "k", linewidth=0.7, label="channel")
top.plot(pilots, y[i].abs(), "C1.", label="pilots")
top.set(xlabel="tone", ylabel="gain")
top.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
bottom.fill_between(grid, found.p_active[i], step="mid", alpha=0.4, label="p_active")
bottom.vlines(delays[i], 0, gains[i, :, 0].abs(), "k", linewidth=0.8, label="echoes")
bottom.set(xlabel="delay in samples")
bottom.legend()
figure.savefig("channel.png")

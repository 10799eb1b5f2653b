"""No one tau suits both a block-sparse and a decaying signal; "auto" finds one for each."""

import warnings

import torch
from matplotlib.figure import Figure

from torch_dolsbl import ConvergenceWarning, DoLSBL

M, N, TRIALS = 64, 200, 24
torch.manual_seed(0)
# The sweep goes on to settings that fail, and say so.
warnings.simplefilter("ignore", ConvergenceWarning)
H = torch.randn(M, N) / M**0.5
blocks = torch.zeros(N)
blocks[[9, *range(30, 36), 77, 101, *range(120, 126), 160, 188]] = 1
signals = {"block-sparse": blocks, "decaying": (1 + torch.arange(N) / 12) ** -2.0}
settings = {0.25: 0.0, 0.5: 0.0, 1: -0.5, 2: -0.7, 4: -0.8, 8: -0.9}

figure = Figure(figsize=(7.5, 2.8), layout="constrained")
for axes, (name, deviation) in zip(figure.subplots(1, 2), signals.items(), strict=True):
    x = deviation[:, None] * torch.randn(TRIALS, N, 1)
    y = H @ x
    y += 0.03 * y.std() * torch.randn_like(y)

    solvers = [DoLSBL("auto"), *(DoLSBL(tau, a0=a0) for tau, a0 in settings.items())]
    nse = [(solver(y, H).x - x).norm(dim=(1, 2)) / x.norm(dim=(1, 2)) for solver in solvers]
    auto, *fixed = (20 * float(errors.median().log10()) for errors in nse)
    chosen = solvers[0].choose(y, H)["tau"].median()
    print(f"{name}: auto {auto:.1f} dB with median tau {chosen:g}; best fixed {min(fixed):.1f} dB")
    assert auto < min(fixed) + 1.5

    axes.semilogx(list(settings), fixed, "o-", label="fixed")
    axes.axhline(auto, color="C1", label="auto")
    axes.set(title=name, xlabel="tau", ylabel="median NSE (dB)")
    axes.legend()
figure.savefig("auto_tau.png")

"""Track three extended targets with too few measurements for any one frame."""

import warnings

import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, Tracker

torch.manual_seed(0)
frames, M, N = 40, 28, 200
H, x = torch.randn(M, N), torch.zeros(frames, N)
for t in range(frames):
    for start in 30 + t // 4, 100 - t // 7, (150 if t < 22 else 180):  # the last one jumps
        x[t, start : start + 6] = torch.randn(6)
y = x @ H.T + 0.4 * torch.randn(frames, M)

tracker = Tracker(H)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", ConvergenceWarning)  # of frames that fail alone
    tracked = torch.stack([tracker(frame).x for frame in y])
    alone = BayesDoLSBL()(y[..., None], H).x[..., 0]
theirs, ours = (20 * ((a - x).norm(dim=1) / x.norm(dim=1)).log10() for a in (alone, tracked))
print(f"Each frame alone: {theirs.median():.1f} dB. Tracked: {ours.median():.1f} dB")

figure = Figure(figsize=(8.5, 2.8), layout="constrained")
panels = {"true": x, "each frame alone": alone, "Tracker": tracked}
for axes, (title, a) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
    axes.imshow(a.abs().T, cmap="Greys", vmax=1, aspect="auto", interpolation="none")
    axes.set(title=title, xlabel="frame")
figure.axes[0].set(ylabel="row")
figure.savefig("tracking.png")
assert ours.median() < theirs.median() - 5

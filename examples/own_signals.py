"""Train a network on examples of a signal, and recover new ones from a fifth as many measurements.

Give a .npy or .npz file of examples, (examples, N) or (examples, rows, cols), which trains for up
to five minutes. Without one it draws pulses that rise fast and decay slowly, and trains briefly.
"""

import sys
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, UnrolledBayes
from torch_dolsbl.training import fit

torch.manual_seed(0)
if len(sys.argv) > 1:
    file, steps = np.load(sys.argv[1]), None
    x = 1.0 * torch.tensor(file if isinstance(file, np.ndarray) else file[file.files[0]])
    if x.ndim not in (2, 3):
        sys.exit(
            f"the file must hold (examples, N) or (examples, rows, cols), not {tuple(x.shape)}"
        )
else:
    since, steps = (torch.arange(100) - 100 * torch.rand(2000, 3, 1)).clamp_min(0), 100
    x = ((0.5 + torch.rand(2000, 3, 1)) * ((-since / 8).exp() - (-since).exp())).sum(1)
grid, x = x.shape[1:] if x.ndim == 3 else None, x.flatten(1)
known, new = x.tensor_split([len(x) - min(64, len(x) // 10 + 1)])
H = torch.randn(max(2, x.shape[1] // 5), x.shape[1], dtype=x.dtype)

network = UnrolledBayes(grid=grid)
verdict = fit(network, H, x=known, steps=steps)

y = H @ new[..., None]
y = y + 0.03 * y.std(1, keepdim=True) * torch.randn_like(y)
with torch.no_grad(), warnings.catch_warnings():
    warnings.simplefilter("ignore", ConvergenceWarning)  # too few measurements for a plain prior
    by_layer, untrained = network.estimates(y, H)[..., 0], BayesDoLSBL(grid=grid)(y, H).x[..., 0]
ours, theirs = (
    20 * ((a - new).norm(dim=-1) / new.norm(dim=-1)).log10() for a in (by_layer, untrained)
)
print(
    f"On new signals: the network {ours[-1].median():.1f} dB, BayesDoLSBL {theirs.median():.1f} dB"
)

i = ours[-1].median(0).indices
figure = Figure(figsize=(8.5, 2.8), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[2, 1])
left.plot(untrained[i].real, "C1", linewidth=1, label="BayesDoLSBL")
left.plot(by_layer[-1, i].real, "C0", label="UnrolledBayes, trained")
left.plot(new[i].real, "k", linewidth=0.7, label="signal")
left.set(xlabel="sample")
left.legend(fontsize=8)
right.plot(range(1, network.layers + 1), ours.median(1).values, "C0o-")
right.axhline(theirs.median(), color="C1")
right.set(xlabel="layer", ylabel="median NSE (dB)")
figure.savefig("own_signals.png")
assert verdict.paid or len(sys.argv) > 1

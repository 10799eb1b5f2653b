"""Blobs and isolated cells on a 24×24 grid, with differences along one axis and along both."""

import torch
from matplotlib.figure import Figure

from torch_dolsbl import DoLSBL

SIDE, M, L, TRIALS = 24, 90, 1, 32
torch.manual_seed(0)

# Three blobs of 4×4 cells, and four isolated cells.
active = torch.zeros(TRIALS, SIDE, SIDE)
for image in active:
    for width in 4, 4, 4, 1, 1, 1, 1:
        top, left = torch.randint(SIDE - 3, (2,))
        image[top : top + width, left : left + width] = 1
x = active.view(TRIALS, -1, 1) * torch.randn(TRIALS, SIDE**2, L, dtype=torch.cfloat)
H = torch.randn(M, SIDE**2, dtype=torch.cfloat) / M**0.5
y = H @ x
y += 0.1 * y.std() * torch.randn_like(y)

images, errors = {"truth": x}, {}
for name, solver in {"chain": DoLSBL(), "grid": DoLSBL(grid=(SIDE, SIDE))}.items():
    images[name] = solver(y, H).x
    nse = (images[name] - x).norm(dim=(1, 2)) / x.norm(dim=(1, 2))
    errors[name] = 20 * nse.median().log10()
    print(f"{name}: median NSE {errors[name]:.1f} dB")
assert errors["grid"] < errors["chain"] - 2

figure = Figure(figsize=(7.5, 2.7), layout="constrained")
for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    axes.imshow(image[0].norm(dim=-1).view(SIDE, SIDE), vmin=0, vmax=2.5)
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("grid.png")

"""Blobs and isolated cells on a 24×24 grid, with neighbours along one axis and along both."""

import itertools

import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, DoLSBL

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
for cls, grid in itertools.product((DoLSBL, BayesDoLSBL), (None, (SIDE, SIDE))):
    name = f"{cls.__name__}, {'grid' if grid else 'chain'}"
    images[name] = cls(grid=grid)(y, H).x
    nse = (images[name] - x).norm(dim=(1, 2)) / x.norm(dim=(1, 2))
    errors[name] = 20 * nse.median().log10()
    print(f"{name}: median NSE {errors[name]:.1f} dB")
assert errors["BayesDoLSBL, grid"] < errors["DoLSBL, grid"] < errors["DoLSBL, chain"] - 2

figure = Figure(figsize=(10, 2.3), layout="constrained")
for axes, (name, image) in zip(figure.subplots(1, 5), images.items(), strict=True):
    axes.imshow(image[0].norm(dim=-1).view(SIDE, SIDE), vmin=0, vmax=2.5)
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("grid.png")

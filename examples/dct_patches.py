"""An image from 40% as many measurements as pixels, by the 2-D DCT of its 16×16 patches.

Give an image file, or none for a drawn scene.
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.fft import idct
from scipy.ndimage import gaussian_filter

from torch_dolsbl import BayesDoLSBL, DoLSBL

SIZE, PATCH, M = 96, 16, 102
torch.manual_seed(0)

if len(sys.argv) > 1:
    pixels = np.atleast_3d(imread(sys.argv[1]))[..., :3].mean(-1)
    step = min(pixels.shape) // SIZE
    pixels = pixels[: SIZE * step, : SIZE * step].reshape(SIZE, step, SIZE, step).mean((1, 3))
else:
    v, u = np.mgrid[:SIZE, :SIZE] / SIZE
    disc, roof = np.hypot(u - 0.3, v - 0.3) < 0.17, v > 0.5 + abs(u - 0.65)
    pixels = gaussian_filter(0.3 * v + 0.6 * disc + roof * (0.4 + 0.15 * np.sin(60 * u)), 0.8)
image = torch.tensor(pixels, dtype=torch.float32)

n = SIZE // PATCH
patches = image.view(n, PATCH, n, PATCH).transpose(1, 2).reshape(n, n, PATCH**2, 1)
cosines = idct(np.eye(PATCH), norm="ortho", axis=0)
basis = torch.tensor(np.kron(cosines, cosines), dtype=torch.float32)
sensing = torch.randn(M, PATCH**2) / M**0.5
y = sensing @ patches
y += 0.01 * y.std() * torch.randn_like(y)

images, errors = {"original": image}, {}
solvers = {
    "DoLSBL, grid": DoLSBL("auto", grid=(PATCH, PATCH)),
    "BayesDoLSBL, chain": BayesDoLSBL(),
    "BayesDoLSBL, grid": BayesDoLSBL(grid=(PATCH, PATCH)),
}
for name, solver in solvers.items():
    found = basis @ solver(y, sensing @ basis).x
    images[name] = found.view(n, n, PATCH, PATCH).transpose(1, 2).reshape(SIZE, SIZE)
    errors[name] = 20 * ((images[name] - image).norm() / image.norm()).log10()
    print(f"{name}: NSE {errors[name]:.1f} dB")
assert errors["BayesDoLSBL, grid"] < min(-15, errors["BayesDoLSBL, chain"])

figure = Figure(figsize=(10, 2.7), layout="constrained")
for axes, (name, shown) in zip(figure.subplots(1, 4), images.items(), strict=True):
    axes.imshow(shown, cmap="gray", vmin=image.min(), vmax=image.max())
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("dct_patches.png")

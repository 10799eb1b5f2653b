"""A whole image from a quarter as many measurements, with H as a SciPy operator.

Give a square image file whose side is a power of two, or none for a small drawn scene. spgl1 runs
beside it if it is installed.
"""

import sys
import time
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator

from torch_dolsbl import BayesDoLSBL

if len(sys.argv) > 1:
    image = np.atleast_3d(imread(sys.argv[1]))[..., :3].mean(-1, dtype=float)
else:
    v, u = np.mgrid[:128, :128] / 128
    image = 0.3 * v + 0.6 * (np.hypot(u - 0.3, v - 0.3) < 0.17) + 0.4 * (v > 0.5 + abs(u - 0.65))
n = len(image)
if image.shape != (n, n) or n & (n - 1):
    sys.exit(f"the image must be square with a side that is a power of two, not {image.shape}")
sides = [n >> level for level in range(n.bit_length() - 1)]


def haar(pixels):
    a = pixels.copy()
    for m in np.repeat(sides, 2):
        even, odd = a[:m:2, :m], a[1:m:2, :m]
        a[:m, :m] = np.vstack([even + odd, even - odd]).T / np.sqrt(2)
    return a.ravel()


def pixels_of(coefficients):
    a = np.array(coefficients).reshape(n, n)
    for m in np.repeat(sides[::-1], 2):
        low, high = np.split(a[:m, :m].T / np.sqrt(2), 2)
        a[:m:2, :m], a[1:m:2, :m] = low + high, low - high
    return a


# The camera flips each pixel's sign at random, and keeps a random quarter of the DCT.
rng = np.random.default_rng(0)
flips, kept = rng.choice([-1, 1], (n, n)), rng.permutation(n * n)[: n * n // 4]


def forward(x):
    return dctn(flips * pixels_of(x), norm="ortho").ravel()[kept]


def adjoint(y):
    filled = np.zeros(n * n)
    filled[kept] = y.ravel()
    return haar(flips * idctn(filled.reshape(n, n), norm="ortho"))


H = LinearOperator((len(kept), n * n), forward, adjoint, dtype=float)
y = H @ haar(image)
noise = 0.01 * y.std() * rng.standard_normal(len(y))
y += noise

methods = {"BayesDoLSBL": lambda: BayesDoLSBL(grid=(n, n))(y, H).x.numpy()}
with suppress(ImportError):
    from spgl1 import spg_bpdn

    methods["spgl1"] = lambda: spg_bpdn(H, y, np.linalg.norm(noise), iter_lim=1000)[0]

images, errors = {"original": image}, {}
for name, method in methods.items():
    start = time.perf_counter()
    found = pixels_of(method())
    errors[name] = 20 * np.log10(np.linalg.norm(found - image) / np.linalg.norm(image))
    images[f"{name}, {errors[name]:.1f} dB"] = found
    print(f"{name}: NSE {errors[name]:.1f} dB in {time.perf_counter() - start:.1f} s")
assert errors["BayesDoLSBL"] < -15

figure = Figure(figsize=(3 * len(images), 3.35), layout="constrained")
for axes, (name, shown) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
    axes.imshow(shown, cmap="gray", vmin=image.min(), vmax=image.max())
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("whole_image.png")

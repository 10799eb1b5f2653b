"""A radar image from a random half of its phase history, scored on the other half.

Give a MATLAB file of the Gotcha data set, whose ``data.fp`` holds frequencies by pulses, or none
for a few simulated reflectors. Over a narrow aperture the image is about the 2-D FFT of those.
"""

import sys
import time

import torch
from matplotlib.figure import Figure
from scipy.io import loadmat
from torch.fft import fft2, fftshift, ifft2

from torch_dolsbl import BayesDoLSBL, Operator

torch.manual_seed(0)
if len(sys.argv) > 1:
    history = torch.tensor(loadmat(sys.argv[1], simplify_cells=True)["data"]["fp"])
else:
    scene = 0.03 * torch.randn(96, 48, dtype=torch.complex64)
    for row, column in zip(torch.randint(90, (12,)), torch.randint(42, (12,)), strict=True):
        scene[row : row + 3, column : column + 5] += torch.randn(3, 5, dtype=torch.complex64)
    history = fft2(scene, norm="ortho")
shape, N = history.shape, history.numel()
kept, left_out = torch.randperm(N).tensor_split(2)
samples = history.flatten()


def both_axes(transform, X):
    return transform(X.view(*shape, -1), dim=(0, 1), norm="ortho").flatten(0, 1)


H = Operator(
    lambda X: both_axes(fft2, X)[kept],
    lambda Y: both_axes(ifft2, Y.new_zeros(N, Y.shape[1]).index_add(0, kept, Y)),
    (len(kept), N),
)
start = time.perf_counter()
x = BayesDoLSBL(grid=shape)(samples[kept], H).x
seconds = time.perf_counter() - start

missed = both_axes(fft2, x)[left_out, 0] - samples[left_out]
error = 20 * (missed.norm() / samples[left_out].norm()).log10()
print(
    f"NSE on the samples left out: {error:.1f} dB in {seconds:.1f} s; filling in zeros gives 0 dB"
)
assert error < -3

images = {
    "all samples": both_axes(ifft2, samples),
    "half, filled with zeros": 2 * H.adjoint(samples[kept, None]),
    "half, BayesDoLSBL": x,
}
figure = Figure(figsize=(8, 4), layout="constrained")
for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    level = 20 * (fftshift(image.view(shape)).abs() / images["all samples"].abs().max()).log10()
    shown = axes.imshow(level, cmap="gray", vmin=-45, vmax=-5, aspect="auto")
    axes.set(title=name, xlabel="cross-range", ylabel="range", xticks=[], yticks=[])
figure.colorbar(shown, label="dB")
figure.savefig("radar_image.png")

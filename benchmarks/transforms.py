"""Operators from users' fields, each with a problem. ``KINDS`` lists them.

A kind takes a NumPy generator and the side n of its image, and has about n² unknowns.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft as real_fft
from scipy import signal, sparse

from torch_dolsbl import Operator


class Counted:
    """Two functions of (N, K) and (M, K) tensors, and how many vectors have gone through them."""

    def __init__(self, forward, adjoint, shape, dtype):
        self.shape, self.dtype, self.products = shape, dtype, 0
        self.forward, self.adjoint = self._counting(forward), self._counting(adjoint)
        self.operator = Operator(self.forward, self.adjoint, shape)

    def _counting(self, function):
        def counted(X):
            self.products += X.shape[1]
            return function(X.to(self.dtype))

        return counted

    def __matmul__(self, inner):
        shape = self.shape[0], inner.shape[1]
        there, back = (
            lambda X: self.forward(inner.forward(X)),
            lambda Y: inner.adjoint(self.adjoint(Y)),
        )
        return Counted(there, back, shape, self.dtype)

    def rows(self, kept):
        kept = torch.as_tensor(kept)

        def adjoint(Y):
            return self.adjoint(Y.new_zeros(self.shape[0], Y.shape[1]).index_copy(0, kept, Y))

        shape = len(kept), self.shape[1]
        return Counted(lambda X: self.forward(X)[kept], adjoint, shape, self.dtype)

    def matrix(self):
        return self.adjoint(torch.eye(self.shape[0], dtype=self.dtype)).mH.resolve_conj()


class Case(NamedTuple):
    y: torch.Tensor
    H: Counted
    x: torch.Tensor
    noise_var: float
    grid: tuple[int, int] | None = None


def on_images(there, back, shape, dtype):
    """A square operator from functions of (K, rows, cols)."""

    def on_columns(function):
        return lambda X: function(X.T.reshape(-1, *shape)).flatten(1).T

    return Counted(on_columns(there), on_columns(back), (math.prod(shape),) * 2, dtype)


def through_numpy(there, back, shape):
    def on_tensors(function):
        return lambda X: torch.from_numpy(np.ascontiguousarray(function(X.numpy()))).float()

    return Counted(on_tensors(there), on_tensors(back), shape, torch.float32)


def fourier(*shape):
    there, back = (
        lambda a, f=f: f(a, dim=tuple(range(1, a.ndim)), norm="ortho")
        for f in (torch.fft.fftn, torch.fft.ifftn)
    )
    return on_images(there, back, shape, torch.complex64)


def cosine(N):
    pair = (lambda A, f=f: f(A, axis=0, norm="ortho") for f in (real_fft.dct, real_fft.idct))
    return through_numpy(*pair, (N, N))


def convolution(taps):
    """Circular, with real taps of the image's shape."""
    taps = torch.as_tensor(taps).float()
    axes, response = tuple(range(-taps.ndim, 0)), torch.fft.rfftn(taps)

    def through(gain):
        return lambda a: torch.fft.irfftn(torch.fft.rfftn(a, dim=axes) * gain, taps.shape, axes)

    return on_images(through(response), through(response.conj()), taps.shape, torch.float32)


def haar(n, dtype):
    """From three levels of wavelets to an image."""
    sizes = np.repeat([n // 4, n // 2, n], 2)

    def there(a):
        a = a.clone()
        for m in sizes:
            low, high = a[:, :m, :m].chunk(2, -1)
            a[:, :m, :m] = torch.stack([low + high, low - high], -1).flatten(2).mT / 2**0.5
        return a

    def back(a):
        a = a.clone()
        for m in sizes[::-1]:
            even, odd = a[:, :m, :m].mT.unflatten(2, (-1, 2)).unbind(-1)
            a[:, :m, :m] = torch.cat([even + odd, even - odd], -1) / 2**0.5
        return a

    return on_images(there, back, (n, n), dtype)


def _normal(rng, shape, dtype):
    parts = torch.tensor(rng.standard_normal((*shape, 2)), dtype=torch.float32)
    return torch.view_as_complex(parts) / 2**0.5 if dtype.is_complex else parts[..., 0]


def patches(rng, shape, share, size, dtype):
    """About this share of an image is active, in patches of up to ``size`` pixels."""
    X = torch.zeros(shape, dtype=dtype)
    while X.count_nonzero() < share * X.numel():
        extent = [rng.integers(1, most + 1) for most in size]
        corner = [rng.integers(whole - own + 1) for whole, own in zip(shape, extent, strict=True)]
        place = tuple(slice(at, at + own) for at, own in zip(corner, extent, strict=True))
        X[place] = _normal(rng, extent, dtype)
    return X.flatten()


def phantom(rng, n):
    u, v = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
    image = (np.hypot(u / 0.8, v / 0.65) < 1) * (0.6 + 0.1 * v)
    for a, b, size, contrast in rng.uniform(-0.4, 0.4, (8, 4)):
        image += contrast * (np.hypot(u - a, v - b) < 0.15 + size / 4)
    return torch.tensor(image).float().flatten()


def measured(rng, H, x, snr, grid=None):
    clean = H.forward(x[:, None])[:, 0]
    noise_var = float(clean.abs().square().mean()) * 10 ** (-snr / 10)
    y = clean + noise_var**0.5 * _normal(rng, clean.shape, clean.dtype)
    return Case(y, H, x.to(H.dtype), noise_var, grid)


def _some(rng, N, share):
    return np.sort(rng.permutation(N)[: round(N * share)])


def _runs(rng, H, share, snr):
    return measured(rng, H, patches(rng, (H.shape[1],), share, (8,), H.dtype), snr)


def _distance(N):
    return np.minimum(np.arange(N), N - np.arange(N))


def random_dct(rng, n):
    return _runs(rng, cosine(n * n).rows(_some(rng, n * n, 0.25)), 0.04, 30)


def random_filter(rng, n):
    H = convolution(rng.standard_normal(n * n))
    return _runs(rng, H.rows(_some(rng, n * n, 0.25)), 0.04, 30)


def sparse_matrix(rng, n):
    N = n * n
    at = rng.integers(N // 4, size=8 * N), np.repeat(np.arange(N), 8)
    S = sparse.csr_array((rng.standard_normal(8 * N), at), (N // 4, N))
    return _runs(rng, through_numpy(S.dot, S.T.dot, S.shape), 0.04, 30)


def ricker(rng, n):
    phase = (0.08 * np.pi * _distance(n * n)) ** 2
    H = convolution((1 - 2 * phase) * np.exp(-phase))
    return measured(rng, H, patches(rng, (n * n,), 0.03, (1,), H.dtype), 30)


def fine_grid(rng, n):
    """Tones on a grid that is twice too fine, from a random half of the samples."""
    H = fourier(n * n).rows(_some(rng, n * n // 2, 0.5))
    return measured(rng, H, patches(rng, (n * n,), 0.01, (2,), H.dtype), 25)


def separable(rng, n):
    """Some rows by some columns of a 2-D DFT, and one flat patch."""
    kept = (_some(rng, n, 0.64)[:, None] * n + _some(rng, n, 0.53)).ravel()
    X, (i, j) = torch.zeros(n, n), rng.integers(n - 5, size=2)
    X[i : i + 4, j : j + 5] = 1
    return measured(rng, fourier(n, n).rows(kept), X.flatten(), 25)


def lines(rng, n):
    """Whole lines of a 2-D DFT."""
    H = fourier(n, n).rows((_some(rng, n, 0.4)[:, None] * n + np.arange(n)).ravel())
    return measured(rng, H, patches(rng, (n, n), 0.03, (5, 5), H.dtype), 25, (n, n))


def _spokes(n):
    along, angle = np.arange(-n // 2, n // 2, 0.5), np.linspace(0, np.pi, n // 4, endpoint=False)
    i, j = (np.outer(f(angle), along).round().astype(int) % n for f in (np.cos, np.sin))
    return fourier(n, n).rows(np.unique(i * n + j))


def radial(rng, n):
    H = _spokes(n)
    return measured(rng, H, patches(rng, (n, n), 0.03, (4, 4), H.dtype), 30, (n, n))


def radial_wavelets(rng, n):
    W = haar(n, torch.complex64)
    return measured(rng, _spokes(n) @ W, W.adjoint(phantom(rng, n)[:, None])[:, 0], 40, (n, n))


def _blur(n, width):
    taps = np.exp(-0.5 * (_distance(n) / width) ** 2)
    return convolution(np.outer(taps, taps))


def blurred_stars(rng, n):
    x = patches(rng, (n, n), 0.01, (1, 1), torch.float32)
    return measured(rng, _blur(n, 1.5), x.abs() + (x != 0) / 2, 30, (n, n))


def blurred_patches(rng, n):
    return measured(rng, _blur(n, 1), patches(rng, (n, n), 0.03, (3, 3), torch.float32), 30, (n, n))


def _windows(N, length=128):
    """Frames of a DCT under a sine window, which overlap by half."""
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    atoms = torch.tensor(real_fft.dct(np.eye(length), axis=0, norm="ortho") * window).float()

    def there(X):
        early, late = (X.T.reshape(X.shape[1], -1, length) @ atoms).chunk(2, -1)
        return (early + late.roll(1, 1)).flatten(1).T

    def back(Y):
        halves = Y.T.reshape(Y.shape[1], -1, length // 2)
        return (torch.cat([halves, halves.roll(-1, 1)], -1) @ atoms.T).flatten(1).T

    return Counted(there, back, (N // 2, N), torch.float32)


def windows(rng, n):
    H = _windows(n * n)
    return measured(rng, H, patches(rng, (n * n,), 0.03, (4,), H.dtype), 30)


def windows_with_gaps(rng, n):
    H = _windows(n * n).rows(_some(rng, n * n // 2, 0.6))
    return measured(rng, H, patches(rng, (n * n,), 0.03, (4,), H.dtype), 30)


def decay(rng, n, kept=0.95):
    """Spikes under a calcium indicator."""
    there, back = (
        lambda A, s=s: signal.lfilter([1], [1, -kept], A[::s], axis=0)[::s] for s in (1, -1)
    )
    x = patches(rng, (n * n,), 0.02, (2,), torch.float32)
    return measured(rng, through_numpy(there, back, (n * n,) * 2), x.abs() + (x != 0) / 2, 15)


def _square(rng, n):
    """A transform, a filter or a sparse matrix."""
    N = n * n
    at = rng.integers(N, size=6 * N), np.repeat(np.arange(N), 6)
    S = sparse.csr_array((rng.standard_normal(6 * N) / 6**0.5, at), (N, N))
    short = rng.standard_normal(N) * (np.arange(N) < rng.integers(4, 40))
    gains = torch.tensor(rng.uniform(0.4, 1, (N, 1)) * rng.choice([-1, 1], (N, 1))).float()
    choices = (
        cosine(N),
        convolution(short / np.linalg.norm(short)),
        convolution(rng.standard_normal((n, n)) / n),
        through_numpy(S.dot, S.T.dot, S.shape),
        Counted(gains.mul, gains.mul, (N, N), torch.float32),
    )
    return choices[rng.integers(len(choices))]


def _stacked(top, bottom):
    def back(Y):
        return top.adjoint(Y[: top.shape[0]]) + bottom.adjoint(Y[top.shape[0] :])

    shape = top.shape[0] + bottom.shape[0], top.shape[1]
    return Counted(lambda X: torch.cat([top.forward(X), bottom.forward(X)]), back, shape, top.dtype)


def _complex(H):
    def by_parts(function):
        return lambda X: torch.complex(function(X.real.contiguous()), function(X.imag.contiguous()))

    return Counted(by_parts(H.forward), by_parts(H.adjoint), H.shape, torch.complex64)


def composed(rng, n):
    """A random stack of subsampled products of transforms, filters and sparse matrices."""
    N, parts, with_fourier = n * n, rng.integers(1, 3), rng.random() < 0.4

    def part():
        H = _square(rng, n) @ _square(rng, n)
        if with_fourier:
            H = (fourier(N) if rng.random() < 0.5 else fourier(n, n)) @ _complex(H)
        share = rng.uniform(0.4, 0.7) / parts
        lines = (_some(rng, n, share)[:, None] * n + np.arange(n)).ravel()
        return H.rows(lines if with_fourier and rng.random() < 0.5 else _some(rng, N, share))

    return _runs(rng, part() if parts == 1 else _stacked(part(), part()), 0.04, rng.uniform(15, 40))


KINDS = {
    kind.__name__: kind
    for kind in (
        *(random_dct, random_filter, sparse_matrix, ricker, fine_grid, separable, lines),
        *(radial, radial_wavelets, blurred_stars, blurred_patches, windows, windows_with_gaps),
        *(decay, composed),
    )
}

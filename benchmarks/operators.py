"""H as an operator: large problems beside spgl1, and with ``--small`` probes beside the matrix.

One real snapshot at 30 dB with 4% of the rows active. Only spgl1 is told the noise. ``--mri``
runs a scanner with eight coils instead.
"""

from .timing import fastest, print_table  # isort: skip

import itertools
import resource
import sys
import warnings
from unittest.mock import patch

import numpy as np
import torch
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, Operator
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.posing import problem
from torch_dolsbl._posterior.probed import Probed
from torch_dolsbl._problems.synthetic import PAPER_RUNS, place_runs


class Counted(LinearOperator):
    """Some rows of a square transform. It counts the vectors that go through it."""

    def __init__(self, there, back, rows, N):
        super().__init__(float, (len(rows), N))
        self.there, self.back, self.rows, self.products = there, back, rows, 0

    def _matmat(self, X):
        self.products += X.shape[1]
        return self.there(X)[self.rows]

    def _rmatmat(self, Y):
        self.products += Y.shape[1]
        filled = np.zeros((self.shape[1], Y.shape[1]))
        filled[self.rows] = Y
        return self.back(filled)


def transform(kind, rng, N):
    rows = np.sort(rng.permutation(N)[: N // 4])
    if kind == "DCT":
        pair = (lambda A, f=f: f(A, axis=0, norm="ortho") for f in (fft.dct, fft.idct))
        return Counted(*pair, rows, N)
    if kind == "sparse matrix":
        S = sparse.random(N, N, 32 / N, "csr", random_state=rng, data_rvs=rng.standard_normal)
        return Counted(S.dot, S.T.dot, rows, N)
    taps = rng.standard_normal(N)
    if kind == "Ricker wavelet":
        phase = (0.08 * np.pi * np.minimum(np.arange(N), N - np.arange(N))) ** 2
        taps, rows = (1 - 2 * phase) * np.exp(-phase), np.arange(N)
    response = fft.rfft(taps)[:, None]

    def through(gain):
        return lambda A: fft.irfft(fft.rfft(A, axis=0) * gain, N, axis=0)

    return Counted(through(response), through(response.conj()), rows, N)


def draw(kind, N, seed):
    rng = np.random.default_rng(seed)
    H, x = transform(kind, rng, N), np.zeros(N)
    for run in place_runs(rng, N, PAPER_RUNS * (N // 512)):
        x[run] = rng.standard_normal(run.stop - run.start)
    clean = H @ x
    noise = np.sqrt(np.mean(clean**2) / 1000) * rng.standard_normal(len(clean))
    return clean + noise, H, x, np.linalg.norm(noise)


def nse_db(found, x):
    return 10 * np.log10(np.sum((np.asarray(found) - x) ** 2) / np.sum(x**2))


def compare(kind, N, names, rounds):
    try:
        from spgl1 import spg_bpdn
    except ImportError as error:
        sys.exit(f'{error.name} is missing; in the checkout, run: pip install -e ".[benchmarks]"')
    y, H, x, noise_norm = draw(kind, N, seed=0)
    methods = {
        "spgl1": lambda: spg_bpdn(H, y, noise_norm)[0],
        "BayesDoLSBL": lambda: BayesDoLSBL()(y, H).x,
        "DoLSBL": lambda: DoLSBL()(y, H).x,
    }
    scores = {}

    def job(name):
        H.products = 0
        scores[name] = f"{nse_db(methods[name](), x):.1f}", f"{H.products:,}"

    seconds = fastest({name: lambda name=name: job(name) for name in names}, rounds)
    return [[kind, f"{N:,}", name, *scores[name], f"{seconds[name]:.2f}"] for name in names]


def large():
    everyone = "spgl1", "BayesDoLSBL", "DoLSBL"
    rows = compare("DCT", 1 << 16, everyone, 3) + compare("random filter", 1 << 16, everyone, 1)
    rows += compare("DCT", 1 << 20, everyone[:2], 1)
    print_table(["H", "N", "method", "NSE (dB)", "products", "seconds"], rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"peak memory of this process: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB"
    )


def small(trials=5):
    warnings.simplefilter("ignore", ConvergenceWarning)
    rows = []
    for kind in "DCT", "random filter", "Ricker wavelet", "sparse matrix":
        scores = []
        for seed in range(trials):
            y, H, x, _ = draw(kind, 1024, seed)
            for solver in BayesDoLSBL(), DoLSBL():
                scores.append(nse_db(solver(y, H).x, x))
                with (
                    patch.object(operators, "DENSE_UP_TO", 0),
                    patch.object(problem, "Shared", Probed),
                ):
                    scores.append(nse_db(solver(y, H).x, x))
        rows.append([kind, *(f"{a:.1f}" for a in np.median(np.reshape(scores, (-1, 4)), 0))])
    print_table(["H", "BayesDoLSBL, matrix", "probes", "DoLSBL, matrix", "probes"], rows)


class Scanner:
    """Eight coils and a random part of k-space, dense at its centre. X holds Haar wavelets."""

    def __init__(self, n, seed, *, cropped):
        rng, side = np.random.default_rng(seed), torch.linspace(-1, 1, n)
        place = torch.complex(*torch.meshgrid(side, side, indexing="ij"))
        radius = torch.hypot(place.real / 0.85, place.imag / 0.7)
        self.image = (radius < 0.92) * (1 - 0.3 * radius**2) + 0j
        for *centre, size, contrast in rng.uniform(-0.4, 0.4, (8, 4)):
            self.image += contrast * ((place - complex(*centre)).abs() < 0.15 + size / 4)
        coils = 1.2 * torch.exp(2j * torch.pi * torch.arange(8) / 8).view(-1, 1, 1)
        maps = torch.exp(1j * (place * coils.conj()).imag - (place - coils).abs() ** 2)
        self.head = radius < 1
        self.maps = maps / maps.norm(dim=0) * (self.head if cropped else 1)
        density = torch.fft.ifftshift(0.15 + torch.exp(-5 * place.abs() ** 2))
        self.kept = torch.tensor(rng.random((n, n))) < density
        self.levels, self.products = [n // 4, n // 2, n], 0
        clean = torch.fft.fft2(self.maps * self.image, norm="ortho")[:, self.kept].flatten()
        noise = torch.tensor(rng.standard_normal((len(clean), 2)), dtype=torch.float32)
        self.y = clean + 0.01 * torch.view_as_complex(noise)
        self.H = Operator(self.forward, self.adjoint, (len(clean), n * n))

    def pictures(self, X):
        a = X.T.reshape(-1, *self.image.shape).clone()
        for m in np.repeat(self.levels, 2):
            low, high = a[:, :m, :m].chunk(2, -1)
            a[:, :m, :m] = torch.stack([low + high, low - high], -1).flatten(2).mT / 2**0.5
        return a

    def forward(self, X):
        self.products += X.shape[1]
        spectra = torch.fft.fft2(self.maps * self.pictures(X)[:, None], norm="ortho")
        return spectra[..., self.kept].flatten(1).T

    def adjoint(self, Y):
        self.products += Y.shape[1]
        spectra = Y.new_zeros(Y.shape[1], *self.maps.shape)
        spectra[..., self.kept] = Y.T.unflatten(1, (len(self.maps), -1))
        a = (self.maps.conj() * torch.fft.ifft2(spectra, norm="ortho")).sum(1)
        for m in np.repeat(self.levels[::-1], 2):
            even, odd = a[:, :m, :m].mT.unflatten(2, (-1, 2)).unbind(-1)
            a[:, :m, :m] = torch.cat([even + odd, even - odd], -1) / 2**0.5
        return a.flatten(1).T


def mri(trials=5):
    rows = []
    for n, cropped, cls in itertools.product((64, 128), (False, True), (BayesDoLSBL, DoLSBL)):
        errors, products = [], []
        for seed in range(trials):
            scan = Scanner(n, seed, cropped=cropped)
            found = scan.pictures(cls(grid=(n, n))(scan.y, scan.H).x[:, None])[0]
            errors.append(float((found - scan.image)[scan.head].norm() / scan.image.norm()))
            products.append(scan.products)
        case = f"{n}×{n}", "cropped" if cropped else "whole", cls.__name__
        rows.append([*case, f"{20 * np.log10(max(errors)):.1f}", f"{max(products):,}"])
    print_table(["image", "coil maps", "method", "worst NSE (dB)", "most products"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    (mri if "--mri" in sys.argv else small if "--small" in sys.argv else large)()

"""H as an operator: the kinds of ``transforms.py`` beside spgl1, which alone is told the noise.

``--small`` compares with the matrix instead, ``--mri`` runs a scanner with eight coils beside
FISTA, and ``--kronecker`` times a ``Kronecker`` against its size, a mask and an intercept.
"""

from .timing import fastest, print_table  # isort: skip

import itertools
import logging
import sys
import time
import warnings
from unittest.mock import patch

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, Kronecker
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.routing.costs import Sizes

from . import transforms
from .transforms import KINDS

SEED = 100
"""The constants were set on lower ones."""


def nse_db(found, x):
    return 20 * float(((found - x).norm() / x.norm()).log10())


def basis_pursuit(case):
    try:
        from spgl1 import spg_bpdn
    except ImportError as error:
        sys.exit(f'{error.name} is missing; in the checkout, run: pip install -e ".[benchmarks]"')
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    H, y = case.H, case.y.numpy()
    pair = (lambda v, f=f: f(torch.tensor(v).view(-1, 1)).numpy() for f in (H.forward, H.adjoint))
    unit, A = np.linalg.norm(y) / 100, LinearOperator(H.shape, *pair, dtype=y.dtype)
    noise = (case.noise_var * len(y)) ** 0.5 / unit
    found = spg_bpdn(A, y / unit, noise, iscomplex=case.y.is_complex(), iter_lim=3000)[0]
    return unit * torch.tensor(found)


def scored(case, solve):
    """The error, the products and the seconds."""
    case.H.products, start = 0, time.perf_counter()
    return nse_db(solve(case), case.x), case.H.products, time.perf_counter() - start


def ours(case, cls=BayesDoLSBL):
    return cls(grid=case.grid)(case.y, case.H.operator).x


def large():
    rows = []
    ours(KINDS["radial"](np.random.default_rng(0), 64))  # torch's first calls are slow
    for name, (n, trials) in itertools.product(KINDS, [(64, 5), (256, 1)]):
        cases = [KINDS[name](np.random.default_rng(SEED + k), n) for k in range(trials)]
        own, peer = (np.median([scored(a, f) for a in cases], 0) for f in (ours, basis_pursuit))
        errors, ratio = (f"{own[0]:.1f}", f"{peer[0]:.1f}"), f"{own[2] / peer[2]:.1f}"
        rows.append(
            [
                name.replace("_", " "),
                f"{n * n:,}",
                *errors,
                f"{own[1]:,.0f}",
                f"{own[2]:.2f}",
                ratio,
            ]
        )
    print_table(["H", "N", "NSE (dB)", "spgl1", "products", "seconds", "over spgl1's"], rows)


@patch.object(operators, "DENSE_UP_TO", 0)
@patch.object(Sizes, "pays", lambda *_: False)
def small(trials=60):
    rows = []
    for solver in BayesDoLSBL(method="ep"), DoLSBL():
        losses = []
        for seed in range(trials):
            y, H, x, *_ = transforms.composed(np.random.default_rng(SEED + seed), 28)
            norms = H.matrix().norm(dim=0)
            found, exact = (
                nse_db(solver(y, a).x * norms, x * norms) for a in (H.operator, H.matrix())
            )
            losses.append(found - exact)
        behind = (
            f"{np.median(losses):.2f}",
            f"{np.mean(np.array(losses) > 1):.0%}",
            f"{max(losses):.1f}",
        )
        rows.append([type(solver).__name__, *behind])
    print_table(["method", "median loss (dB)", "over 1 dB", "worst (dB)"], rows)


def scanner(rng, n, share):
    """Eight coils, cropped to the head, and Haar wavelets: the case, and x's image in the head."""
    side = torch.linspace(-1, 1, n)
    place = torch.complex(*torch.meshgrid(side, side, indexing="ij"))
    coils = 1.2 * torch.exp(2j * torch.pi * torch.arange(8) / 8).view(-1, 1, 1)
    maps = torch.exp(1j * (place * coils.conj()).imag - (place - coils).abs() ** 2)
    head = torch.hypot(place.real / 0.85, place.imag / 0.7) < 1
    maps = maps / maps.norm(dim=0) * head
    density = torch.fft.ifftshift(share * 0.6 + torch.exp(-2 / share * place.abs() ** 2))
    kept = torch.tensor(rng.random((n, n))) < density

    def there(X):
        spectra = torch.fft.fft2(maps * X.T.reshape(-1, 1, n, n), norm="ortho")
        return spectra[..., kept].flatten(1).T

    def back(Y):
        spectra = Y.new_zeros(Y.shape[1], *maps.shape)
        spectra[..., kept] = Y.T.unflatten(1, (len(maps), -1))
        return (maps.conj() * torch.fft.ifft2(spectra, norm="ortho")).sum(1).flatten(1).T

    W = transforms.haar(n, maps.dtype)
    H = transforms.Counted(there, back, (8 * int(kept.sum()), n * n), maps.dtype) @ W
    x = W.adjoint(transforms.phantom(rng, n)[:, None])[:, 0]
    return transforms.measured(rng, H, x, 30), lambda x: W.forward(x[:, None])[head.flatten()]


def fista(case, weight, steps=150):
    x = ahead = torch.zeros_like(case.x)[:, None]
    for k in range(steps):
        moved = ahead - case.H.adjoint(case.H.forward(ahead) - case.y[:, None])
        x, old = moved.sgn() * (moved.abs() - weight).clamp_min(0), x
        ahead = x + (x - old) * (k / (k + 3))
    return x[:, 0]


def mri():
    rows = []
    for n, share in (128, 0.3), (176, 0.11):
        case, image = scanner(np.random.default_rng(SEED), n, share)
        row = [f"{n}×{n}", f"{share:.0%}"]
        for cls in BayesDoLSBL, DoLSBL:
            case.H.products = 0
            row += [f"{nse_db(image(ours(case, cls)), image(case.x)):.1f}", f"{case.H.products:,}"]
        weights = case.noise_var**0.5 * 2.0 ** np.arange(-4, 1)
        rows.append(
            [*row, f"{min(nse_db(image(fista(case, w)), image(case.x)) for w in weights):.1f}"]
        )
    print_table(
        ["image", "of k-space", "BayesDoLSBL", "products", "DoLSBL", "products", "FISTA"], rows
    )


FACTORS = {
    "rows of a DFT": lambda M, N: torch.fft.fft(torch.eye(N))[torch.randperm(N)[:M]],
    "Gaussian": torch.randn,
}


def kronecker():
    rows = []
    for (name, factor), size, count in itertools.product(FACTORS.items(), (1, 4), (1, 20, 200)):
        torch.manual_seed(SEED)
        H = Kronecker(factor(32 * size, 50 * size), factor(40 * size, 75 * size))
        X = torch.zeros(50 * size, 75 * size, dtype=H.A.dtype)
        for k in range(max(1, count // 20)):
            X[4 * k : 4 * k + min(count, 4), 7 * k : 7 * k + min(count, 5)] = 1
        y = (H.A @ X @ H.B.T).flatten()
        y = y + 10 ** (-25 / 20) * y.abs().square().mean().sqrt() * torch.randn_like(y)
        known = {}, {"mask": torch.rand(len(y)) < 0.7}, {"covariates": torch.ones(len(y))}
        jobs = [lambda a=a, y=y, H=H: BayesDoLSBL()(y, H, **a) for a in known]
        plain, *others = fastest(dict(enumerate(jobs))).values()
        error, shape = nse_db(jobs[0]().x, X.flatten()), "{:,} × {:,}".format(*H.shape)
        rows.append(
            [
                name,
                shape,
                str(count),
                f"{error:.1f}",
                f"{1e3 * plain:.0f}",
                *(f"{a / plain:.1f}" for a in others),
            ]
        )
    print_table(["factors", "H", "active", "NSE (dB)", "ms", "masked", "intercept"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    {"--small": small, "--mri": mri, "--kronecker": kronecker}.get(sys.argv[-1], large)()

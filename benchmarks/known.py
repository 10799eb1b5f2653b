"""What a mask, a covariance, covariates and a constraint gain. Errors are medians in dB.

python -m benchmarks.known
"""

from .timing import print_table  # isort: skip

import time
import warnings

import numpy as np
import torch
from scipy.optimize import nnls

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning

from . import fields, kinds
from .outside_data import data_folder

TRIALS, RUNS = 64, [6, 5, 4, 1, 1]
FREE, POSITIVE = BayesDoLSBL(), BayesDoLSBL(constraint="nonnegative")


def half_normal(rng, rows, L):
    return np.abs(rng.normal(size=(rows, L)))


def flat(rng, rows, L):
    return np.full((rows, L), rng.uniform(0.5, 1.5))


def peak(rng, rows, L):
    return np.hanning(rows + 2)[1:-1, None] * rng.uniform(0.5, 1.5, L)


def decays(M, N):
    return np.exp(-np.geomspace(1e-3, 3, M)[:, None] / np.geomspace(1e-3, 3, N))


def _lags(N):
    return np.arange(N)[:, None] - np.arange(N)


AMOUNTS = {  # H, the lengths of the runs, their entries, L, SNR
    "Gaussian H, 36 × 150": (lambda r: r.normal(size=(36, 150)), RUNS, half_normal, 1, 25),
    "22 × 150, 5 snapshots": (lambda r: r.normal(size=(22, 150)), RUNS, half_normal, 5, 15),
    "blurred peaks": (lambda r: np.exp(-(_lags(100) ** 2) / 12.5), [15, 9, 1], peak, 1, 25),
    "decays, peaks": (lambda r: decays(60, 64), [14, 9], peak, 1, 45),
    "decays, spikes": (lambda r: decays(60, 64), [1, 1], flat, 1, 45),
    "decays, peaks, 4 snapshots": (lambda r: decays(60, 64), [14, 9], peak, 4, 35),
    "pooled tests (held out)": (lambda r: 1.0 * (r.random((32, 200)) < 0.2), [1] * 7, flat, 1, 30),
    "Lorentzians (held out)": (lambda r: 1 / (1 + _lags(120) ** 2 / 16), [11, 5, 1], peak, 1, 30),
    "scattering (held out)": (
        lambda r: np.sinc(np.outer(np.linspace(0.05, 3, 80), np.linspace(0.2, 2, 60))) ** 2,
        [16, 10], peak, 1, 40,
    ),
}  # fmt: skip


def amounts(name, trials=TRIALS, seed=0):
    """y, H and a non-negative x."""
    (dictionary, runs, entries, L, snr_db), rng = AMOUNTS[name], np.random.default_rng(seed)
    H = dictionary(rng)
    x = np.zeros((trials, H.shape[1], L))
    for one in x:
        for rows in runs:
            first = rng.integers(len(one) - rows + 1)
            one[first : first + rows] = entries(rng, rows, L)
    y = H @ x
    deviation = np.sqrt(np.mean(y**2, (1, 2), keepdims=True)) / 10 ** (snr_db / 20)
    return y + deviation * rng.normal(size=y.shape), H, x


def relaxation(folder):
    """y, H, x and Tikhonov's estimate, for 30 smooth spectra of decay times."""
    with np.load(folder / "fields" / "relaxation.npz") as file:
        return tuple(file[key] for key in ("Y", "H", "X", "tikhonov_x"))


def best_tikhonov(y, H, x):
    """Non-negative ridge regression, with the one weight that is best in hindsight."""

    def solved(weight):
        stacked = np.vstack([H, weight * np.linalg.norm(H, 2) * np.eye(H.shape[1])])
        padded = np.pad(y, ((0, 0), (0, H.shape[1]), (0, 0))).swapaxes(1, 2)
        return np.array([[nnls(stacked, b)[0] for b in one] for one in padded]).swapaxes(1, 2)

    return min(fields.median_db(solved(weight), x) for weight in np.geomspace(1e-5, 0.1, 9))


def nonnegative(folder):
    cases = {name: amounts(name, seed=24) for name in AMOUNTS}
    if folder.is_dir():
        outside = {"relaxation": relaxation(folder), "minerals": fields.mineral_mixtures(folder)}
        cases = {name: arrays[:3] for name, arrays in outside.items()} | cases
    rows = []
    for name, (y, H, x) in cases.items():
        start, found = time.process_time(), POSITIVE(y, H)
        ms, claimed = 1e3 * (time.process_time() - start) / len(y), found.x_var.sum(-1).numpy()
        true = np.median(((found.x.numpy() - x) ** 2).mean(-1).sum(-1) / claimed)
        errors = fields.median_db(FREE(y, H).x, x), fields.median_db(found.x, x)
        errors = (f"{error:.1f}" for error in (*errors, best_tikhonov(y, H, x)))
        rows.append([name, *errors, f"{true:.2f}", f"{ms:.1f}"])
    heads = "no constraint", '`"nonnegative"`', "Tikhonov in hindsight", "error / claimed", "ms"
    print_table(["", *heads], rows)


def at_the_door(rng):
    """Each option beside leaving it out, and beside the algebra by hand."""
    (M, N), real = (48, 150), BayesDoLSBL(constraint="real")
    H, x = kinds.gaussian(rng, (M, N), False), np.zeros((TRIALS, N, 1))
    x[:, 40:50], x[:, 90:96] = rng.normal(size=(TRIALS, 10, 1)), rng.normal(size=(TRIALS, 6, 1))
    noise = 0.5 * kinds.gaussian(rng, (TRIALS, M, 1), False)
    y, mask = H @ x + noise, rng.random((TRIALS, M)) > 0.2
    root = np.linalg.cholesky(0.95 ** np.abs(_lags(M)))
    coloured, white = H @ x + root @ noise, np.linalg.inv(root)
    Z = np.vander(np.linspace(-1, 1, M), 2)
    drifting, away = y + Z @ rng.normal(0, 5, (TRIALS, 2, 1)), np.linalg.svd(Z)[0][:, 2:].T
    jobs = {
        "`mask`, a fifth lost": (
            lambda: FREE(y * mask[..., None], H).x,
            lambda: FREE(y, H, mask=mask).x,
            lambda: torch.stack([FREE(a[m], H[m]).x for a, m in zip(y, mask, strict=True)]),
        ),
        "`noise_cov`, neighbours correlate at 0.95": (
            lambda: FREE(coloured, H).x,
            lambda: FREE(coloured, H, noise_cov=root @ root.T).x,
            lambda: FREE(white @ coloured, white @ H).x,
        ),
        "`covariates`, an offset and a trend": (
            lambda: FREE(drifting, H).x,
            lambda: FREE(drifting, H, covariates=Z).x,
            lambda: FREE(away @ drifting, away @ H).x,
        ),
        '`constraint="real"`': (
            lambda: FREE(y, H).x,
            lambda: real(y, H).x,
            lambda: FREE(*(np.concatenate([a.real, a.imag], -2) for a in (y, H))).x,
        ),
    }

    def cell(job):
        job()
        start, error = time.process_time(), fields.median_db(job(), x)
        return f"{error:.1f} ({1e3 * (time.process_time() - start) / TRIALS:.2f} ms)"

    rows = [[name, *map(cell, each)] for name, each in jobs.items()]
    print_table(["", "left out", "given", "by hand"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    at_the_door(np.random.default_rng(24))
    nonnegative(data_folder())

"""Prediction in linear regression, beside scikit-learn's LassoCV and RidgeCV. Nothing is tuned.

Give the names of some tables, or none for both: simulated, measured.
"""

from .timing import print_table  # isort: skip

import sys
import warnings
from itertools import product

import numpy as np
import torch
from scipy.linalg import toeplitz

from torch_dolsbl import BayesDoLSBL

from .kinds import autoregression
from .outside_data import data_folder

CORRELATION, TRIALS, FOLDS = 0.35, 10, 5
SETTINGS = {"low": (100, 10, 5), "medium": (500, 100, 5), "high": (100, 1000, 10)}
"""Samples, features and true features."""
DATA = "tecator", "gasoline", "eyedata"


def simulation(rng, M, N, K, snr, adjacent=False):
    """That of Hastie, Tibshirani and Tibshirani (2020), with noise of unit variance.

    Gives y, H, and the function from an estimate to its test error over that of the true x.
    """
    H = rng.standard_normal((M, N)) @ autoregression(N, CORRELATION).T
    covariance, x = toeplitz(CORRELATION ** np.arange(N)), np.zeros(N)
    x[np.arange(K) if adjacent else np.round(np.linspace(0, N - 1, K)).astype(int)] = 1
    x *= np.sqrt(snr / (x @ covariance @ x))
    return H @ x + rng.standard_normal(M), H, lambda b: 1 + (b - x) @ covariance @ (b - x)


def ours(y, H):
    """The coefficients, and the intercept."""
    found = BayesDoLSBL().explain(y, H, covariates=np.ones(len(y)))
    return found.result.x.numpy(), float(found.coefficients)


def _methods():
    from sklearn.linear_model import LassoCV, RidgeCV

    def fitted(model):
        return lambda y, H: (model.fit(H, y).coef_, model.intercept_)

    peers = {"`LassoCV`": LassoCV(), "`RidgeCV`": RidgeCV(np.logspace(-6, 6, 49))}
    return {"`BayesDoLSBL()`": ours} | {name: fitted(model) for name, model in peers.items()}


def simulated():
    """Mean relative test error, where 1 is the least possible and 1 + SNR is that of zero."""
    rows, methods = [], _methods()
    for (name, sizes), adjacent, snr in product(SETTINGS.items(), (False, True), (0.05, 0.7, 6)):
        errors = []
        for trial in range(TRIALS):
            y, H, error = simulation(np.random.default_rng(trial), *sizes, snr, adjacent)
            errors.append([error(method(y, H)[0]) for method in methods.values()])
        label = "{}, {} × {}, {}".format(name, *sizes[:2], "adjacent" if adjacent else "spread")
        rows.append([label, str(snr), *(f"{a:.2f}" for a in np.mean(errors, 0))])
    print_table(["", "SNR", *methods], rows)


def cross_validated(name, method, folder):
    """The root mean square error over the folds, with standardized columns."""
    with np.load(folder / "regression" / f"{name}.npz") as file:
        X, y = file["X"].astype(float), file["y"].astype(float).ravel()
    fold, errors = np.random.default_rng(0).permutation(len(y)) % FOLDS, []
    for left_out in (fold == k for k in range(FOLDS)):
        H = (X - X[~left_out].mean(0)) / X[~left_out].std(0)
        x, intercept = method(y[~left_out], H[~left_out])
        errors.append(H[left_out] @ x + intercept - y[left_out])
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


def measured():
    folder, methods = data_folder(), _methods()
    if not folder.is_dir():
        print(f"measured: no outside data at {folder}; set DOLSBL_DATA")
        return
    errors = {name: [cross_validated(name, m, folder) for m in methods.values()] for name in DATA}
    print_table(["", *methods], [[f"`{n}`", *(f"{a:.3f}" for a in e)] for n, e in errors.items()])


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    tables = {f.__name__: f for f in (simulated, measured)}
    if not set(sys.argv[1:]) <= set(tables):
        sys.exit(__doc__)
    for name in sys.argv[1:] or tables:
        tables[name]()

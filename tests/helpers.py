"""Problems, solvers and dense NumPy formulas that the tests share."""

import numpy as np
import pytest
import torch

from benchmarks.references import covariance, energy
from torch_dolsbl import BayesDoLSBL, DoLSBL, UnrolledDoLSBL
from torch_dolsbl._problems.synthetic import block_sparse
from torch_dolsbl.baselines import PCSBL, SBL, AdaptiveTVSBL, EMDoLTVSBL

OURS = {"fixed": DoLSBL, "unrolled": UnrolledDoLSBL.pretrained, "bayes": BayesDoLSBL}
BASELINES = {"SBL": SBL, "PCSBL": PCSBL, "EM": EMDoLTVSBL, "adaptive": AdaptiveTVSBL}
SCALE_FREE = OURS | {"auto": lambda **options: DoLSBL("auto", **options)}
SOLVERS = SCALE_FREE | BASELINES | {"paper": lambda: DoLSBL.paper(max_iter=2000, tol=0.01)}


def small(trials=3, seed=0, size=(14, 36, 3), **options):
    return block_sparse(trials, seed, size=size, **{"runs": [3, 1], "double": True, **options})


def relative_error(a, b):
    a, b = (torch.as_tensor(v).detach().cpu() for v in (a, b))
    return float((a - b).norm() / b.norm())


def median(values):
    return float(values.double().quantile(0.5))


def smooth_cost(Y, H, w, a0, b0):
    """The paper's cost at w = (z, β), without its TV term."""
    sigma = covariance(H, np.exp(w[:-1]), np.exp(w[-1]))
    data = Y.shape[1] * np.linalg.slogdet(sigma)[1] + np.vdot(Y, np.linalg.solve(sigma, Y)).real
    return data + ((a0 + 1) * w + b0 * np.exp(-w)).sum()


def smooth_gradient(Y, H, w, a0, b0):
    v = np.exp(w)
    inverse = np.linalg.inv(covariance(H, v[:-1], v[-1]))
    q = np.append(np.diag(H.conj().T @ inverse @ H).real, np.trace(inverse).real)
    u = np.append(energy(H.conj().T @ inverse @ Y), energy(inverse @ Y).sum())
    return v * (Y.shape[1] * q - u) + a0 + 1 - b0 / v


def log_variances(result):
    return np.log(np.append(result.gamma.numpy(), float(result.noise_var)))


wide_error_bars = pytest.mark.filterwarnings("ignore:.*error bars that are larger than x")
"""For tests on problems that y hardly determines."""

"""Success against M and the number of active rows, beside scikit-learn and spgl1.

Writes ``phase.png``. The peers are slow, so they get fewer trials.
"""

from .timing import print_table  # isort: skip

import sys
import time
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, UnrolledDoLSBL
from torch_dolsbl._problems.scores import nse_db, oracle
from torch_dolsbl._problems.synthetic import block_sparse

try:
    from sklearn.linear_model import ARDRegression, MultiTaskLassoCV
    from spgl1 import oneprojector, spg_mmv
except ImportError as error:
    sys.exit(f'{error.name} is missing; in the checkout, run: pip install -e ".[benchmarks]"')

N, L, SUCCESS_DB = 100, 5, -10
ROWS, ACTIVE = range(10, 51, 8), range(4, 29, 4)


def each(solve):
    def run(trials):
        H = trials.H.numpy()
        return torch.tensor(np.stack([solve(y, H, trials.noise_var) for y in trials.y.numpy()]))

    return run


def ard(y, H, noise_var):
    return np.stack([ARDRegression(fit_intercept=False).fit(H, v).coef_ for v in y.T], 1)


def lasso(y, H, noise_var):
    return MultiTaskLassoCV(fit_intercept=False, alphas=20, eps=1e-2, cv=5).fit(H, y).coef_.T


def project_rows(snapshots, x, weights, radius):
    """spgl1 0.0.3's own projection for several snapshots drops the phase of complex entries."""
    rows = x.reshape(-1, snapshots)
    norms = np.linalg.norm(rows, axis=1)
    return (rows * (oneprojector(norms, weights, radius) / (norms + 1e-300))[:, None]).ravel()


def spgl1(y, H, noise_var):
    return spg_mmv(H, y, np.sqrt(noise_var * y.size), project=project_rows, iter_lim=1000)[0]


def batched(solver):
    return lambda trials: solver(trials.y, trials.H).x


OURS = {
    "BayesDoLSBL": batched(BayesDoLSBL()),
    "DoLSBL": batched(DoLSBL()),
    "pretrained": batched(UnrolledDoLSBL.pretrained()),
}
METHODS = {
    "real": OURS | {"ARDRegression": each(ard), "MultiTaskLassoCV": each(lasso)},
    "complex": OURS | {"spgl1, noise known": each(spgl1)},
}


def at_the_papers_size():
    rows = []
    for kind, methods in METHODS.items():
        trials = block_sparse(16, 5, real=kind == "real", double=True)
        for name, method in {"oracle": oracle, **methods}.items():
            start = time.perf_counter()
            error = nse_db(method(trials), trials.x).quantile(0.5)
            ms = "" if name == "oracle" else f"{1e3 * (time.perf_counter() - start) / 16:.1f}"
            rows.append([kind, name, f"{error:.1f}", ms])
    print_table(["data", "method", "median NSE (dB)", "ms a problem"], rows)


def success(method, kind, count, M, K):
    runs = [3] * (K // 4) + [1] * (K // 4)
    trials = block_sparse(count, M * K, size=(M, N, L), runs=runs, real=kind == "real", double=True)
    return float((nse_db(method(trials), trials.x) < SUCCESS_DB).double().mean())


def diagram():
    figure = Figure(figsize=(13, 5.4), layout="constrained")
    panels = figure.subplots(2, 5, sharex=True, sharey=True)
    panels[1, 4].remove()
    for row, (kind, methods) in zip(panels, METHODS.items(), strict=True):
        for axes, (name, method) in zip(row, methods.items(), strict=False):
            count = 32 if name in OURS else 8
            shares = [[success(method, kind, count, M, K) for M in ROWS] for K in ACTIVE]
            mesh = axes.pcolormesh(ROWS, ACTIVE, shares, vmin=0, vmax=1)
            axes.set_title(f"{name}, {kind}")
            print(f"{name}, {kind}: {np.mean(shares):.0%} of the diagram", flush=True)
    figure.supxlabel("M")
    figure.supylabel("active rows")
    figure.colorbar(mesh, ax=panels[0], label=f"share with NSE under {SUCCESS_DB} dB")
    figure.savefig("phase.png", dpi=90)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="sklearn")
    warnings.simplefilter("ignore", ConvergenceWarning)  # the diagram counts the failures
    at_the_papers_size()
    diagram()

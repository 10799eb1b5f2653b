"""How long a caller waits: the median, the slowest in 100 and the worst kind, beside other methods.

Our solver is told nothing. OMP is told the noise, and VAMP the noise and the prior.
"""

from .timing import fastest, print_table  # isort: skip

import gc
import time
import warnings
from functools import partial

import numpy as np
import torch
from scipy.signal import lfilter

from torch_dolsbl import BayesDoLSBL, RecoveryLayer

from . import mixed
from .kinds import Blocks, level, noise
from .references import vamp

SEED, FRAMES, SECONDS_FOR_A_KIND = 100, 100, 5
SNR_DB = 25


def lagged(rng, shape, correlation=0.35):
    white = rng.standard_normal(shape)
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white, axis=1)


def with_bad_sensors(rng, y, deviation):
    return y + 30 * deviation * (rng.random(y.shape) < 0.05) * rng.standard_normal(y.shape)


KINDS = "clean", "0/1 H, positive x", "an offset", "5% bad sensors", "parallel columns", "no signal"


def frames(kind, M, N, count):
    """H, and for each frame y, x and the noise's variance."""
    rng = np.random.default_rng(SEED)
    H = lagged(rng, (M, N), 0.9 if kind == "parallel columns" else 0)
    H = 1.0 * (rng.random((M, N)) < 0.1) if kind.startswith("0/1") else H
    drawn = []
    for _ in range(count):
        x = Blocks(M // 40, 5)(rng, (N, 1), True)[:, 0]
        x = abs(x) if kind.startswith("0/1") else x
        white = noise(rng, (H @ x)[:, None], SNR_DB)[:, 0]
        y = white + (kind != "no signal") * H @ x + (kind == "an offset") * level(H @ x) / 2
        y = with_bad_sensors(rng, y, level(white)) if kind == "5% bad sensors" else y
        drawn.append((y.astype(np.float32), x, level(white) ** 2))
    return H.astype(np.float32), drawn


def methods(H):
    """Each maps y, x and the noise's variance to an estimate. What depends on H alone is kept."""
    from sklearn.linear_model import LassoCV, orthogonal_mp

    layer, norms, kept = RecoveryLayer(H, BayesDoLSBL()), np.linalg.norm(H, axis=0), []
    unit = H / norms

    def passing(y, x, noise_var):
        kept[:] = kept or np.linalg.svd(H, full_matrices=False)
        return vamp(y[None], H, kept, np.mean(x != 0), np.mean(x[x != 0] ** 2), noise_var)[0]

    return {
        "`BayesDoLSBL()`": lambda y, *_: layer(y).numpy(),
        "`lstsq`": lambda y, *_: np.linalg.lstsq(H, y, rcond=None)[0],
        "`LassoCV`": lambda y, *_: LassoCV(fit_intercept=False).fit(H, y).coef_,
        "OMP": lambda y, _, noise_var: orthogonal_mp(unit, y, tol=len(y) * noise_var) / norms,
        "VAMP": passing,
    }


def timed(solve, y, x, noise_var):
    """The seconds and the NSE in dB. The garbage collector is held back meanwhile."""
    gc.disable()
    start = time.perf_counter()
    found = solve(y, x, noise_var)
    seconds = time.perf_counter() - start
    gc.enable()
    return seconds, 10 * np.log10(np.sum((found - x) ** 2) / np.sum(x**2))


def streams():
    rows, by_kind = [], []
    for M, N in (80, 300), (400, 1600):
        found = {}
        for kind in KINDS:
            H, drawn = frames(kind, M, N, FRAMES + 1)
            for name, solve in methods(H).items():
                solve(*drawn[0])
                own = found.setdefault(name, {})[kind] = []
                while len(own) < FRAMES and sum(a[0] for a in own) < SECONDS_FOR_A_KIND:
                    own.append(timed(solve, *drawn[1 + len(own)]))
        for name, kinds in found.items():
            seconds, errors = np.transpose(kinds["clean"])
            medians = {kind: np.median(own, 0)[0] for kind, own in kinds.items()}
            worst, few = max(medians, key=medians.get), len(seconds) < FRAMES
            slowest = _ms(seconds.max()) + f" (of {len(seconds)})" * few
            cells = _ms(medians["clean"]), slowest, f"{_ms(medians[worst])}, {worst}"
            rows.append([f"{M} × {N:,}", name, f"{np.median(errors):.1f}", *cells])
        ours = (np.transpose(own)[0] for own in next(iter(found.values())).values())
        by_kind.append([f"{M} × {N:,}", *(f"{_ms(np.median(a))} / {_ms(a.max())}" for a in ours)])
    print_table(["H", "", "NSE (dB)", "median, ms", "slowest in 100", "worst kind's median"], rows)
    print_table(["median / slowest, ms", *KINDS], by_kind)


def regressions():
    rows = []
    for M, N, bad in (100_000, 200, False), (100_000, 200, True), (300, 50_000, False):
        rng = np.random.default_rng(SEED)
        H, x = lagged(rng, (M, N)), np.zeros(N)
        x[np.linspace(0, N - 1, 10).astype(int)] = 0.3**0.5
        y = H @ x + rng.standard_normal(M)
        y = with_bad_sensors(rng, y, 1) if bad else y
        solvers = methods(H) | {"`BayesDoLSBL()`": lambda y, *_, H=H: BayesDoLSBL()(y, H).x.numpy()}
        del solvers["VAMP"]
        rounds = {name: 1 if name == "`LassoCV`" else 3 for name in solvers}
        best = (min(timed(f, y, x, 1.0) for _ in range(rounds[n])) for n, f in solvers.items())
        rows.append(
            [f"{M:,} × {N:,}" + ", 5% bad" * bad, *("{:.2f} / {:.1f}".format(*a) for a in best)]
        )
    print_table(["seconds / NSE in dB", *solvers], rows)


def ratios():
    """Of plain calls, which prepare H each time."""
    solver, jobs = BayesDoLSBL(), {}
    for kind in "clean", "an offset", "5% bad sensors":
        H, drawn = frames(kind, 400, 3000, 5)
        jobs[kind] = lambda H=H, drawn=drawn: [solver(y, H) for y, *_ in drawn]
    clean = (times := fastest(jobs))["clean"]
    rows = [
        [f"{kind} at 400 × 3,000, over clean", f"{times[kind] / clean:.1f}"]
        for kind in list(jobs)[1:]
    ]

    H, ((y, *_),) = frames("clean", 1000, 4000, 1)
    found = solver.explain(y, H)
    times = fastest({"solve": partial(solver, y, H), "draw": partial(found.sample, 1)})
    rows.append(
        ["one draw at 1,000 × 4,000, over a solve", f"{times['draw'] / times['solve']:.1f}"]
    )

    shares, ep = [], BayesDoLSBL(method="ep")
    for index in range(300):
        y, H, *_ = mixed.draw(np.random.default_rng([SEED, index]))
        times = fastest({"auto": partial(solver, y, H), "ep": partial(ep, y, H)}, 2)
        shares.append(times["auto"] / max(20 * times["ep"], 0.2))
    words = 'the slowest of 300 random problems, over 20 times `method="ep"` or 0.2 s'
    print_table(["", "ratio"], [*rows, [words, f"{max(shares):.2f}"]])


def _ms(seconds):
    return f"{1e3 * seconds:.1f}" if seconds < 0.1 else f"{1e3 * seconds:,.0f}"


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for table in streams, regressions, ratios:
        table()


if __name__ == "__main__":
    main()

"""Time per problem at the paper's size and 20 dB in complex64, on both back ends.

Every ratio is taken within this run, through the public call with its checks. The tables of
``waiting.py`` follow.
"""

from .timing import fastest, print_table  # isort: skip

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch

from torch_dolsbl import BayesDoLSBL, DoLSBL, UnrolledDoLSBL
from torch_dolsbl._native import describe
from torch_dolsbl._problems.synthetic import block_sparse

from . import waiting
from .layers import trained
from .references import algorithm_1, mackay_sbl

SOLVERS = {
    "`DoLSBL()`": DoLSBL,
    "`BayesDoLSBL()`": BayesDoLSBL,
    '`DoLSBL("auto")`': partial(DoLSBL, "auto"),
}
ONE, BATCH, OWN = "one problem", "batch of 256, one H", "batch of 256, one H each"
THREADS = "batch of 256, one H, two threads"


def each(solve, ys):
    return len(ys), lambda: [solve(y) for y in ys]


def together(solver, trials, threads=1):
    def job():
        torch.set_num_threads(threads)
        solver(trials.y, trials.H)
        torch.set_num_threads(1)

    return len(trials.y), job


def products(threads):
    """What the machine itself gains from threads: separate real products that fit the cache."""
    a = np.ones((192, 192), np.float32)

    def job():
        with ThreadPoolExecutor(threads) as pool:
            list(
                pool.map(
                    lambda _: sum((a @ a)[0, 0] for _ in range(800 // threads)), range(threads)
                )
            )

    return 1, job


def measure(native):
    """Seconds for one problem, by (solver, way of calling, back end)."""
    shared, own = block_sparse(256, seed=11), block_sparse(256, seed=12, shared_H=False)
    ys, H, noise_var = shared.y.numpy(), shared.H.numpy(), shared.noise_var
    jobs = {
        "Algorithm 1": each(lambda y: algorithm_1(y, H), ys[:6]),
        "SBL by row": each(lambda y: mackay_sbl(y, H, noise_var, each=True), ys[:16]),
        "SBL in norm": each(lambda y: mackay_sbl(y, H, noise_var), ys[:32]),
        "GEMM": products(1),
        "GEMM, two threads": products(2),
    }

    def add(name, solver, backend, ways=(ONE, BATCH)):
        calls = {
            ONE: each(lambda y: solver(y, shared.H), list(shared.y[:16])),
            BATCH: together(solver, shared),
            THREADS: together(solver, shared, 2),
            OWN: together(solver, own),
        }
        jobs.update({(name, way, backend): calls[way] for way in ways})

    four = trained(shared.H, 4, learn_scalars=True)
    for backend in ["native", "torch"] if native else ["torch"]:
        for name, make in SOLVERS.items():
            ways = (ONE, BATCH, THREADS, OWN) if make is DoLSBL else (ONE, BATCH)
            add(name, make(backend=backend), backend, ways)
        short = copy.deepcopy(four)
        short.backend = backend
        add("four trained layers", short, backend)
    add("pretrained network", UnrolledDoLSBL.pretrained().requires_grad_(False), "torch")
    times = fastest({key: job for key, (_, job) in jobs.items()}, rounds=5)
    return {key: seconds / jobs[key][0] for key, seconds in times.items()}


def main():
    torch.set_num_threads(1)
    print(f"back end: {describe()}\n")
    times = measure(native=describe().startswith("native"))
    machine = times.pop("GEMM") / times.pop("GEMM, two threads")
    references = {name: times.pop(name) for name in ("Algorithm 1", "SBL by row", "SBL in norm")}

    def against(seconds):
        return [f"{1e3 * seconds:.2f}", *(_times(r / seconds) for r in references.values())]

    rows = [[f"{name}, NumPy", "", "", *against(seconds)] for name, seconds in references.items()]
    for (name, way, backend), slow in times.items():
        if backend == "torch":
            fast = times.get((name, way, "native"))
            gain = _times(slow / fast) if fast else "no kernel"
            rows.append([f"{name}, {way}", f"{1e3 * slow:.2f}", gain, *against(fast or slow)])
    header = ["", "torch path, ms", "kernel's gain", "ms a problem", "against Algorithm 1"]
    print_table([*header, "SBL by row", "SBL in norm"], rows)

    fixed, bayes = list(SOLVERS)[:2]
    best = "native" if (fixed, ONE, "native") in times else "torch"
    gain = times[fixed, BATCH, best] / times[fixed, THREADS, best]
    print(f"\ntwo threads: {gain:.2f}× one, where two independent GEMMs reach {machine:.2f}×")
    for way in ONE, BATCH:
        ratio = times[bayes, way, best] / times[fixed, way, best]
        print(f"{bayes}, {way}: {ratio:.2f}× the time of {fixed}")
    print()
    waiting.main()


def _times(ratio):
    return f"{ratio:.3g}×" if ratio < 100 else f"{ratio:,.0f}×"


if __name__ == "__main__":
    main()

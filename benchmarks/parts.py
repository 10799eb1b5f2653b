"""Where a batch's time goes, and with ``--compile`` what ``torch.compile`` gains."""

from .timing import fastest, print_table  # isort: skip

import sys
import time
from collections import Counter

import torch

from torch_dolsbl import DoLSBL
from torch_dolsbl._backends.dense import Dense
from torch_dolsbl._math.dictionary import Dictionary
from torch_dolsbl._problems.synthetic import block_sparse

PARTS = {
    "Σ: one GEMM, unpacked": (Dictionary, "covariance"),
    "Cholesky factor": (torch.linalg, "cholesky_ex"),
    "its inverse": (torch.linalg, "solve_triangular"),
    "q: Σ⁻¹, packed, one GEMM": (Dictionary, "quadratic_forms"),
    "U and the energies": (Dense, "infer"),
    "the step on z, u, d and λ": (DoLSBL, "_step"),
    "checks, scaling, stopping and the result": (DoLSBL, "forward"),
}


def time_parts(job):
    """Seconds in each of ``PARTS``, without the parts nested in it."""
    seconds, originals = Counter(), {name: getattr(*place) for name, place in PARTS.items()}

    def timed(name):
        def call(*args, **kwargs):
            counted, start = seconds.total(), time.perf_counter()
            value = originals[name](*args, **kwargs)
            seconds[name] += time.perf_counter() - start - (seconds.total() - counted)
            return value

        return call

    for name, place in PARTS.items():
        setattr(*place, timed(name))
    for _ in range(5):
        job()
    for name, place in PARTS.items():
        setattr(*place, originals[name])
    return seconds


def main():
    torch.set_num_threads(1)
    y, H = block_sparse(256, seed=11)[:2]
    (M, N), L, a = H.shape, y.shape[-1], torch.randn(1024, 1024)
    times = fastest({"gemm": lambda: a @ a, "solve": lambda: DoLSBL()(y, H)}, rounds=5)
    seconds = time_parts(lambda: DoLSBL()(y, H))
    print_table(["part", "share"], [[n, f"{seconds[n] / seconds.total():.0%}"] for n in PARTS])

    # Two packed products; factor, inverse and Σ⁻¹ at M³/3 complex steps each; then U.
    flops = 4 * M * M * N + 4 * M**3 + 8 * L * M * (N + M)
    rate = flops * int((DoLSBL()(y, H).n_iter + 1).sum()) / times["solve"] / 1e9
    gemm = 2 * 1024**3 / times["gemm"] / 1e9
    print(f"{rate:.0f} GFLOP/s of useful work, {rate / gemm:.0%} of GEMM's {gemm:.0f}")

    if "--compile" in sys.argv:
        solver = DoLSBL(max_iter=14, tol=0, validate=False)
        for name, ys in {"batch": y, "one problem": y[0]}.items():
            compiled = torch.compile(solver, fullgraph=True, dynamic=False)
            jobs = {m: lambda m=m, ys=ys: m(ys, H) for m in (solver, compiled)}
            first = fastest(jobs, rounds=1)[compiled]
            eager, fused = fastest(jobs, rounds=7).values()
            print(f"compiled, {name}: {eager / fused:.2f} times as fast, after {first:.0f} s")


if __name__ == "__main__":
    main()

"""What the benchmarks share. Import it first: it holds NumPy's BLAS to one thread."""

import os
import time

for variable in "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS":
    os.environ[variable] = "1"


def fastest(jobs, rounds=3):
    """Each job's best time in seconds. Rounds interleave, so drift in the machine hits all."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def print_table(header, rows):
    # Not at the top: the package loads NumPy, which must come after the thread limit.
    from torch_dolsbl._experiments.methods import markdown

    print(markdown(header, rows), flush=True)

"""Time and peak memory as each size grows. Each case runs in a process of its own. Linux only."""

from .timing import fastest, print_table  # isort: skip

import ctypes
import multiprocessing
from pathlib import Path

import torch

from torch_dolsbl import DoLSBL

# name: batch, M, N, L, and the iterations of a run
CASES = {
    "the paper's size": (1, 40, 300, 5, 60),
    "the same, 1,000 iterations": (1, 40, 300, 5, 1000),
    "N = 3,000": (1, 40, 3000, 5, 60),
    "L = 40": (1, 40, 300, 40, 60),
    "L = 5,000": (1, 40, 300, 5000, 60),
    "M = 3,000": (1, 3000, 300, 5, 30),
    "M = 400, N = 3,000": (1, 400, 3000, 5, 8),
    "batch of 256": (256, 40, 300, 5, 14),
    "batch of 256, N = 3,000": (256, 40, 3000, 5, 8),
    "batch of 20,000": (20000, 40, 300, 5, 14),
}


def megabytes(field):
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


def measure(B, M, N, L, iterations):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    H = torch.randn(M, N, dtype=torch.cfloat)
    y = H[:, :20] @ torch.randn(B, 20, L, dtype=torch.cfloat)
    y += 0.4 * torch.randn_like(y)
    DoLSBL(max_iter=1, tol=0)(y[:1, :4, :2], H[:4, :8])
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    result = sum(a.nbytes for a in DoLSBL(max_iter=iterations, tol=0)(y, H)) / 2**20
    peak = megabytes("VmHWM") - before - result
    jobs = {n: lambda n=n: DoLSBL(max_iter=n, tol=0)(y, H) for n in (2, iterations)}
    times = fastest(jobs, rounds=1 if B > 1000 else 5)
    each = (times[iterations] - times[2]) / (iterations - 2)
    return f"{1e3 * each / B:.3f}", f"{1e3 * (times[2] - 2 * each) / B:.2f}", f"{peak:.0f}"


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [[name, *pool.apply(measure, case)] for name, case in CASES.items()]
    print_table(["", "ms an iteration", "ms once", "peak MB beyond input and result"], rows)

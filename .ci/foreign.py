"""Run the wheels' kernels for Linux and Windows here, and hold them to this machine's answers.

The solvers run as usual, but each call of the kernel is written to a file, which `replay.c` runs
under QEMU or Wine. On Debian it needs the packages qemu-user, libc6-arm64-cross and wine.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from wheels import PLATFORMS, ZIG, kernels

from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker
from torch_dolsbl._native import build, call

RUNNERS = {
    "manylinux_2_17_x86_64": [],
    "manylinux_2_17_aarch64": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
    "win_amd64": ["wine"],
}
QUIET = os.environ | {"WINEDEBUG": "-all"}


def pieces(held):
    """The address and the size of all the memory in ``held``, and whether it may hold pointers."""
    if isinstance(held, torch.Tensor):
        yield held.untyped_storage().data_ptr(), held.untyped_storage().nbytes(), False
    elif isinstance(held, ctypes.Structure):
        yield ctypes.addressof(held), ctypes.sizeof(held), True
    elif isinstance(held, tuple | list | dict):
        for item in held.values() if isinstance(held, dict) else held:
            yield from pieces(item)
    elif hasattr(held, "__dict__"):
        yield from pieces(vars(held))


class Replayed:
    """Stands for ``Job``."""

    def __init__(self, command, file, functions, packed, method, held):
        self.command, self.file, self.held = [*command, method, str(file)], file, (packed, held)

    def run(self, listen, usual):
        found = [*dict.fromkeys(a for a in pieces(self.held) if a[1])]
        starts = np.cumsum([0, *(-(-size // 8) for _, size, _ in found)])
        memory, pointers = np.zeros(starts[-1], np.int64), {}
        for (address, size, _), start in zip(found, starts, strict=False):
            ctypes.memmove(memory[start:].ctypes.data, address, size)
        words = (range(*starts[k : k + 2]) for k, piece in enumerate(found) if piece[2])
        for place in (place for each in words for place in each):
            for (address, size, _), start in zip(found, starts, strict=False):
                if address <= memory[place] < address + size:
                    pointers[place] = 8 * start + memory[place] - address
        first = 2 + len(pointers)
        memory[[*pointers]] = 8 * first + np.array([*pointers.values()])
        head = [first + len(memory), len(pointers), *(first + place for place in pointers)]
        np.r_[head, memory].tofile(self.file)
        subprocess.run(self.command, check=True, env=QUIET)
        after = np.fromfile(self.file, np.int64)
        for (address, size, structure), start in zip(found, starts, strict=False):
            if not structure:
                ctypes.memmove(address, after[first + start :].ctypes.data, size)
        return int(after[0])


def cases():
    """Each with its name, the answer that it must give, and how near."""
    fixed = {"tol": 0, "max_iter": 8}
    for dtype in torch.float32, torch.float64, torch.complex64, torch.complex128:
        A, B = torch.randn(12, 20, dtype=dtype), torch.randn(13, 30, dtype=dtype)
        for name, F in ("dense", torch.randn(20, 60, dtype=dtype)), ("pooled", torch.kron(A, B)):
            y = F[:, 7:11] @ torch.randn(5, 4, 3, dtype=dtype)
            y, H = y + 0.1 * torch.randn_like(y), F if name == "dense" else Kronecker(A, B)
            for solver in BayesDoLSBL, DoLSBL:
                wanted = solver(backend="torch", **fixed)(y, H).x
                solve = partial(solver(backend="native", **fixed), y, H)
                if name == "pooled":  # at tol=0 a small product would be formed
                    wanted, solve = solver()(y, H).x, partial(solver(), y, H)
                yield (
                    f"{solver.__name__}, {name}, {dtype}",
                    solve,
                    wanted,
                    10 ** (-dtype.to_real().itemsize * 0.75),
                )
    y, H = y[0, :20], F[:20, :40]
    solve = partial(BayesDoLSBL(method="gibbs"), y, H, p_prior=torch.rand(40))
    yield "the sampler", solve, solve().x, 0.01


def main():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    problems, failed = [*cases()], 0
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as work:  # Wine lingers in it
        QUIET["WINEPREFIX"] = f"{work}/wine"
        for platform, runner in RUNNERS.items():
            (target, sets), folder, program = (
                PLATFORMS[platform],
                kernels(platform),
                f"{work}/replay.exe",
            )
            source = Path(__file__).with_name("replay.c")
            subprocess.run(
                [*ZIG, "cc", "-O1", "-target", target, source, "-o", program], check=True
            )
            probe = [*runner, program, folder / build.file_name("cpu")]
            for name in sets[: int(subprocess.check_output(probe, env=QUIET)) + 1]:
                job = partial(
                    Replayed, [*runner, program, folder / build.file_name(name)], Path(work, "call")
                )
                for case, solve, wanted, bound in problems:
                    with mock.patch.object(call, "Job", side_effect=job) as used:
                        apart = (solve().x - wanted).norm() / wanted.norm()
                    if not (used.called and apart < bound):
                        failed += 1
                        print(f"FAILED: {case} differs by {apart:.1e}, in {used.call_count} calls")
                print(f"{platform}, {name}: {len(problems)} cases", flush=True)
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()

"""Find and load the library that matches this source and this processor."""

import ctypes
import functools
import os
from pathlib import Path
from typing import NamedTuple

from .abi import declare
from .build import HOME, INSTRUCTION_SETS, file_name

_REBUILD = "python -m torch_dolsbl._native"


class Library(NamedTuple):
    """The kernel for one instruction set."""

    name: str
    functions: ctypes.CDLL


class Missing(NamedTuple):
    """Why there is no kernel."""

    reason: str
    warns: bool
    """Whether a call that the kernel would have served says so. pip hides what a build prints."""


def folder() -> Path:
    """Where the libraries are: beside this file, unless ``DOLSBL_KERNELS`` names a folder."""
    return Path(os.environ.get("DOLSBL_KERNELS") or HOME).absolute()


def usable() -> list[str]:
    """The instruction sets that are built and that this processor has, the widest last."""
    probe = folder() / file_name("cpu")
    if not probe.exists():
        return []
    names = list(INSTRUCTION_SETS)[: ctypes.CDLL(str(probe)).dolsbl_cpu_level() + 1]
    return [name for name in names if (folder() / file_name(name)).exists()]


@functools.cache
def load() -> Library | Missing:
    """The widest kernel that can run here, or the one that ``DOLSBL_ISA`` names."""
    try:
        names = usable()
        if not names:
            if any(folder().glob("kernel-*.so")):
                stale = "the native kernel was built from another source or for another processor"
                return Missing(f"{stale}; rebuild it with `{_REBUILD}`", True)
            cure = f"install GCC or Clang, and run `{_REBUILD}`"
            cure = "install the wheel for Windows" if os.name == "nt" else cure
            return Missing(f"the native kernel is not built; {cure}", True)
        name = os.environ.get("DOLSBL_ISA") or names[-1]
        if name not in names:
            return Missing(f"DOLSBL_ISA must be one of {', '.join(names)}, got {name!r}", True)
        return Library(name, declare(ctypes.CDLL(str(folder() / file_name(name)))))
    except OSError as error:
        return Missing(f"the native kernel does not load: {error}", True)


def describe() -> str:
    """The back end that is there: "native (avx2)", or "torch" and the reason."""
    found = load()
    return f"native ({found.name})" if isinstance(found, Library) else f"torch ({found.reason})"

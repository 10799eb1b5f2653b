"""Results are written whole or not at all, and never over an input."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import atomic, reporting, temporary_beside

RESULT_SUFFIXES = (".npz", ".mat")


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, outputs that would destroy something or cannot be written."""
    taken = [(path, "the input") for path in inputs]
    for path in outputs:
        for other, role in taken:
            if _same_file(path, other):
                raise ValueError(f"{path}: would overwrite {role} {other}; choose another name")
        with reporting(path):
            if path.is_dir():
                raise ValueError(f"{path}: is a directory; give the name of a file to write")
            if path.exists() and not path.is_file():
                raise ValueError(f"{path}: is not a regular file; choose another name")
            if not path.parent.is_dir():
                raise ValueError(f"{path}: there is no directory {path.parent}; create it first")
            if path.exists() and not os.access(path, os.W_OK):
                raise ValueError(f"{path}: is read-only; remove it or choose another name")
            probe = temporary_beside(path)
            probe.touch(exist_ok=False)
            probe.unlink()
        taken.append((path, "the other output"))


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write named arrays as .npz or as .mat, where 1-D arrays become columns."""
    suffix = path.suffix.lower()
    if suffix not in RESULT_SUFFIXES:
        raise ValueError(f"{path}: unknown format; end the name in {' or '.join(RESULT_SUFFIXES)}")
    named: dict[str, Any] = dict(arrays)
    with atomic(path) as file:
        if suffix == ".npz":
            np.savez(file, **named)
        elif any(array.nbytes >= 2**31 for array in arrays.values()):
            raise ValueError(f"{path}: a .mat variable holds less than 2 GB; write .npz instead")
        else:
            from scipy.io import savemat

            savemat(file, named, oned_as="column")


def _same_file(a: Path, b: Path) -> bool:
    try:
        return a.samefile(b)
    except OSError:
        return os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))

"""Results are written whole or not at all, and never over an input."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import atomic, reporting, temporary_beside

_ARRAY_SUFFIXES = (".npz", ".mat")
_ROWS_AT_ONCE = 4096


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
    if suffix not in _ARRAY_SUFFIXES:
        raise ValueError(f"{path}: unknown format; end the name in {' or '.join(_ARRAY_SUFFIXES)}")
    named: dict[str, Any] = dict(arrays)
    if suffix == ".npz":
        with atomic(path) as file:
            np.savez(file, **named)
        return
    from scipy.io import savemat

    if any(array.nbytes >= 2**31 for array in arrays.values()):
        raise ValueError(f"{path}: a .mat variable holds less than 2 GB; write .npz instead")
    with atomic(path) as file:
        savemat(file, named, oned_as="column")


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write columns of one length as CSV, exactly. A complex one becomes NAME_re and NAME_im."""
    real: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        if np.iscomplexobj(values):
            real |= {f"{name}_re": values.real, f"{name}_im": values.imag}
        else:
            real[name] = values.astype(np.uint8) if values.dtype == bool else values
    with atomic(path) as file:
        file.write(",".join(real).encode() + b"\n")
        for start in range(0, max(map(len, real.values())), _ROWS_AT_ONCE):
            texts = (map(str, values[start : start + _ROWS_AT_ONCE]) for values in real.values())
            file.writelines(",".join(row).encode() + b"\n" for row in zip(*texts, strict=True))


def _same_file(a: Path, b: Path) -> bool:
    try:
        return a.samefile(b)
    except OSError:
        return os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))

"""``dolsbl solve``: Y and H from their files, and what may be wrong with the two together."""

import math
import re
from argparse import Namespace
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from .._files import Loaded, load
from .._files.layout.polar import advice, polar_form
from .options import KNOWN, columns

_DICTIONARY = re.compile(r"h|a|d|phi|dict|dictionary|sensing|steering|basis|operator")
_MEASUREMENTS = re.compile(r"y|meas|measured|measurements?|snapshots?|obs|observations?")


class Inputs(NamedTuple):
    y: np.ndarray
    H: Any  # an array, or a SciPy sparse matrix
    known: dict[str, np.ndarray]
    told: dict[str, str]
    doubts: list[str]


def read_problem(args: Namespace, sparse: bool) -> Inputs:
    second = load(args.H, args.limit, columns(args, "-h"), sparse)
    sizes = second.array.shape[-2:]
    length = sizes[bool(args.transpose_h)] if len(sizes) == 2 else None
    wanted = replace(columns(args), length=length, iq=second.array.dtype.kind == "c")
    first = load(args.Y, args.limit, wanted)
    if args.mask is None:  # or else the solver checks what was measured
        _require_finite(first, ", or give a --mask that leaves them out")
        _require_finite(second)
    y, H = first.array, second.array
    told = {"Y": first.describe(), "H": second.describe()}
    if args.transpose_h and H.ndim > 1:
        H, told["H"] = H.T if H.ndim == 2 else H.swapaxes(-1, -2), told["H"] + "; transposed"
    if args.transpose_y and y.ndim > 1:
        y, told["Y"] = y.swapaxes(-1, -2), told["Y"] + "; transposed"
    if y.ndim == 2 and H.ndim > 1 and len(y) == 1 < H.shape[-2]:
        y, told["Y"] = y.T, told["Y"] + "; its one row taken as a column"
    if cure := _misfit(y, H):
        raise ValueError(f"Y is {told['Y']}. H is {told['H']}. {cure}")
    if args.grid and math.prod(args.grid) != H.shape[-1]:
        raise ValueError(
            f"--grid has {math.prod(args.grid)} cells, and H has {H.shape[-1]} columns"
        )

    doubts = [*first.doubts, *second.doubts]
    if reason := _looks_swapped(y, H, first.name, second.name):
        doubts.append(f"Y and H may be in the wrong order, as {reason}; give Y first and H second")
    if np.isrealobj(y) and H.dtype.kind == "c" and not args.pair:
        doubts += _unpaired(y, first, args)
    known = {}
    for name in KNOWN:
        if getattr(args, name) is not None:
            loaded = _read_known(args, name, H.shape[-2])
            known[name], told[name.replace("_", " ")] = loaded.array, loaded.describe()
            doubts += loaded.doubts
    return Inputs(y, H, known, told, doubts)


def _unpaired(y: np.ndarray, loaded: Loaded, args: Namespace) -> list[str]:
    """Under a complex H, real snapshots in twos may be the parts of complex ones."""
    width = y.shape[1] if y.ndim == 2 else 1
    if width != 2 and not (loaded.from_table and width % 2 == 0 and not args.transpose_y):
        return []
    cure = f"add {advice(y, '--pair')}. If they are real snapshots, add --pair none"
    if polar_form(y):
        raise ValueError(f"H is complex, and {loaded.name} has {width} real series; {cure}")
    return [f"H is complex, and {loaded.name} is read as {width} real snapshots; {cure}"]


def _read_known(args: Namespace, name: str, M: int) -> Loaded:
    spec, suffix = getattr(args, name), "-" + name.replace("_", "-")
    if name == "covariates" and spec == "intercept":
        return Loaded(np.ones((M, 1)), "an intercept")
    loaded = load(spec, args.limit, replace(columns(args, suffix), coordinates=True))
    array, doubts = loaded.array, loaded.doubts
    if array.ndim == 2 and array.size == M and 1 in array.shape:
        array = array.reshape(M)
    dropped = next((note for note in loaded.notes if note.startswith("dropped")), None)
    if name == "covariates" and dropped and not args.columns_covariates:
        doubts += (f"{loaded.name}: {dropped}; to keep a trend, add --columns{suffix} all",)
    return replace(loaded, array=array, doubts=doubts)


def _require_finite(loaded: Loaded, or_else: str = "") -> None:
    is_sparse = hasattr(loaded.array, "nnz")
    finite = np.isfinite(loaded.array.data if is_sparse else loaded.array)
    if not finite.all():
        place = np.unravel_index(finite.argmin(), finite.shape)
        where = "" if is_sparse else f", first at [{', '.join(map(str, place))}] counted from 0"
        raise ValueError(
            f"{loaded.name}: holds NaN or infinity{where}; mend or remove those values{or_else}"
        )


def _misfit(y: np.ndarray, H: Any) -> str | None:
    if H.ndim < 2 or y.ndim < 1:
        return "Y must be a vector or a matrix, and H a matrix; give Y first and H second"
    (M, N), rows = H.shape[-2:], y.shape[0 if y.ndim == 1 else -2]
    if rows != M:
        if y.ndim > 1 and y.shape[-1] == M:
            cure = "Y looks transposed: if its rows are snapshots, add --transpose-y"
            if y.shape == (2, M) and np.isrealobj(y) and H.dtype.kind == "c":
                cure += f". If they make one complex snapshot, add {advice(y.T, '--pair')}"
            return cure
        if rows == N:
            return "H looks transposed: add --transpose-h, or give Y first and H second"
        return "Each needs one row for each measurement, and batch axes come first"
    try:
        np.broadcast_shapes(y.shape[:-2], H.shape[:-2])
    except ValueError:
        return "Their batch axes, which come first, do not broadcast"
    return None


def _looks_swapped(y: np.ndarray, H: Any, first: str, second: str) -> str | None:
    """Why the first array looks more like the dictionary than the second, if it does."""
    (M, N), L = H.shape[-2:], y.shape[-1] if y.ndim > 1 else 1
    if L == 1 or not isinstance(H, np.ndarray):
        return None
    if _called(first, _DICTIONARY) and _called(second, _MEASUREMENTS):
        return "their names suggest"
    named_right = _called(first, _MEASUREMENTS) and _called(second, _DICTIONARY)
    normalized = _has_equal_norms(y), _has_equal_norms(H)
    if L > N and normalized != (False, True) and not (named_right and N > M):
        return f"Y has {L} columns and H only {N}"
    if normalized == (True, False) and L > M and not named_right:
        return "the columns of Y all have one norm and those of H do not"
    return None


def _called(name: str, kind: re.Pattern[str]) -> bool:
    file, colon, variable = PurePath(name.replace("\\", "/")).name.partition(":")
    stem = variable if colon else PurePath(file).stem
    return any(kind.fullmatch(word) for word in re.findall(r"[a-z]+", stem.lower()))


def _has_equal_norms(matrix: np.ndarray) -> bool:
    first = matrix[(0,) * (matrix.ndim - 2)][:, :256]
    norms = np.hypot.reduce(abs(first), 0)
    return len(norms) > 2 and bool(np.ptp(norms) < 1e-3 * norms.max())

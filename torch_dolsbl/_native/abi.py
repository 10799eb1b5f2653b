"""The structures of ``src/engine/call.h``, and the signatures of ``src/kernel.cpp``."""

import ctypes
from ctypes import Structure, c_double, c_int64, c_void_p
from typing import Any

RUNNING, NOTEWORTHY, SINGULAR = 1, 2, 4
"""The bits of a call's flags."""
MOST_DETAILS = 8


def fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Matrices(Structure):
    _fields_ = fields((c_void_p, "data index"), (c_int64, "step row_step col_step conjugate"))


class Scalars(Structure):
    _fields_ = fields((c_void_p, "data"), (c_int64, "step"), (c_double, "value"))


class GivenFactor(Structure):
    _fields_ = fields(
        (c_int64, "M N tight"), (c_void_p, "planes overlaps"), (c_int64, "stride overlaps_stride")
    )


class GivenSelection(Structure):
    _fields_ = fields((c_void_p, "index planes"), (c_int64, "covariates stride"))


class GivenSpectral(Structure):
    _fields_ = fields(
        (GivenFactor, "A B"),
        (GivenSelection, "selection"),
        (c_void_p, "values scale seen peaks"),
        (c_double, "mean_share"),
        (c_int64, "room"),
    )


class Call(Structure):
    _fields_ = fields(
        (c_int64, "is_complex is_double problems M N L copies workers shares_H use_table"),
        (Matrices, "y H"),
        (c_void_p, "spectral"),
        (Scalars, "noise_var"),
        (c_int64, "each_column checks_rank"),
        (Scalars, "first_noise y_scale x_scale spare_energy"),
        (c_int64, "spare_rows max_iter"),
        (c_double, "tol"),
        (c_void_p, "settings"),
        (Matrices, "options"),
        (c_void_p, "x x_var gamma noise_out support n_iter converged status score"),
        (c_void_p * MOST_DETAILS, "details"),
    )


def declare(functions: ctypes.CDLL) -> ctypes.CDLL:
    """Give a library's functions their types."""
    signatures: dict[str, tuple[Any, list[Any]]] = {
        "call_size": (c_int64, []),
        "open": (c_void_p, [ctypes.c_char_p, ctypes.POINTER(Call), ctypes.POINTER(c_double)]),
        "run": (ctypes.c_int, [c_void_p, c_int64, c_double]),
        "finished": (c_int64, [c_void_p]),
        "iterations": (c_int64, [c_void_p]),
        "close": (None, [c_void_p]),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(functions, f"dolsbl_{name}")
        function.restype, function.argtypes = result, arguments
    if functions.dolsbl_call_size() != ctypes.sizeof(Call):
        raise OSError("its interface is not the one that this package calls")
    return functions

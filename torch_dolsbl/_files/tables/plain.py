"""A table of nothing but numbers under its titles, at the speed of ``numpy.loadtxt``.

The full reader decides from the first lines what the table is. NumPy then reads the rest in that
way. If it cannot, the full reader takes the whole file, and names the fault.
"""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..content import Columns, Table
from ..errors import Refusal
from .encoding import decode_lines

_REAL, _COMPLEX = b"0123456789+-.eE,; \t\r\n", b"ij()"
_MOST_TITLES = 100
_SAMPLED_ROWS = 2


def read_plain(
    path: Path | None, raw: bytes, columns: Columns, parse: Callable[[list[str]], tuple[Table, str]]
) -> Table | None:
    """``parse`` is the full reader, which gives a table and its separator.

    NumPy reads a file faster than bytes, so ``path`` is one that holds ``raw``, if any does.
    """
    if columns.comma == "thousands":
        return None
    starts = _first_lines(raw)
    try:
        table, separator = parse(decode_lines(raw[: starts[-1]]))
    except Refusal:
        return None
    rows, width = table.values.shape
    if table.faults or rows >= len(starts):
        return None
    body = raw[starts[-1 - rows] :]
    others = body.translate(None, _REAL)
    # Only later lines could tell "1,5" from 1.5, or 0,1,2 from the labels of pandas.
    undecided = separator == "," and b"." not in body and re.search(rb",0\d|-0,", body)
    counts = width > 1 and np.array_equal(table.values[0], np.arange(width))
    if others.translate(None, _COMPLEX) or undecided or counts:
        return None
    changed = body.replace(b"i", b"j") if others else body
    if separator == ";" and b"." not in body:
        changed = changed.replace(b",", b".")
    source = path if path and changed is body else io.TextIOWrapper(io.BytesIO(changed), "ascii")
    try:
        values = np.loadtxt(
            source,
            complex if others else float,
            comments=None,
            delimiter=None if separator == " " else separator,
            skiprows=raw.count(b"\n", 0, len(raw) - len(body)) if source is path else 0,
            ndmin=2,
            encoding="latin1",
        )
    except (ValueError, OSError):
        return None
    if not np.array_equal(values[:rows], table.values):
        return None
    written = frozenset(np.flatnonzero(values.imag.any(0)).tolist() if others else ())
    return replace(table, values=values, written_complex=table.written_complex | written)


def _first_lines(raw: bytes) -> list[int]:
    """Where each filled line starts, up to a few after the titles, and where the last ends."""
    starts, at, numeric = [], 0, 0
    for line in io.BytesIO(raw):
        if line.strip():
            starts.append(at)
            numeric = 0 if line.translate(None, _REAL + _COMPLEX) else numeric + 1
        at += len(line)
        if numeric >= _SAMPLED_ROWS or len(starts) > _MOST_TITLES:
            break
    return [*starts, at]

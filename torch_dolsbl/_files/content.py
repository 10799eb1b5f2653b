"""What a reader finds in a file, and what the user may say about how to read it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Columns:
    """How to read a table. None leaves a choice to the file's header and values."""

    keep: str | None = None  # names, numbers from 0 and ranges, between commas; or "all"
    pair: str | None = None  # "re,im", "im,re", "mag" or "db" with "deg" or "rad", or "none"
    comma: str | None = None  # where in doubt: "decimal", "separator" or "thousands"
    first_row: str | None = None  # where in doubt: "labels" or "data"
    coordinates: bool = False  # a column that rises evenly is data, as in a list of positions
    length: int | None = None  # of a series that is wanted: rows of this length may be paired
    iq: bool = False  # a stereo recording of that length holds I and Q, unless `pair` says not
    flag_suffix: str = ""  # what follows --columns and --pair in messages


@dataclass(frozen=True)
class Table:
    """Columns as they stand in a file. A column with a fault may be dropped, but not read."""

    values: np.ndarray  # NaN where a cell is not a number
    names: list[str]  # one for each column, or none
    headed: bool = False  # the names are certain to be names, which a comment's words are not
    remarks: str = ""  # all the text above the numbers
    written_complex: frozenset[int] = frozenset()
    labels: dict[int, list[str]] = field(default_factory=dict)  # columns of words or dates
    faults: dict[int, str] = field(default_factory=dict)  # in the order of the file


@dataclass(frozen=True)
class Loaded:
    """An array or a SciPy sparse matrix, and how it came out of its file."""

    array: Any
    name: str = ""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # guesses that deserve a warning
    from_table: bool = False

    def describe(self) -> str:
        shape = " x ".join(map(str, self.array.shape)) or "one"
        kind = f"{shape} {self.array.dtype}"
        if hasattr(self.array, "nnz"):
            kind += f", sparse with {self.array.nnz} entries"
        return "; ".join([f"{self.name}: {kind}", *self.notes])

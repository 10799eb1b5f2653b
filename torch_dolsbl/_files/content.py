"""What a reader finds in a file, and what the user may say about how to read it."""

from dataclasses import dataclass
from typing import Any

PAIRS = ("re,im", "im,re", "mag,deg", "mag,rad", "db,deg", "db,rad", "none")


@dataclass(frozen=True)
class Columns:
    """How to read a table. None leaves a choice to the file's header and values."""

    keep: str | None = None  # names, numbers from 0 and ranges, between commas; or "all"
    pair: str | None = None  # one of PAIRS
    comma: str | None = None  # where in doubt: "decimal", "separator" or "thousands"
    first_row: str | None = None  # where in doubt: "labels" or "data"
    coordinates: bool = False  # a column that rises evenly is data, as in a list of positions
    flag_suffix: str = ""  # what follows --columns and --pair in messages


@dataclass(frozen=True)
class Loaded:
    """An array or a SciPy sparse matrix, and how it came out of its file."""

    array: Any
    name: str = ""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # guesses that deserve a warning

    def describe(self) -> str:
        shape = " x ".join(map(str, self.array.shape)) or "one"
        kind = f"{shape} {self.array.dtype}"
        if hasattr(self.array, "nnz"):
            kind += f", sparse with {self.array.nnz} entries"
        return "; ".join([f"{self.name}: {kind}", *self.notes])

"""One real or complex number, as MATLAB, NumPy, Fortran and spreadsheets write it."""

import re

_UNSIGNED = r"(?:(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = rf"[+-]?{_UNSIGNED}"
# A capital I or J on its own is the name of a column.
_IMAGINARY = rf"(?:{_UNSIGNED}\*?[ij]|(?-i:[ij]))"
_COMPLEX = rf"(?:{_REAL} *(?:\+-|[+-]) *|[+-]?){_IMAGINARY}"
# Parentheses around anything else may mean a negative amount, or a pair.
_NUMBER = re.compile(rf"{_REAL}|{_COMPLEX}|\( *{_COMPLEX} *\)", re.IGNORECASE | re.ASCII)
_MISSING = re.compile(r"n/?a|<na>|null|none|true|false|#\S+|[-?.]", re.IGNORECASE)
_DATE = r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{2,4}(?:[T ].*)?"
_DATE_OR_TIME = re.compile(rf"{_DATE}|(?:\d+ days? )?\d+:\d\d.*")
# Not j5, nor anything with a fraction in it, such as tensor(0.5).
_NAME = re.compile(r"(?![ij]\d|.*\d\.\d)[^\W\d_][\w .#/-]*")
_TO_PYTHON = str.maketrans({",": ".", "d": "e", "i": "j", " ": None, "*": None})


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_label(cells: list[str]) -> bool:
    """Whether a column holds dates, times of day or names, rather than misspelled numbers."""
    filled = [cell for cell in cells if cell]
    named = (_DATE_OR_TIME.fullmatch(cell) or _NAME.fullmatch(cell) for cell in filled)
    return all(named) and not all(map(is_missing, filled))


def to_row(cells: list[str]) -> list[complex] | list[float]:
    """The values of cells that are numbers: floats, unless one has an imaginary part."""
    line = "\n".join(cells).lower().replace("infinity", "inf").replace("inf", "INF")
    line = line.translate(_TO_PYTHON).replace("+-", "-")
    if "j" in line:
        return [complex(cell) for cell in line.split()]
    return [float(cell) for cell in line.split()]

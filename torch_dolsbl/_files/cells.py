"""One real or complex number, as MATLAB, NumPy, Fortran and spreadsheets write it."""

import re

_UNSIGNED = r"(?:(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = rf"[+-]?{_UNSIGNED}"
# A capital I or J on its own is the name of a column.
_IMAGINARY = rf"(?:{_UNSIGNED}\*?[ij]|(?-i:[ij]))"
_COMPLEX = rf"(?:{_REAL} *(?:\+-|[+-]) *|[+-]?){_IMAGINARY}"
# Parentheses around anything else may mean a negative amount, or a pair.
_NUMBER = re.compile(rf"{_REAL}|{_COMPLEX}|\( *{_COMPLEX} *\)", re.IGNORECASE | re.ASCII)
_TO_PYTHON = str.maketrans({",": ".", "d": "e", "i": "j", " ": None, "*": None})


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def to_row(cells: list[str]) -> list[complex] | list[float]:
    """The values of cells that are numbers: floats, unless one has an imaginary part."""
    line = "\n".join(cells).lower().replace("infinity", "inf").replace("inf", "INF")
    line = line.translate(_TO_PYTHON).replace("+-", "-")
    if "j" in line:
        return [complex(cell) for cell in line.split()]
    return [float(cell) for cell in line.split()]

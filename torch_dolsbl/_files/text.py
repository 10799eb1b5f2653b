"""Tables of numbers in CSV or plain text."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .cells import is_number, to_row
from .dialect import Line, find_separator, split
from .encoding import decode_lines
from .errors import Refusal
from .header import Row, names_complex_parts, split_header
from .memory import require_memory
from .source import Source

_BYTES_PER_CHARACTER = 4
_BYTES_PER_CELL = 80
_BYTES_PER_LINE = 500
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)
# A spreadsheet's error values begin with # too, and are bad cells.
_COMMENT = re.compile(
    r'(?:^"?|\s)(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+(?:[,;\t]))|//).*|^\s*"?%.*|\s%\s.*'
)
_OTHER_FORMAT = re.compile(r"%%MatrixMarket|# type: (?:\w+ )*(?:matrix|scalar|range)$")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_text(source: Source, limit: int) -> np.ndarray:
    source.require_unnamed()
    n_bytes = _BYTES_PER_CHARACTER * source.path.stat().st_size
    require_memory(n_bytes, limit, "reading this text")
    raw = source.path.read_bytes()
    n_bytes += _BYTES_PER_LINE * max(raw.count(b"\n"), raw.count(b"\r"))
    n_bytes += _BYTES_PER_CELL * max(raw.count(mark) for mark in b",;|\t ")
    require_memory(n_bytes, limit, "reading this text")
    return parse_table(raw)


def parse_table(raw: bytes) -> np.ndarray:
    """The numbers in the bytes of a text file, as a matrix of float64 or complex128."""
    lines, declared = _content(decode_lines(raw))
    separator = declared or find_separator(lines)
    rows = [Row(line.number, cells) for line in lines if (cells := split(line.text, separator))]
    if not rows:
        raise Refusal("holds no numbers; save the table again")
    names, body = split_header(rows)
    if len(body[0].cells) == 1:
        titles = rows[: -len(body)]
        _check_missing_values(lines, after=titles[-1].number if titles else 0)
    _check_cells(body)
    _check_decimal_mark(body, separator)
    if separator == " ":
        _check_loose_imaginary_parts(body)
    table = np.array([np.array(to_row(row.cells)) for row in body])
    if names_complex_parts(names) and table.shape[1] == 2 and np.isrealobj(table):
        return table.view(np.complex128)
    return table


def _content(texts: list[str]) -> tuple[list[Line], str | None]:
    """The lines that are not blank or comments, and the separator of Excel's sep= line."""
    lines: list[Line] = []
    declared = None
    for number, text in enumerate(texts, 1):
        if _OTHER_FORMAT.match(text):
            raise Refusal(
                f"line {number}: Octave and Matrix Market text are not plain tables; "
                "save the matrix with save -v7, or as CSV"
            )
        if not lines and (declaration := _DECLARATION.fullmatch(text)):
            declared = declaration[1]
        elif text := _COMMENT.sub("", text).rstrip(" \t,;|"):
            lines.append(Line(number, text))
    return lines, declared


def _cells(rows: list[Row]) -> Iterator[tuple[int, str]]:
    return ((row.number, cell) for row in rows for cell in row.cells)


def _check_missing_values(lines: list[Line], after: int) -> None:
    """In a single column, CSV writers mark a missing value with a pair of quotes."""
    for number, text in lines:
        if number > after and text == '""':
            raise Refusal(f"line {number}: the cell is empty; write a number, or delete the line")


def _check_cells(rows: list[Row]) -> None:
    first = rows[0]
    for row in rows:
        for column, cell in enumerate(row.cells, 1):
            if not is_number(cell):
                cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                raise Refusal(
                    f"line {row.number}, column {column}: {cause}; "
                    "write a number such as -1.5 or 1+2i, or start the line with # to skip it"
                )
        if len(row.cells) != len(first.cells):
            raise Refusal(
                f"line {row.number} has {len(row.cells)} values and line {first.number} has "
                f"{len(first.cells)}; give every row the same length"
            )


def _check_decimal_mark(rows: list[Row], separator: str) -> None:
    comma = next((found for found in _cells(rows) if "," in found[1]), None)
    if comma is None:
        return
    if point := next((found for found in _cells(rows) if "." in found[1]), None):
        raise Refusal(
            f"line {comma[0]} has a comma in {comma[1]!r} and line {point[0]} a point in "
            f"{point[1]!r}; use one decimal mark and no thousands separators"
        )
    if separator != ";" and all(_THOUSANDS.fullmatch(c) for _, c in _cells(rows) if "," in c):
        raise Refusal(
            f"line {comma[0]}: the comma in {comma[1]!r} may mark decimals or thousands; "
            "use decimal points and no thousands separators"
        )


def _check_loose_imaginary_parts(rows: list[Row]) -> None:
    for row in rows:
        for left, right in pairwise(row.cells):
            signed = right[0] in "+-" and right[-1] in "ijIJ"
            if signed and left[-1] not in "ijIJ)" and is_number(left + right):
                raise Refusal(
                    f"line {row.number}: '{left} {right}' may be one complex number or two "
                    "numbers; remove the space, or separate the values with commas"
                )

"""From rows of cells, of a text or a sheet, to numbers."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..content import Columns, Table
from ..errors import Refusal
from .cells import is_label, is_number, to_row
from .header import Row, find_names, split_header

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")


def make_table(rows: list[Row], comments: list[Row], separator: str, columns: Columns) -> Table:
    """`comments` have one cell each. A row with only an empty cell is a missing value."""
    if columns.comma == "thousands":
        rows = [Row(row.number, list(map(_ungrouped, row.cells))) for row in rows]
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise Refusal("holds no numbers; save the table again")
    titles, body = split_header(filled, columns.first_row)
    width = _width(body, titles)
    for number, cells in rows:
        if width == 1 and not any(cells) and number > (titles[-1].number if titles else 0):
            raise Refusal(f"line {number}: the cell is empty; write a number, or delete the line")

    comments = [comment for comment in comments if comment.number <= body[0].number]
    names, headed = find_names(titles, comments, width, separator)
    width = max(width, len(names))
    body = [Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in body]
    labels, faults = _take_out_words(body)
    _check_decimal_mark(body, settled=separator == ";" or columns.comma == "decimal")
    if separator == " ":
        _check_loose_imaginary_parts(body)
    values = np.array([np.array(to_row(row.cells)) for row in body])
    written: frozenset[int] = frozenset()
    if np.iscomplexobj(values):
        ends = (any(row.cells[at][-1] in "ijIJ)" for row in body) for at in range(width))
        written = frozenset(at for at, is_complex in enumerate(ends) if is_complex)
    remarks = "\n".join(" ".join(row.cells) for row in titles + comments)
    return Table(values, names, headed, remarks, written, labels, faults)


def _ungrouped(cell: str) -> str:
    return cell.replace(",", "") if _GROUPED.fullmatch(cell) else cell


def _width(body: list[Row], titles: list[Row]) -> int:
    """The number of columns. Under a header, rows may leave out remarks at their end."""
    first, longest = body[0], max(len(row.cells) for row in body)
    if titles and len(titles[-1].cells) == longest:
        return longest
    for row in body:
        if len(row.cells) != len(first.cells):
            for suspect in first, row:
                for at, cell in enumerate(suspect.cells):
                    if not is_number(cell) and not is_label(body[-1].cells[at:][:1] or [""]):
                        raise Refusal(_fault(suspect.number, at, cell))
            raise Refusal(
                f"line {row.number} has {len(row.cells)} values and line {first.number} has "
                f"{len(first.cells)}; give every row the same length"
            )
    return longest


def _take_out_words(body: list[Row]) -> tuple[dict[int, list[str]], dict[int, str]]:
    """Put NaN for what is no number. Give the columns of labels, and each column's first fault."""
    faults: dict[int, str] = {}
    words: dict[int, list[str]] = {}
    for number, cells in body:
        for at, cell in enumerate(cells):
            if not is_number(cell):
                if at not in faults:
                    faults[at], words[at] = _fault(number, at, cell), []
                words[at].append(cell)
                cells[at] = "nan"
    whole = {at: cells for at, cells in words.items() if len(cells) == len(body)}
    return {at: cells for at, cells in whole.items() if is_label(cells) or not any(cells)}, faults


def _fault(line: int, at: int, cell: str) -> str:
    cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
    cure = "write a number such as -1.5 or 1+2i, or start the line with # to skip it"
    if _GROUPED.fullmatch(cell):
        cure = "add --comma thousands"
    elif cell.startswith("="):
        cure = "open the sheet and save it, so that it holds the results of its formulas"
    return f"line {line}, column {at + 1}: {cause}; {cure}"


def _cells(rows: list[Row]) -> Iterator[tuple[int, str]]:
    return ((row.number, cell) for row in rows for cell in row.cells)


def _check_decimal_mark(rows: list[Row], settled: bool) -> None:
    comma = next((found for found in _cells(rows) if "," in found[1]), None)
    if comma is None:
        return
    grouped = all(_THOUSANDS.fullmatch(cell) for _, cell in _cells(rows) if "," in cell)
    if point := next((found for found in _cells(rows) if "." in found[1]), None):
        cure = "add --comma thousands if that is what it marks, or " if grouped else ""
        raise Refusal(
            f"line {comma[0]} has a comma in {comma[1]!r} and line {point[0]} a point in "
            f"{point[1]!r}; {cure}use one decimal mark and no thousands separators"
        )
    if grouped and not settled:
        raise Refusal(
            f"line {comma[0]}: the comma in {comma[1]!r} may mark decimals or thousands; "
            "add --comma decimal or --comma thousands"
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

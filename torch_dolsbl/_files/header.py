"""Tell a table's numbers from the titles above them and the index beside them."""

import re
from typing import NamedTuple

from .cells import is_number
from .errors import Refusal

_MISSING = re.compile(r"n/?a|<na>|null|none|true|false|#\S+|[-?.]", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\W*\d")
_WORD = re.compile(r"[^\W\d_]{2}")
_INDEX_NAMES = ("index", "idx", "unnamed: 0")
_PART_NAMES = (["re", "im"], ["real", "imag"], ["real", "imaginary"], ["i", "q"])


class Row(NamedTuple):
    number: int
    cells: list[str]


def split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The cells of the line above the numbers, and the rows of numbers without an index."""
    rows = _without_margin(rows)
    width = len(rows[-1].cells)
    start = 0
    while _is_title(rows[start].cells, width) and not _heads_index(rows[start:]):
        start += 1
        if start == len(rows):
            raise Refusal("holds no rows of numbers; save the table as CSV, one row to a line")
    if _heads_index(rows[start:]):
        body = [Row(row.number, row.cells[1:] or [""]) for row in rows[start + 1 :]]
        return rows[start].cells[1:], body
    if start and _is_annotated_row(rows[:start], width):
        start -= 1  # Left in the table, where its word is reported as a bad cell.
    names = rows[start - 1].cells if start else []
    if width > 1:
        _refuse_doubtful_labels(names, rows[start:])
    return names, rows[start:]


def names_complex_parts(names: list[str]) -> bool:
    return [name.lower() for name in names] in _PART_NAMES


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns to the left of the numbers."""
    numeric = (row.cells for row in rows if any(map(is_number, row.cells)))
    margin = min((next(at for at, c in enumerate(cells) if c) for cells in numeric), default=0)
    return [row if any(row.cells[:margin]) else Row(row.number, row.cells[margin:]) for row in rows]


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a line is text. A row of numbers with a mistake in it must not pass for one."""
    filled = [cell for cell in cells if cell]
    if filled == ["i", "j"]:
        return True
    if all(is_number(c) or _MISSING.fullmatch(c) or _STARTS_AS_NUMBER.match(c) for c in filled):
        return len(filled) == 1 < width and _WORD.search(filled[0]) is not None
    numbers = sum(is_number(cell) and cell not in ("i", "j") for cell in filled)
    has_word = any(_WORD.search(cell) for cell in filled)
    return numbers == 0 or (has_word and len(cells) != width and 2 * numbers <= len(filled))


def _is_annotated_row(titles: list[Row], width: int) -> bool:
    """Whether the last title may be a full row with a remark, like 'about 0.5' or '3 volts'."""
    cells = titles[-1].cells
    numbers = [cell for cell in cells if is_number(cell) and cell not in ("i", "j")]
    below_header = any(len(title.cells) == width for title in titles[-2:-1])
    return len(numbers) == width and (
        below_header or cells[0] in numbers or not all(map(str.isdigit, numbers))
    )


def _heads_index(rows: list[Row]) -> bool:
    """Whether the first row is the header of a table with row labels, as from pandas or R."""
    (corner, *names), below = rows[0].cells, rows[1:]
    if corner and corner.lower() not in _INDEX_NAMES:
        return False
    if not (names and all(names) and below and len(below[0].cells) == len(names) + 1):
        return False
    if any(map(is_number, names)) and not _counts(names, 0):
        return False
    labels = [row.cells[0] for row in below]
    return all(labels) and all(label.isdigit() or not is_number(label) for label in labels)


def _refuse_doubtful_labels(names: list[str], body: list[Row]) -> None:
    first, *rest = body
    column = [row.cells[0] for row in body]
    headed = bool(names) and len(first.cells) - len(names) in (0, 1)
    counts_rows = len(body) > 2 and (_counts(column, 0) or _counts(column, 1))
    if headed and (counts_rows or not names[0]):
        raise Refusal(
            f"line {first.number}: the first column may be an index; "
            "delete the column if so, or the header if it is data"
        )
    whole = (cell.lstrip("-").isdigit() for row in rest for cell in row.cells)
    if len(names) != len(first.cells) and _counts(first.cells, 0) and not all(whole):
        raise Refusal(
            f"line {first.number}: 0, 1, ... may be the column labels of pandas; "
            "start the line with # if so, or write its 0 as +0 if it is data"
        )


def _counts(cells: list[str], start: int) -> bool:
    return all(cell == str(count) for count, cell in enumerate(cells, start))

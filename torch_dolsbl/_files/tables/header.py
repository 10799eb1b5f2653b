"""Tell a table's numbers from the titles above them, and find the names of its columns."""

import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

from ..errors import Refusal
from ..layout.names import axis, find_pairs
from .cells import is_missing, is_number

_STARTS_AS_NUMBER = re.compile(r"\W*\d")
_WORD = re.compile(r"[^\W\d_]{2}")
# Between spaces, a unit in brackets and the word "part" belong to the name before them.
_SPACED_NAME = re.compile(r'"[^"]*"|\S+(?: (?:[(\[][^)\]]*[)\]]|part\b|/ \S+))*', re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"col(?:umn)?\.? *\d+ *[:=-]? *(.*)", re.IGNORECASE)
_VALUE = re.compile(r"^[-+\d.,:/ ]*\d[-+\d.,:/ ]*$|\d:\d\d|(?<!Unnamed)[:=] *[-+]?\d")
_NEAREST = 8


class Row(NamedTuple):
    number: int
    cells: list[str]


def split_header(rows: list[Row], first_row: str | None) -> tuple[list[Row], list[Row]]:
    """The titles, of which the last may be a header, and the rows of numbers."""
    rows = _without_margin(rows)
    width = len(rows[-1].cells)
    start = 0
    while _is_heading(rows, start, width) and not _heads_index(rows, start):
        start += 1
        if start == len(rows):
            raise Refusal("holds no rows of numbers; save the table as CSV, one row to a line")
    if _heads_index(rows, start):
        start += 1
        while start < len(rows) - 1 and _is_heading(rows, start, width):
            start += 1
    elif start and _is_annotated_row(rows[:start], width):
        start -= 1  # Left in the table, where its word is reported as a bad cell.
    elif _may_be_labels(rows, start, first_row):
        if first_row is None:
            raise Refusal(
                f"line {rows[start].number}: 0, 1, ... may be the column labels of pandas; "
                "add --first-row labels if so, or --first-row data"
            )
        start += first_row == "labels"
    return rows[:start], rows[start:]


def find_names(
    titles: list[Row], comments: list[Row], width: int, separator: str
) -> tuple[list[str], bool]:
    """The names that say the most, and whether they are a header rather than words in a line.

    There are more than `width` where the header goes on above empty columns.
    """
    candidates = [(names, True) for names in _headers(titles, width)]
    lines = [Row(row.number, [" ".join(row.cells)]) for row in titles[-_NEAREST:]] + comments
    texts = [row.cells[0] for row in sorted(lines)]
    numbered = [found[1] for text in texts if (found := _NUMBERED_NAME.fullmatch(text))]
    split = (names for text in texts[::-1][: 2 * _NEAREST] for names in _split_names(text))
    words = [names for names in (numbered, *split) if len(names) == width]
    last = titles[-1].cells if titles and separator != " " else []
    if len(last) > width and (width > 1 or find_pairs(last) or axis(last[0]) == "sure"):
        words.append(last)
    lists = (re.split(r" *[,;\t] *", text.strip(",;\t")) for text in texts[-1:])
    words += [names for names in lists if len(names) > width and find_pairs(names)]
    candidates += [(names, False) for names in words if not any(map(_is_value, names))]

    def merit(candidate: tuple[list[str], bool]) -> tuple[int, bool, int]:
        names, headed = candidate
        return len(find_pairs(names)), headed, _count_axes(names)

    return max(candidates, key=merit, default=([], False))


def _count_axes(names: list[str]) -> int:
    return sum(not name or axis(name) == "sure" for name in names)


def _is_value(cell: str) -> bool:
    """Whether a cell belongs to a line of settings, like 'Date,2024-03-01' or 'gain: 2'."""
    return _VALUE.search(cell) is not None


def _headers(titles: list[Row], width: int) -> Iterator[list[str]]:
    """The last title. Those above it count if they name pairs, or it gives their units."""
    rows = [row.cells for row in titles[-3:] if "".join(row.cells).strip("-:=")]
    if not rows:
        return
    *above, last = rows
    if above and max(len(above[-1]), len(last)) == width and min(len(above[-1]), len(last)) > 1:
        merged = (above[-1] + [""] * width)[:width]
        for at in range(1, width):
            merged[at] = merged[at] or merged[at - 1]
        joined = [f"{a} {b}".strip() for a, b in zip_longest(merged, last, fillvalue="")]
        if find_pairs(joined) or _count_axes(joined):
            yield joined
    is_setting = width == 2 and _is_value(last[-1]) and not is_number(last[-1])
    if len(last) == width and not is_setting:
        yield last
    yield from (cells for cells in above[::-1] if len(cells) == width and find_pairs(cells))
    if len(last) == width - 1 > 1 and not any(map(_is_value, last)):
        yield ["row", *last]  # R gives its row names no header cell.


def _split_names(text: str) -> Iterator[list[str]]:
    texts = text, text.partition(": ")[2], *re.findall(r"[:=]([^:=]*)$|$", text)[:1]
    for listed in dict.fromkeys([*texts, *re.findall(r"[(\[](.*,.*)[)\]]\W*$", text)]):
        listed = listed.strip().strip(",;")
        for separator in ",", ";", r"\t+", r"\|", "/", r"\s{2,}":
            yield [name.strip(" \t\"'") for name in re.split(separator, listed)]
        yield [name.strip('"') for name in _SPACED_NAME.findall(listed)]


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns to the left of the numbers."""
    numeric = (row.cells for row in rows if any(map(is_number, row.cells)))
    margin = min((next(at for at, c in enumerate(cells) if c) for cells in numeric), default=0)
    return [row if any(row.cells[:margin]) else Row(row.number, row.cells[margin:]) for row in rows]


def _is_heading(rows: list[Row], at: int, width: int) -> bool:
    """Whether a line is text, or the dashes that stand under a header as a rule or for units."""
    cells = rows[at].cells
    dashes = at > 0 and len(cells) > 1 and not "".join(cells).strip("-:=")
    return dashes or _is_title(cells, width)


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a line is text. A row of numbers with a mistake in it must not pass for one."""
    filled = [cell for cell in cells if cell]
    if filled == ["i", "j"]:
        return True
    if all(is_number(c) or is_missing(c) or _STARTS_AS_NUMBER.match(c) for c in filled):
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


def _heads_index(rows: list[Row], start: int) -> bool:
    """Whether a row is the header of a table with row labels, even if its names are numbers."""
    (corner, *names), below = rows[start].cells, rows[start + 1 : start + 2]
    if corner and axis(corner) != "sure":
        return False
    if not (names and all(names) and below and len(below[0].cells) == len(names) + 1):
        return False
    if not any(map(is_number, names)):
        return not _is_title(below[0].cells, len(names) + 1)
    return bool(below[0].cells[0]) and (bool(corner) or _counts(names))


def _may_be_labels(rows: list[Row], start: int, first_row: str | None) -> bool:
    first, rest = rows[start].cells, rows[start + 1 :]
    if not rest or not _counts(first) or (start and len(rows[start - 1].cells) == len(first)):
        return False
    whole = all(cell.lstrip("-").isdigit() for row in rest for cell in row.cells)
    return first_row is not None or (len(first) > 1 and not whole)


def _counts(cells: list[str]) -> bool:
    return all(cell == str(count) for count, cell in enumerate(cells))

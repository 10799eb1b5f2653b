"""Excel workbooks. Each sheet is a variable."""

import zipfile
from functools import partial
from typing import Any

from ..content import Columns
from ..location import Location
from ..memory import require_memory
from ..variables import Found, Members, Variable, read_variable
from .cells import is_number
from .encoding import plain
from .header import Row
from .table import make_table

_BYTES_PER_XML_BYTE = 8
_BYTES_PER_CELL = 80


def read_xlsx(location: Location, limit: int, columns: Columns) -> Found:
    from openpyxl import load_workbook

    with zipfile.ZipFile(location.path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    require_memory(_BYTES_PER_XML_BYTE * unpacked, limit, "reading this workbook")
    with location.path.open("rb") as file:  # By its path, openpyxl would go by the suffix.
        books = [
            load_workbook(file, read_only=True, data_only=results, keep_links=False)
            for results in (False, True)
        ]
        sheets = list(zip(books[0].worksheets, books[1].worksheets, strict=True))
        named = [pair for pair in sheets if pair[0].title == location.variable]
        return read_variable(location, _sheets(named or sheets, limit, columns))


def _sheets(sheets: list[tuple[Any, Any]], limit: int, columns: Columns) -> Members:
    for written, computed in sheets:
        cells = _cells(written, limit)
        if any(cell.startswith("=") for row in cells for cell in row):
            # A formula that was never computed stays as it is, and is reported as a bad cell.
            cells = [
                [result or cell for cell, result in zip(row, results, strict=False)]
                for row, results in zip(cells, _cells(computed, limit), strict=False)
            ]
        rows, comments = [], []
        for number, row in enumerate(cells, 1):
            while row and not row[-1]:
                row.pop()
            if row and row[0].startswith(("# ", "% ", "// ")):
                comments.append(Row(number, ["\t".join(row).lstrip("#%/ ")]))
            elif row:
                rows.append(Row(number, row))
        if counts := [count for row in rows if (count := sum(map(is_number, row.cells)))]:
            read = partial(make_table, rows, comments, "\t", columns)
            yield written.title, Variable((len(counts), max(counts)), read)


def _cells(sheet: Any, limit: int) -> list[list[str]]:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows, count = [], 0
    for row in sheet.iter_rows(values_only=True):
        count += len(row) + 1
        require_memory(_BYTES_PER_CELL * count, limit, "reading this sheet")
        rows.append(["" if value is None else plain(str(value)).strip(" \t\n'") for value in row])
    return rows

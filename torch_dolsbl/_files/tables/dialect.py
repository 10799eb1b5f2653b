"""How the lines of a table split into cells, and what a comma means."""

import csv
import re
from typing import NamedTuple

from ..errors import Refusal
from .cells import is_number

_QUOTED = re.compile(r'"[^"]*"')
_ONLY_NUMBERS = re.compile(r"""[-+\d.,;|\s"'()*edij]*""")
# Spaces on both sides of a sign, quotes and parentheses keep a cell together.
_SPACED_CELL = re.compile(r"""(?:"[^"]*"|\([^()]*\)|(?<![ \t])[ \t]+[+-][ \t]+|[^ \t])+""")
_ONLY_AS_FRACTION = re.compile(r",0\d|(?<![\d,])-0,")
_NOT_THOUSANDS = re.compile(r",(?!\d{3}(?!\d))|\.\d*,")
_TWO_NAMES = re.compile(r"[^,]*,[^\s,\d][^,]*")


class Line(NamedTuple):
    number: int
    text: str


def split(text: str, separator: str) -> list[str]:
    """The cells of a line without quotes and padding, and without empty ones at its end."""
    if separator == " ":
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(text)]
    else:
        try:
            cells = next(
                csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            cells = [re.sub(r'^ *"(.*)" *$', r"\1", cell) for cell in text.split(separator)]
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_separator(lines: list[Line], comma: str | None) -> str:
    """The separator of the lines that hold numbers; a space stands for any run of blanks."""
    numeric = [line for line in lines if _looks_numeric(line.text)] or lines[-1:]
    bare = [_QUOTED.sub("0", line.text).strip() for line in numeric + lines[-1:]]
    for separator in ";|":
        if any(separator in text for text in bare):
            return separator
    if any(re.search(r"[^,\s] *\t\s*[^,\s]", text) for text in bare):
        return "\t"
    if any("," in text for text in bare):
        return "," if _commas_separate(numeric, lines, comma) else " "
    return " "


def _looks_numeric(text: str) -> bool:
    text = text.lower().replace("inf", "0").replace("nan", "0")
    return bool(_ONLY_NUMBERS.fullmatch(text) and re.search(r"\d", text))


def _commas_separate(numeric: list[Line], lines: list[Line], comma: str | None) -> bool:
    """Tell commas between cells from decimal commas, where there is no other separator."""

    def fits(separator: str) -> bool:
        return all(is_number(cell) for line in numeric for cell in split(line.text, separator))

    if comma == "thousands" and not any(_NOT_THOUSANDS.search(line.text) for line in numeric):
        return False
    if not fits(" ") or any("." in line.text for line in numeric):
        return True
    if not fits(",") or any(_ONLY_AS_FRACTION.search(line.text) for line in numeric):
        return False
    above = [line.text for line in lines if line.number < numeric[0].number]
    if above and _TWO_NAMES.fullmatch(above[-1]):
        return True
    line = next((line for line in numeric if "," in line.text), None)
    if line is None or comma == "separator":
        return True
    if comma:
        return False
    raise Refusal(
        f"line {line.number}: in {line.text[:40]!r} a comma may be a decimal comma or a separator; "
        "add --comma decimal or --comma separator"
    )

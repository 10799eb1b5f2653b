"""Network parameters in Touchstone 1.x and 2.x, by the IBIS Open Forum's specification."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..content import Loaded
from ..errors import Refusal
from ..layout.polar import to_complex
from ..location import Location
from ..variables import Found, Variable, read_variable
from .dialect import Line

_SUFFIX = re.compile(r"\.(?:[syzhg]([1-9]\d{0,3})p|ts)", re.IGNORECASE)
_FORMS = {"RI": "re,im", "MA": "mag,deg", "DB": "db,deg"}
_FREQUENCY = re.compile(r"[KMGT]?HZ")
_KEYWORD = re.compile(r"\[([^\]]*)\]\s*(.*)")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?|-INF", re.ASCII)
_NOISE_WIDTH = 5
_NOT_NETWORK_DATA = "BEGIN INFORMATION", "NOISE DATA", "END"
_IMPEDANCE = re.compile(r"[-+\d.EJI(),]*\d[-+\d.EJI(),]*")
# Version 1 holds entry (i, j) over (RᵢRⱼ)^½, with each port's resistance to this power.
_NORMALIZED: dict[str, Any] = {
    "S": 0,
    "Z": 1,
    "Y": -1,
    "H": [1, -1],
    "G": [-1, 1],
}


class _Options(NamedTuple):
    """The option line, with its defaults."""

    parameter: str = "S"
    form: str = "MA"
    resistances: tuple[str, ...] = ("50",)
    """One, or one for each port, as they are written."""


def _content(texts: list[str]) -> Iterator[Line]:
    for number, text in enumerate(texts, 1):
        if text := text.partition("!")[0].strip().upper():
            yield Line(number, text)


def is_touchstone(location: Location, texts: list[str]) -> bool:
    """By the suffix, or by an option line that comes before anything else."""
    if _SUFFIX.fullmatch(location.path.suffix):
        return True
    first = next(_content(texts), Line(0, "")).text
    words = first[1:].split() if first.startswith("#") else []
    units = any(map(_FREQUENCY.fullmatch, words)) and _FORMS.keys() & words and "R" in words
    return bool(units) or first.startswith("[VERSION]")


def read_touchstone(location: Location, texts: list[str], *, ends_line: bool) -> Found:
    """A parameter such as S21, with an entry for each frequency.

    ``ends_line`` says that the file ends in a newline, so that its last number is whole.
    """
    options, keywords, lines = _sections(texts)
    suffix = _SUFFIX.fullmatch(location.path.suffix)
    if "VERSION" in keywords:
        ports = _count(keywords, "NUMBER OF PORTS")
        lines = lines if "NETWORK DATA" in keywords else _without_noise(lines)
    else:
        lines = _without_noise(lines)
        ports = _ports(lines, int(suffix[1]) if suffix and suffix[1] else None)
    places = _places(ports, keywords, sum(len(cells) for _, cells in lines))
    values = _records(lines, 1 + 2 * len(places))
    if "VERSION" in keywords and len(values) != (told := _count(keywords, "NUMBER OF FREQUENCIES")):
        raise Refusal(f"has {len(values)} frequencies and says {told}; it is cut off or was edited")

    scale = np.ones((ports, ports)) if "VERSION" in keywords else _scale(options, ports)
    doubts = ["is mixed-mode, so its ports are numbered in that order"] * (
        "MIXED-MODE ORDER" in keywords
    )
    if not ends_line and _ends_early(texts, lines):
        doubts.append("its last number is shorter than the others, so the file may be cut off")
    note = f"Touchstone {options.form}, frequencies {values[0, 0]:g} to {values[-1, 0]:g}"

    def variable(at: int, factor: float) -> Variable:
        pair = values[:, 1 + 2 * at], values[:, 2 + 2 * at], _FORMS[options.form]
        return Variable(
            (len(values),), lambda: Loaded(factor * to_complex(*pair), "", (note,), tuple(doubts))
        )

    # A triangle stands for a symmetric matrix.
    both = {place[::-1]: at for at, place in enumerate(places)}
    both |= {place: at for at, place in enumerate(places)}
    members = [
        (f"{options.parameter}{i + 1}{'_' * (ports > 9)}{j + 1}", variable(at, scale[i, j]))
        for (i, j), at in both.items()
    ]
    return read_variable(
        Location(location.path, location.variable and location.variable.upper()), members
    )


def _sections(texts: list[str]) -> tuple[_Options, dict[str, str], list[tuple[int, list[str]]]]:
    """The first option line, the keywords of version 2, and the lines of network data."""
    options, keywords, lines, section = None, {}, [], "NETWORK DATA"
    content = [*_content(texts)]
    marked = any(re.match(r"\[NETWORK[ _]+DATA\]", text) for _, text in content)
    for number, text in content:
        if text.startswith("#"):
            options = options or _options(Line(number, text))
        elif keyword := _KEYWORD.fullmatch(text):
            section = " ".join(keyword[1].replace("_", " ").split())
            keywords[section] = keyword[2]
        elif options is None:
            raise Refusal(
                f"line {number} comes before any option line such as '# GHz S MA R 50', so this "
                "is not Touchstone; name it .txt if it is a plain table"
            )
        elif section == "REFERENCE" and len(keywords[section].split()) < _count(
            keywords, "NUMBER OF PORTS"
        ):
            keywords[section] += f" {text}"
        elif section == "NETWORK DATA" or not (marked or section in _NOT_NETWORK_DATA):
            lines.append((number, text.split()))
    if options is None or not lines:
        raise Refusal("holds no network data; it is cut off, or is not Touchstone")
    for number, cells in lines:
        if (bad := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)) is not None:
            raise Refusal(
                f"line {number}: {bad[:40]!r} is not a number; Touchstone has decimal points, "
                "and spaces between its numbers"
            )
    return options, keywords, lines


def _options(line: Line) -> _Options:
    options, after_R = _Options(), False
    # A complex reference, such as (50 + 50j), may hold spaces.
    for word in re.findall(r"\([^)]*\)|\S+", line.text[1:]):
        if after_R and _IMPEDANCE.fullmatch(word.replace(" ", "")):
            options = options._replace(resistances=(*options.resistances, word))
            continue
        if after_R := word == "R":
            options = options._replace(resistances=())
        elif word in _NORMALIZED:
            options = options._replace(parameter=word)
        elif word in _FORMS:
            options = options._replace(form=word)
        elif not (_FREQUENCY.fullmatch(word) or _NUMBER.fullmatch(word)):
            raise Refusal(
                f"line {line.number}: {word[:40]!r} does not belong in Touchstone's option line, "
                "which is like '# GHz S MA R 50'"
            )
    return options


def _scale(options: _Options, ports: int) -> np.ndarray:
    """What takes version 1's normalized parameters back to their units."""
    powers, given = np.array(_NORMALIZED[options.parameter], float), options.resistances
    if powers.ndim and ports != 2:
        raise Refusal(f"has {options.parameter} parameters, which only a two-port can have")
    if not powers.any():
        return np.ones((ports, ports))
    positive = all(_NUMBER.fullmatch(a) and 0 < float(a) < math.inf for a in given)
    if not positive or len(given) not in (1, ports):
        raise Refusal(
            f"its option line has 'R {' '.join(given)[:40]}', and {options.parameter} parameters "
            f"need one positive resistance, or one for each of the {ports} ports"
        )
    each = np.broadcast_to(np.array(given, float) ** (powers / 2), ports)
    return np.outer(each, each)


def _count(keywords: dict[str, str], name: str) -> int:
    if not re.fullmatch(r"[1-9]\d{0,8}", keywords.get(name, ""), re.ASCII):
        raise Refusal(f"lacks a whole number after [{name.title()}], which Touchstone 2 requires")
    return int(keywords[name])


def _without_noise(lines: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """In version 1, a two-port's noise data begin where the frequency no longer rises."""
    at = next((at for at, (_, cells) in enumerate(lines) if len(cells) != 9), 0)
    noise = at and all(len(cells) == _NOISE_WIDTH for _, cells in lines[at:])
    return lines[:at] if noise and float(lines[at][1][0]) <= float(lines[at - 1][1][0]) else lines


def _ports(lines: list[tuple[int, list[str]]], named: int | None) -> int:
    """In version 1, only the line that begins with a frequency has an odd count of numbers."""
    end = next((at for at in range(1, len(lines)) if len(lines[at][1]) % 2), len(lines))
    count = sum(len(cells) for _, cells in lines[:end])
    ports = math.isqrt(count // 2)
    if count == 1 + 2 * ports * ports and ports and named not in (None, ports) and end < len(lines):
        raise Refusal(
            f"is named for {named} ports, but has the data of {ports}; name it .s{ports}p"
        )
    return named or max(ports, 1)


def _places(ports: int, keywords: dict[str, str], numbers: int) -> list[tuple[int, int]]:
    """The row and the column of each pair of numbers."""
    if ports * ports > numbers:
        raise Refusal(f"is cut off: {numbers} numbers are too few for {ports} ports")
    places = [(i, j) for i in range(ports) for j in range(ports)]
    matrix = keywords.get("MATRIX FORMAT", "FULL")
    order = keywords.get("TWO-PORT DATA ORDER", "" if "VERSION" in keywords else "21_12")
    if matrix in ("LOWER", "UPPER"):
        return [(i, j) for i, j in places if (i >= j if matrix == "LOWER" else i <= j)]
    if matrix != "FULL":
        raise Refusal(f"its [Matrix Format] is {matrix[:40]!r}, and not Full, Lower or Upper")
    if ports == 2 and order not in ("12_21", "21_12"):
        raise Refusal("lacks 12_21 or 21_12 after [Two-Port Data Order], so S21 may be S12")
    return [(j, i) for i, j in places] if ports == 2 and order == "21_12" else places


def _records(lines: list[tuple[int, list[str]]], width: int) -> np.ndarray:
    """A row for each frequency, which begins a line."""
    held, start = 0, lines[0][0]
    for number, cells in lines:
        start, held = start if held else number, held + len(cells)
        if held > width:
            break
        held %= width
    if held:
        raise Refusal(
            f"line {start}: this frequency does not have {width} numbers; the file is cut off, "
            "or was edited"
        )
    return np.array([cell for _, cells in lines for cell in cells], float).reshape(-1, width)


def _ends_early(texts: list[str], lines: list[tuple[int, list[str]]]) -> bool:
    """Whether all lines end in equally many decimals, but for the file's very last."""
    *others, last = (len(cells[-1].partition(".")[2]) for _, cells in lines)
    return lines[-1][0] == len(texts) and len(others) > 3 and last < min(others) == max(others)

"""The text format that Octave's `save` writes by default. No library reads it."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import Refusal
from ..location import Location
from ..memory import require_array, require_sparse
from ..variables import Found, Members, Variable, read_variable

_KEYWORD = re.compile(r"[#%] (\w+): *(.*)")
_NUMERIC = re.compile(
    r"(?:(?:sparse|float|complex|diagonal|bool|u?int\d+) )*(?:matrix|scalar|bool)"
    r"|(?:double_)?range"
)


class _Section(NamedTuple):
    """One variable: its keywords, and the lines up to the next name."""

    keys: dict[str, str]
    lines: list[str]

    @property
    def kind(self) -> str:
        return self.keys.get("type", "").removeprefix("global ")

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, self.lines[0].split()))
        if "rows" in self.keys:
            return int(self.keys["rows"]), int(self.keys["columns"])
        if self.kind.endswith("range"):
            base, last, step = map(float, self.lines[0].split()[:3])
            return 1, max(0, math.floor((last - base) / step * (1 + 1e-14)) + 1)
        return 1, 1


def is_octave(lines: list[str]) -> bool:
    head = "\n".join(line.strip() for line in lines[:50] if line.strip())
    return bool(re.match(r"(?:[#%].*\n)*[#%] name: \w+\n[#%] type: ", head)) and any(
        _NUMERIC.fullmatch(section.kind) or section.kind.endswith(("struct", "cell", "string"))
        for section in _sections(lines[:50])
    )


def read_octave(location: Location, lines: list[str], limit: int) -> Found:
    sections = _sections(lines)
    members = [
        m for section in sections for m in _member(section.keys["name"], section, sections, limit)
    ]
    return read_variable(location, members)


def _sections(lines: list[str]) -> Iterator[_Section]:
    sections = [_Section({}, [])]
    for line in map(str.strip, lines):
        if keyword := _KEYWORD.fullmatch(line):
            if keyword[1] == "name":
                sections.append(_Section({}, []))
            sections[-1].keys.setdefault(keyword[1], keyword[2])
        elif line and line[0] not in "#%":
            sections[-1].lines.append(line)
    return iter(sections[1:])


def _member(name: str, section: _Section, rest: Iterator[_Section], limit: int) -> Members:
    """`section` as a variable. A struct or a cell takes its members from `rest`."""
    if _NUMERIC.fullmatch(section.kind):
        return [(name, Variable(section.shape, partial(_values, section, limit)))]
    members: list[Any] = []
    if section.kind == "cell":
        for at in range(1, math.prod(section.shape) + 1):
            members += _member(f"{{{at}}}", next(rest), rest, limit)
    elif section.kind in ("scalar struct", "struct", "class", "function handle"):
        for _ in range(int(section.keys.get("length", 0))):
            field = next(rest)
            if section.kind != "struct":
                members += _member(f".{field.keys['name']}", field, rest, limit)
                continue
            count = math.prod(field.shape)  # In an array of structs, each field is a cell.
            for at in range(1, count + 1):
                part = f"({at})" * (count > 1) + f".{field.keys['name']}"
                members += _member(part, next(rest), rest, limit)
    return [(name, members.copy)]


def _values(section: _Section, limit: int) -> Any:
    words, shape = section.kind.split(), section.shape
    dtype = np.dtype(np.float32 if "float" in words else np.float64)
    text = " ".join(section.lines["ndims" in section.keys :])
    numbers = np.array(re.sub(r"\bNA\b", "nan", re.sub("[(,)]", " ", text)).split(), np.float64)
    parts = 1 + ("complex" in words)

    def rows(count: int, width: int) -> np.ndarray:
        if numbers.size != count * width:
            raise Refusal(
                f"{section.keys['name']} has {numbers.size} numbers and its header promises "
                f"{count * width}; save it again"
            )
        return numbers.reshape(count, width)

    def joined(table: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(table, dtype)
        return (values.view(np.result_type(dtype, np.complex64)) if parts > 1 else values)[:, 0]

    if "sparse" in words or "diagonal" in words:
        from scipy.sparse import coo_matrix

        require_sparse(shape, 0, limit)
        if "diagonal" in words:
            return coo_matrix((joined(rows(min(shape), parts)), [range(min(shape))] * 2), shape)
        table = rows(int(section.keys["nnz"]), 2 + parts)
        return coo_matrix((joined(table[:, 2:]), table[:, :2].T.astype(np.int64) - 1), shape)
    require_array(shape, dtype, limit)
    if section.kind.endswith("range"):
        return numbers[0] + numbers[2] * np.arange(shape[1])[None]
    values = joined(rows(math.prod(shape), parts))
    return values.reshape(shape, order="F" if "ndims" in section.keys else "C")

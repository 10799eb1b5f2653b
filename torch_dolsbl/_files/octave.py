"""The text format that Octave's `save` writes by default. No library reads it."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .errors import Refusal
from .memory import require_array, require_sparse
from .source import Source
from .variables import Found, Members, Variable, read_variable

_KEYWORD = re.compile(r"[#%] (\w+): *(.*)")
_NUMERIC = re.compile(
    r"(?:(?:sparse|float|complex|diagonal|bool|u?int\d+) )*(?:matrix|scalar|bool)"
    r"|(?:double_)?range"
)


class _Block(NamedTuple):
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
        _NUMERIC.fullmatch(block.kind) or block.kind.endswith(("struct", "cell", "string"))
        for block in _blocks(lines[:50])
    )


def read_octave(source: Source, lines: list[str], limit: int) -> Found:
    blocks = _blocks(lines)
    members = [m for block in blocks for m in _member(block.keys["name"], block, blocks, limit)]
    return read_variable(source, members)


def _blocks(lines: list[str]) -> Iterator[_Block]:
    blocks = [_Block({}, [])]
    for line in map(str.strip, lines):
        if keyword := _KEYWORD.fullmatch(line):
            if keyword[1] == "name":
                blocks.append(_Block({}, []))
            blocks[-1].keys.setdefault(keyword[1], keyword[2])
        elif line and line[0] not in "#%":
            blocks[-1].lines.append(line)
    return iter(blocks[1:])


def _member(name: str, block: _Block, rest: Iterator[_Block], limit: int) -> Members:
    """`block` as a variable. A struct or a cell takes its members from `rest`."""
    if _NUMERIC.fullmatch(block.kind):
        return [(name, Variable(block.shape, partial(_values, block, limit)))]
    members: list[Any] = []
    if block.kind == "cell":
        for at in range(1, math.prod(block.shape) + 1):
            members += _member(f"{{{at}}}", next(rest), rest, limit)
    elif block.kind in ("scalar struct", "struct", "class", "function handle"):
        for _ in range(int(block.keys.get("length", 0))):
            field = next(rest)
            if block.kind != "struct":
                members += _member(f".{field.keys['name']}", field, rest, limit)
                continue
            count = math.prod(field.shape)  # In an array of structs, each field is a cell.
            for at in range(1, count + 1):
                part = f"({at})" * (count > 1) + f".{field.keys['name']}"
                members += _member(part, next(rest), rest, limit)
    return [(name, members.copy)]


def _values(block: _Block, limit: int) -> Any:
    words, shape = block.kind.split(), block.shape
    dtype = np.dtype(np.float32 if "float" in words else np.float64)
    text = " ".join(block.lines["ndims" in block.keys :])
    numbers = np.array(re.sub(r"\bNA\b", "nan", re.sub("[(,)]", " ", text)).split(), np.float64)
    parts = 1 + ("complex" in words)

    def rows(count: int, width: int) -> np.ndarray:
        if numbers.size != count * width:
            raise Refusal(
                f"{block.keys['name']} has {numbers.size} numbers and its header promises "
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
        table = rows(int(block.keys["nnz"]), 2 + parts)
        return coo_matrix((joined(table[:, 2:]), table[:, :2].T.astype(np.int64) - 1), shape)
    require_array(shape, dtype, limit)
    if block.kind.endswith("range"):
        return numbers[0] + numbers[2] * np.arange(shape[1])[None]
    values = joined(rows(math.prod(shape), parts))
    return values.reshape(shape, order="F" if "ndims" in block.keys else "C")

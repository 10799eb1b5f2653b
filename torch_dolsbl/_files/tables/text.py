"""Text files: tables of numbers, Octave's variables, and Touchstone."""

import gzip
import re

from ..content import Columns, Table
from ..errors import Refusal
from ..location import Location
from ..memory import require_memory
from ..variables import Found
from .dialect import Line, find_separator, split
from .encoding import decode, decode_lines
from .header import Row
from .octave import is_octave, read_octave
from .plain import read_plain
from .table import make_table
from .touchstone import is_touchstone, read_touchstone

GZIP = b"\x1f\x8b"
_HEAD = 1 << 14
_BYTES_PER_CHARACTER = 4
_BYTES_PER_CELL = 80
_BYTES_PER_LINE = 500
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)
# A spreadsheet's error values begin with # too, and are bad cells.
_COMMENT = re.compile(
    r'(?:^"?|\s)(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+(?:[,;\t]))|//).*|^\s*"?[%!].*|\s%\s.*'
)
_COUNTER = re.compile(r"^\s*#(?=[,;\t]\s*[^\s,;])|(?<=[^\W\d]) #(?=[,;\t])")
# In a name such as "mic #1", a # starts no comment.
_NUMBERED = re.compile(r"([^\W\d_]{2}\.?[ \t]+)#(?= ?\d)")
_BEGIN = re.compile(r'\s*"?BEGIN(?: +\w*DATA\w*)?"?[,;\s]*')
_END = re.compile(r'\s*"?END(?: +\w+)?"?[,;\s]*')
_OTHER_FORMAT = re.compile(r"\s*(?:%%MatrixMarket|# type: (?:\w+ )*(?:matrix|scalar|range)$)")


def read_text(location: Location, limit: int, columns: Columns) -> Found:
    raw = _bytes(location, limit)
    head = decode(raw[:_HEAD]).splitlines()
    other = location.variable or is_octave(head) or is_touchstone(location, head)
    path = location.path.absolute() if len(raw) == location.path.stat().st_size else None
    if not other and (table := read_plain(path, raw, columns, lambda a: _parsed(a, columns))):
        return None, table
    _require_room_for_cells(raw, limit)
    lines = decode_lines(raw)
    if is_octave(lines):
        return read_octave(location, lines, limit)
    if is_touchstone(location, lines):
        return read_touchstone(location, lines, ends_line=_ends_line(raw))
    location.require_unnamed()
    return None, parse_table(lines, columns)


def _bytes(location: Location, limit: int) -> bytes:
    require_memory(_BYTES_PER_CHARACTER * location.path.stat().st_size, limit, "reading this text")
    raw = location.path.read_bytes()
    if raw.startswith(GZIP):
        unpacked = bytearray()
        with gzip.open(location.path) as file:
            while block := file.read(2**20):
                unpacked += block
                require_memory(_BYTES_PER_CHARACTER * len(unpacked), limit, "reading this text")
        raw = bytes(unpacked)
    return raw


def _ends_line(raw: bytes) -> bool:
    return decode(raw).rstrip("\x1a \t").endswith(("\n", "\r"))


def _require_room_for_cells(raw: bytes, limit: int) -> None:
    n_bytes = _BYTES_PER_CHARACTER * len(raw)
    n_bytes += _BYTES_PER_LINE * max(raw.count(b"\n"), raw.count(b"\r"))
    n_bytes += _BYTES_PER_CELL * max(raw.count(mark) for mark in b",;|\t ")
    require_memory(n_bytes, limit, "reading this text")


def parse_table(texts: list[str], columns: Columns) -> Table:
    return _parsed(texts, columns)[0]


def _parsed(texts: list[str], columns: Columns) -> tuple[Table, str]:
    lines, comments, declared = _content(texts)
    separator = declared or find_separator(lines, columns.comma)
    # In a single column, CSV writers mark a missing value with a pair of quotes.
    rows = [Row(n, cells) for n, text in lines if (cells := split(text, separator)) or text == '""']
    return make_table(rows, comments, separator, columns), separator


def _without_block_marks(texts: list[str]) -> list[str]:
    """A network analyser puts its table between BEGIN and END. Those two lines become blank."""
    begins = [at for at, text in enumerate(texts) if _BEGIN.fullmatch(text)]
    if not begins:
        return texts
    if len(begins) > 1:
        raise Refusal(f"holds {len(begins)} tables, each after a BEGIN; save one channel to a file")
    end = next((at for at in range(begins[0], len(texts)) if _END.fullmatch(texts[at])), None)
    if end is None:
        raise Refusal(f"is cut off: line {begins[0] + 1} has a BEGIN, and there is no END")
    if any(text.strip(' \t",;')[:1] not in "!#" for text in texts[end + 1 :]):
        raise Refusal(f"goes on after the END in line {end + 1}; save one table to a file")
    return ["" if at in (begins[0], end) else text for at, text in enumerate(texts)]


def _content(texts: list[str]) -> tuple[list[Line], list[Row], str | None]:
    """The lines that are not blank, the comments, and the separator of Excel's sep= line."""
    lines: list[Line] = []
    comments: list[Row] = []
    declared = None
    for number, text in enumerate(_without_block_marks(texts), 1):
        if _OTHER_FORMAT.match(text):
            raise Refusal(
                f"line {number}: this is Octave or Matrix Market text, not a plain table; "
                "save the matrix with save -v7, or as CSV"
            )
        if not lines and (declaration := _DECLARATION.fullmatch(text)):
            declared = declaration[1]
            continue
        if "#" in text and not re.search(r"(?:^|[,;\t]) *[+-]?\d", text):
            text = _COUNTER.sub(" no", text)  # As in the header "Sample #,I,Q".
        if comment := _COMMENT.search(_NUMBERED.sub(r"\1_", text) if "#" in text else text):
            comments.append(
                Row(number, [text[comment.start() :].lstrip(' \t"#%/!').rstrip(' \t"')])
            )
            text = text[: comment.start()]
        if text := text.rstrip(" \t,;|"):
            lines.append(Line(number, text))
    return lines, comments, declared

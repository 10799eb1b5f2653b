"""From the bytes of a text file to its lines."""

import codecs
import re

from ..errors import Refusal

UNKNOWN = (
    "is not a known kind of file; if it holds raw I/Q samples, add their type to its name: "
    ":cf32, :cs16, :cu8 or :cs8. Or else save it as .npy, .mat, HDF5, WAV or CSV"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_PLAIN = {
    "-": "\u2010\u2011\u2012\u2013\u2212",
    '"': "\u201c\u201d\u201e",
    "'": "\u2018\u2019",
    "": "\ufeff\u200b\u200e\u200f",
}
_TO_PLAIN = {ord(char): ascii_ for ascii_, chars in _PLAIN.items() for char in chars}
_TO_PLAIN |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
# Between two digits, a no-break space groups thousands and must not separate cells.
_WIDE_SPACE = re.compile(
    r"(?<!\d)[\xa0\u2000-\u200a\u202f\u3000]|[\xa0\u2000-\u200a\u202f\u3000](?!\d)"
)


def decode_lines(raw: bytes) -> list[str]:
    text = decode(raw).rstrip("\x1a")
    if _CONTROL.search(text):
        raise Refusal(UNKNOWN)
    return plain(text).splitlines()


def plain(text: str) -> str:
    """Replace typographic minus signs, quotes and spaces by those of ASCII."""
    return text if text.isascii() else _WIDE_SPACE.sub(" ", text.translate(_TO_PLAIN))


def decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 4 and len(raw) % 2 == 0:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in every code page, so a wrong guess only garbles a title.
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")

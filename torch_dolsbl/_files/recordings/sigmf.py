"""SigMF 1.x: samples beside their description in JSON, or the two in an archive."""

import hashlib
import json
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import Any

from ..content import Loaded
from ..errors import Refusal
from ..location import Location, beside
from ..memory import require_memory
from .samples import SampleType

META, DATA = SUFFIXES = ".sigmf-meta", ".sigmf-data"
_ARCHIVE = re.compile(r"\.sigmf(\.tar)?(\.(gz|xz|bz2|zip))?$", re.IGNORECASE)
_OVERRUN = 0.01
"""Metadata may speak of this share more samples than there are, and one more without a word."""
_BYTES_PER_CHARACTER = 20


def read_sigmf(location: Location, limit: int) -> Loaded:
    """One channel is a vector, and several are (channels, samples)."""
    path = location.path
    location.require_unnamed()

    def checked(size: int, read: Callable[[], bytes], name: str) -> bytes:
        require_memory(size * (_BYTES_PER_CHARACTER if name.endswith(META) else 1), limit, name)
        return read()

    def from_folder(name: str) -> bytes:
        file = beside(path, name)
        return checked(file.stat().st_size, file.read_bytes, name)

    if not is_archive(path):
        return _recording(path.stem, from_folder, limit)
    with _members(path) as members:
        stems = [a.removesuffix(META) for a in members if a.endswith(META) and a[:2] != "._"]
        if len(stems) != 1:
            raise Refusal(f"holds {len(stems)} recordings; unpack it and name one {META} file")

        def from_archive(name: str) -> bytes:
            if name not in members:
                raise Refusal(f"lacks {name}; pack the recording again")
            return checked(*members[name], name)

        return _recording(stems[0], from_archive, limit)


def is_archive(path: Path) -> bool:
    return _ARCHIVE.search(path.name) is not None


@contextmanager
def _members(path: Path) -> Iterator[dict[str, tuple[int, Callable[[], bytes]]]]:
    """Each file's size, and the way to read it."""
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    if zipped:
        with zipfile.ZipFile(path) as bundle:
            files = (a for a in bundle.infolist() if not a.is_dir())
            yield {PurePath(a.filename).name: (a.file_size, partial(bundle.read, a)) for a in files}
        return
    if not tarfile.is_tarfile(path):
        raise Refusal(f"is cut off, or is not a tar archive; raw samples belong in a {DATA} file")
    with tarfile.open(path) as archive:
        opened = {a: own for a in archive if a.isfile() and (own := archive.extractfile(a))}
        while archive.fileobj.read(1 << 20):  # a compressed stream is checked only at its end
            pass
        yield {PurePath(a.name).name: (a.size, file.read) for a, file in opened.items()}


def _recording(stem: str, read: Callable[[str], bytes], limit: int) -> Loaded:
    try:
        meta = json.loads(read(stem + META))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise Refusal(f"{stem}{META} is cut off or is not JSON ({error}); save it again") from None
    if not isinstance(meta, dict) or not isinstance(about := meta.get("global"), dict):
        raise Refusal(f'{stem}{META} has no "global" object, and so is not SigMF')
    kind = SampleType.named(str(about.get("core:datatype")))
    if kind is None:
        raise Refusal(
            f"its core:datatype is {about.get('core:datatype')!r}, and must be one of SigMF's, "
            "such as cf32_le, ci16_le or cu8"
        )
    if about.get("core:metadata_only"):
        raise Refusal("is metadata only; give a recording that has samples")
    raw = read(PurePath(str(about.get("core:dataset", stem + DATA))).name)
    checksum = str(about.get("core:sha512", "")).lower()
    if checksum and checksum != hashlib.sha512(raw).hexdigest():
        raise Refusal("its samples are cut off or changed, as core:sha512 shows; copy them again")

    channels, first = _whole(about, "num_channels", 1), _whole(about, "offset")
    captures, frame = meta.get("captures") or [], kind.size * channels
    raw = raw[: max(0, len(raw) - _whole(about, "trailing_bytes"))]
    # Each header goes in turn, so the next one stands where its capture's samples will.
    for capture in captures:
        if header := _whole(capture, "header_bytes"):
            at = max(0, _whole(capture, "sample_start") - first) * frame
            raw = raw[:at] + raw[at + header :]
    count = kind.samples(len(raw), limit, channels)
    segments = [*captures, *(meta.get("annotations") or [])]
    ends = (_whole(a, "sample_start") + max(1, _whole(a, "sample_count")) for a in segments)
    end = max(ends, default=0) - first
    short = f"cut off: it has {count} samples, and its metadata speak of {end}"
    if end > (1 + _OVERRUN) * count + 1:
        raise Refusal(f"is {short}")

    values, other = kind.decode(raw), kind.likelier(raw)
    notes = [kind.describe(), *[f"{len(captures)} captures, joined"] * (len(captures) > 1)]
    doubts = [f"its core:datatype is {kind.name}, but the samples seem to be {other}"] * bool(other)
    doubts += [f"it may be {short}"] * (end > count + 1)
    array = values.reshape(count, channels).T if channels > 1 else values
    return Loaded(array, notes=tuple(notes), doubts=tuple(doubts))


def _whole(fields: Any, name: str, least: int = 0) -> int:
    value = fields.get(f"core:{name}", least)
    if isinstance(value, bool) or not isinstance(value, int | float) or value < least or value % 1:
        raise Refusal(f"its core:{name} is {value!r}, and must be a whole number from {least} up")
    return int(value)

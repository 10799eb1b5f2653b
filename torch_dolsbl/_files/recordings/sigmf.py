"""SigMF 1.x: samples beside their description in JSON, or the two in a tar archive."""

import hashlib
import json
import tarfile
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

from ..content import Loaded
from ..errors import Refusal
from ..location import Location, beside
from ..memory import require_memory
from .samples import SampleType

META, DATA, ARCHIVE = SUFFIXES = ".sigmf-meta", ".sigmf-data", ".sigmf"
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

    if path.suffix.lower() != ARCHIVE:
        return _recording(path.stem, from_folder, limit)
    if not tarfile.is_tarfile(path):
        raise Refusal(f"is cut off, or is not a tar archive; raw samples belong in a {DATA} file")
    with tarfile.open(path) as archive:
        members = {PurePath(a.name).name: a for a in archive if a.isfile()}
        stems = [a.removesuffix(META) for a in members if a.endswith(META) and a[:2] != "._"]
        if len(stems) != 1:
            raise Refusal(f"holds {len(stems)} recordings; unpack it and name one {META} file")

        def from_archive(name: str) -> bytes:
            if name not in members or (file := archive.extractfile(members[name])) is None:
                raise Refusal(f"lacks {name}; pack the recording again")
            return checked(members[name].size, file.read, name)

        return _recording(stems[0], from_archive, limit)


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
    if (end := max(ends, default=0) - first) > count:
        raise Refusal(f"is cut off: it has {count} samples, and its metadata speak of {end}")

    values, other = kind.decode(raw), kind.likelier(raw)
    notes = [kind.describe(), *[f"{len(captures)} captures, joined"] * (len(captures) > 1)]
    doubts = [f"its core:datatype is {kind.name}, but the samples seem to be {other}"] * bool(other)
    array = values.reshape(count, channels).T if channels > 1 else values
    return Loaded(array, notes=tuple(notes), doubts=tuple(doubts))


def _whole(fields: Any, name: str, least: int = 0) -> int:
    value = fields.get(f"core:{name}", least)
    if isinstance(value, bool) or not isinstance(value, int | float) or value < least or value % 1:
        raise Refusal(f"its core:{name} is {value!r}, and must be a whole number from {least} up")
    return int(value)

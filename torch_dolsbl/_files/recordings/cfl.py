"""BART's arrays: complex64 in column-major order, with the sizes in a text file beside them."""

import math
import re

import numpy as np

from ..content import Loaded
from ..errors import Refusal
from ..location import Location, beside
from ..memory import require_array
from ..tables.encoding import decode

SUFFIXES = ".cfl", ".hdr"
_SIZES = re.compile(r"#\s*Dimensions\s+((?:\d+[ \t]+)*\d+)[ \t]*$", re.MULTILINE | re.ASCII)
_HEADER_BYTES = 1 << 16


def read_cfl(location: Location, limit: int) -> Loaded:
    """Without the axes of length 1, of which BART has up to sixteen."""
    location.require_unnamed()
    data, header = (beside(location.path, location.path.stem + suffix) for suffix in SUFFIXES)
    with header.open("rb") as file:
        found = _SIZES.search("\n".join(decode(file.read(_HEADER_BYTES)).splitlines()))
    if found is None:
        raise Refusal(
            f"{header.name} has no line of sizes under '# Dimensions'; it is cut off, or not BART's"
        )
    shape = [size for size in map(int, found[1].split()) if size != 1] or [1]
    wanted, present = 8 * math.prod(shape), data.stat().st_size
    if present != wanted:
        cause = "is cut off" if present < wanted else "belongs to another header"
        raise Refusal(
            f"{data.name} {cause}: it has {present} bytes, and the {' x '.join(map(str, shape))} "
            f"complex numbers of {header.name} take {wanted}"
        )
    require_array(shape, np.dtype(np.complex64), limit)
    return Loaded(np.fromfile(data, "<c8").reshape(shape, order="F"))

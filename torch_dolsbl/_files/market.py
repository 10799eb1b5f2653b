"""Matrix Market text."""

import numpy as np

from .memory import require_array, require_sparse
from .source import Source
from .variables import Found


def read_market(source: Source, limit: int) -> Found:
    from scipy.io import mminfo, mmread

    source.require_unnamed()
    rows, columns, entries, layout, field, _ = mminfo(source.path)
    if layout == "array":
        require_array((rows, columns), np.dtype(complex if field == "complex" else float), limit)
    else:
        require_sparse((rows, columns), entries, limit)
    return None, mmread(source.path)

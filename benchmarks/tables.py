"""The time to read a plain table, over that of ``numpy.loadtxt``."""

from .timing import fastest, print_table  # isort: skip

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from torch_dolsbl._files import load

TABLES = {  # shape, format, header
    "500 × 1,000, every digit": ((500, 1000), "%.18e", ""),
    "100 × 5,000, six digits": ((100, 5000), "%.6g", ""),
    "200,000 pairs of whole numbers": ((200_000, 2), "%d", "I,Q"),
    "one column of 200,000": ((200_000, 1), "%.6g", ""),
    "40 × 150": ((40, 150), "%.18e", ""),
}

if __name__ == "__main__":
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "table.csv")
        for name, (shape, form, header) in TABLES.items():
            np.savetxt(path, 100 * rng.normal(size=shape), form, ",", header=header, comments="")
            plain = partial(np.loadtxt, path, delimiter=",", skiprows=int(bool(header)))
            ours, theirs = fastest({"ours": partial(load, path), "NumPy": plain}, 5).values()
            rows.append([name, f"{1e3 * ours:.1f}", f"{ours / theirs:.1f}"])
    print_table(["CSV", "ms", "over `numpy.loadtxt`"], rows)

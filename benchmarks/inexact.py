"""Errors in H: Y = (H + E)X + W at 50 dB, solved with H alone. Mean NSEs in dB, noise unknown."""

from .timing import print_table  # isort: skip

import sys
import warnings
import zlib
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL

from .kinds import DICTIONARIES, Blocks, gaussian, level, noise
from .sweep import error_db, oracle

TRIALS = 16


def scattered_array(rng, shape):
    """Sensors at random places along an aperture of N/3 wavelengths, and N directions."""
    M, N = shape
    return np.exp(2j * np.pi * rng.uniform(0, N / 3, (M, 1)) * (2 * np.arange(N) / N - 1))


ERRORS = {
    "gains": lambda rng, H: H * gaussian(rng, (len(H), 1), np.isrealobj(H)),
    "entries": lambda rng, H: level(H) * gaussian(rng, H.shape, np.isrealobj(H)),
}
"""Each gives an E as large as H."""

_SETTINGS = {
    "Gaussian": (gaussian, (40, 120), Blocks(2, 3)),
    "array": (scattered_array, (32, 96), Blocks(2, 3)),
    "lead field": (DICTIONARIES["lead-field"], (40, 40), Blocks(2, 1)),
}


def with_shared_course(rng, x, share):
    """``x`` with this share of each active row's power in one time course that all have."""
    (N, L), real = x.shape, np.isrealobj(x)
    size = np.sqrt(np.mean(np.abs(x) ** 2, 1, keepdims=True))
    shared = size * gaussian(rng, (N, 1), real) * gaussian(rng, (1, L), real)
    return np.sqrt(share) * shared + np.sqrt(1 - share) * x


class Case(NamedTuple):
    dictionary: str
    error: str
    size: float
    coherence: float
    snapshots: int

    def __call__(self, rng):
        make, shape, signal = _SETTINGS[self.dictionary]
        H = make(rng, shape)
        x = signal(rng, (shape[1], self.snapshots), np.isrealobj(H))
        x = with_shared_course(rng, x, self.coherence)
        clean = (H + self.size * ERRORS[self.error](rng, H)) @ x
        return clean + noise(rng, clean, 50), H, x

    def draw(self, trials, seed=0):
        key = zlib.crc32(repr(tuple(self)).encode())
        problems = [self(np.random.default_rng([seed, key, i])) for i in range(trials)]
        return tuple(map(np.stack, zip(*problems, strict=True)))


INEXACT = [
    *map(Case._make, product(_SETTINGS, ERRORS, [0.03], [0, 1], [5, 60])),
    *map(Case._make, product(["Gaussian", "array"], ["gains"], [0.1], [0, 0.99], [20])),
]
EXACT = [*map(Case._make, product(_SETTINGS, ["gains"], [0], [0, 1], [20]))]


def scores(case, seed):
    """The errors of the oracle, of DoLSBL and of the default; the last's claim and model error."""
    y, H, x = case.draw(TRIALS, seed)
    found = BayesDoLSBL().explain(y, H)
    best = [oracle(*problem) for problem in zip(y, H, x, strict=True)]
    errors = [error_db(a, x) for a in (best, DoLSBL()(y, H).x.numpy(), found.result.x.numpy())]
    claimed = x.shape[-1] * found.result.x_var.sum(-1).numpy() / np.sum(np.abs(x) ** 2, (1, 2))
    claim = np.median(10 * np.log10(claimed) - errors[-1])
    return [*np.mean(errors, 1), claim, float(found.model_error.median())]


def main(seed=0):
    rows = []
    for name, cases in ("with errors", INEXACT), ("exact", EXACT):
        found = np.array([scores(case, seed) for case in cases])
        for case, (*errors, model_error) in zip(cases, found, strict=True):
            label = "{}, {} {:.0%}, coherence {}, L = {}".format(*case)
            rows.append([label, *(f"{a:.1f}" for a in errors), f"{model_error:.3f}"])
        rows.append([f"all {len(cases)} {name}", *(f"{a:.1f}" for a in found.mean(0)[:4]), ""])
    header = ["", "oracle", "`DoLSBL()`", "`BayesDoLSBL()`", "claim over error", "`model_error`"]
    print_table(header, rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    main(*map(int, sys.argv[1:]))

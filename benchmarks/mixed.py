"""Random problems that cross dictionaries, signals, noises, errors in H and sizes.

No kind is met twice. The noise is unknown, and these faults of the default solver are counted:
  behind    more than 3 dB worse than the better of DoLSBL() and ridge regression
  sure      no warning, and an error more than 10 dB above what x_var claims
  harmful   no warning, and worse than x = 0
  needless  a warning, though the error is within 3 dB of the oracle's and 10 dB of the claim
"""

from .timing import print_table  # isort: skip

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import torch

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning

from . import sweep
from .inexact import ERRORS, scattered_array, with_shared_course
from .kinds import DICTIONARIES, Blocks, Spikes, autoregression, gaussian, level, noise

_TUNED_ON = (
    *("gauss", "cgauss", "zero-one", "sparse-binary", "uneven-columns", "ill-conditioned"),
    *("linked", "fourier", "line-array", "blur", "calcium", "lead-field", "spikes+cosines"),
)
_HELD_OUT = "uneven-rows", "factors", "ricker", "steps", "uncentred", "scattered"
"""Dictionaries that are kept out of all tuning."""
FAULTS = ["behind", "sure", "harmful", "needless", "warned"]


def _peaks(rng, shape, real, rows):
    N, L = shape
    width, x = rng.uniform(1.5, 4), 0
    for _ in range(max(1, round(rows / (4 * width)))):
        z = (np.arange(N)[:, None] - rng.uniform(0, N)) / width
        x = x + np.exp(-z * z / 2) * (abs(z) < 3) * gaussian(rng, (1, L), real)
    return x


def _blocks(rng, shape, real, rows):
    width = int(rng.integers(2, 9))
    return Blocks(max(1, rows // width), min(width, max(2, rows)))(rng, shape, real)


def _spikes(rng, shape, real, rows):
    return Spikes(max(1, rows // 2))(rng, shape, real)


def _decaying(rng, shape, real, rows):
    rank = rng.permutation(shape[0])[:, None] + 1
    return gaussian(rng, shape, real) / rank ** rng.uniform(0.8, 1.5)


SIGNALS = {
    "blocks": _blocks,
    "spikes": _spikes,
    "mixed": lambda *given: _blocks(*given) + _spikes(*given[:3], given[3] // 2),
    "positive": lambda *given: np.abs(_blocks(*given)),
    "wide range": lambda rng, shape, *rest: (
        _spikes(rng, shape, *rest) * 10 ** rng.uniform(-1, 1, (shape[0], 1))
    ),
    "peaks": _peaks,
    "decaying": _decaying,
    "dense": lambda rng, shape, real, rows: gaussian(rng, shape, real),
}
"""Each is a function of a generator, X's shape, whether it is real, and about how many rows."""


def _bad_sensors(rng, white):
    loud = rng.random((len(white), 1)) < 0.05
    return white * np.where(loud, 10 ** rng.uniform(0.7, 1.7), 1)


NOISES = {
    "white": lambda rng, white: white,
    "coloured": lambda rng, white: autoregression(len(white), 0.7) @ white,
    "heavy tails": lambda rng, white: white / np.sqrt(rng.chisquare(3, white.shape)),
    "uneven": lambda rng, white: white * 2 ** rng.uniform(-1, 1, (len(white), 1)),
    "bad sensors": _bad_sensors,
}


class Drawn(NamedTuple):
    y: np.ndarray
    H: np.ndarray
    x: np.ndarray
    parts: dict


def draw(rng, held_out=False):
    """One problem, with 16 to 250 measurements, 1 to 100 snapshots and 0 to 50 dB."""

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    parts = {
        "dictionary": rng.choice(_HELD_OUT if held_out else _TUNED_ON),
        "signal": rng.choice(list(SIGNALS)),
        "noise": rng.choice(["white"] * 3 + list(NOISES)),
        "error in H": rng.choice(["none", "none", *ERRORS]),
    }
    M, L = round(between(16, 250)), 1 if rng.random() < 0.4 else round(between(2, 100))
    N = round(M * (between(1.2, 2) if parts["dictionary"] == "spikes+cosines" else between(0.6, 4)))
    N = max(N, M) if parts["dictionary"] == "fourier" else N
    H = (DICTIONARIES | {"scattered": scattered_array})[parts["dictionary"]](rng, (M, N))
    rows = max(2, round(min(M, N) * between(0.05, 0.35)))
    x = SIGNALS[parts["signal"]](rng, (N, L), np.isrealobj(H), rows)
    x = with_shared_course(rng, x, rng.choice([0, 0, 0.9, 1]) * (L > 1))
    true, x = H, x.astype(H.dtype)
    if parts["error in H"] != "none":
        true = H + between(0.01, 0.1) * ERRORS[parts["error in H"]](rng, H)
    clean, snr_db = true @ x, rng.uniform(0, 50)
    parts["snapshots"] = "1" if L == 1 else "2 to 15" if L < 16 else "16 to 100"
    parts["SNR"] = "under 15 dB" if snr_db < 15 else "from 15 dB"
    return Drawn(clean + NOISES[parts["noise"]](rng, noise(rng, clean, snr_db)), H, x, parts)


def ridge(y, H):
    """With the penalty that predicts a left-out sensor best."""
    left, gains, right = np.linalg.svd(H, full_matrices=False)
    along, penalties = left.conj().T @ y, np.mean(gains**2) * np.logspace(-7, 3, 41)

    def loss(penalty):
        kept = gains**2 / (gains**2 + penalty)
        return level((y - left * kept @ along) / (1 - np.abs(left) ** 2 @ kept)[:, None])

    return right.conj().T * (gains / (gains**2 + min(penalties, key=loss))) @ along


def score(solver, problem):
    """Which of ``FAULTS`` the answer has, and the NSEs of it and of the better rival."""
    y, H, x = (a[None] for a in problem[:3])
    found = sweep.score(solver, y, H, x)
    rival = np.minimum(found.dolsbl, sweep.error_db(ridge(y[0], H[0])[None], x))
    _, sure, needless, warned = found.faults()
    faults = found.bayes > rival + 3, sure, (found.bayes > 0) & ~warned, needless, warned
    return np.concatenate([*faults, found.bayes, rival])


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.mixed",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--held-out", action="store_true", help="dictionaries never tuned on")
    parser.add_argument("--method", choices=["auto", "ep"], default="auto")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)

    solver, groups = BayesDoLSBL(method=args.method), {}
    for index in range(args.problems):
        problem = draw(np.random.default_rng([args.seed, index]), args.held_out)
        found = score(solver, problem)
        for key in *problem.parts.items(), ("the whole", "all"):
            groups.setdefault(key, []).append(found)
    rows = []
    for (part, value), found in sorted(groups.items()):
        *rates, ours, rival = np.mean(found, 0)
        cells = str(len(found)), f"{ours:.1f}", f"{rival:.1f}", *(f"{a:.1%}" for a in rates)
        rows.append([f"{part}: {value}", *cells])
    print_table(["", "problems", "mean NSE", "the better rival", *FAULTS], rows)


if __name__ == "__main__":
    main()

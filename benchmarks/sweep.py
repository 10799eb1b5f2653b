"""How often the default solver is wrong without saying so, on many kinds of problem.

Errors are median NSEs in dB, with the noise unknown. Three faults are counted:
  behind    more than 6 dB worse than DoLSBL()
  sure      no warning, and an error more than 10 dB above what x_var claims
  needless  a warning, though the error is within 3 dB of the oracle's and 10 dB of the claim
"""

from .timing import fastest, print_table  # isort: skip

import argparse
import time
import warnings
from functools import partial
from itertools import chain
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL
from torch_dolsbl._engine.routing.costs import Sizes

from .held_out import HELD_OUT
from .kinds import KINDS, draw, level, scaled

BEHIND_DB, SURE_DB, RIGHT_DB = 6, 10, 3
FLOOR_DB, CEILING_DB = -100, 300
"""Errors below the floor count as equal. One that is not finite counts as the ceiling."""
FAULTS = ["behind", "sure", "needless", "warned"]


class Scores(NamedTuple):
    """For each problem, four NSEs in dB and whether the solver warned."""

    oracle: np.ndarray
    dolsbl: np.ndarray
    bayes: np.ndarray
    claimed: np.ndarray
    warned: np.ndarray

    def faults(self):
        """Which problems have each of ``FAULTS``."""
        honest = self.bayes <= self.claimed + SURE_DB
        right = self.bayes < self.oracle + RIGHT_DB
        behind = self.bayes > self.dolsbl + BEHIND_DB
        return np.stack([behind, ~honest & ~self.warned, honest & right & self.warned, self.warned])


def oracle(y, H, x):
    """The posterior mean of one problem, given the power of each row and of the noise."""
    spread = np.linalg.norm(x, axis=1) / np.sqrt(x.shape[1])
    active = spread > 0
    # By the SVD, which keeps its accuracy where there is no noise.
    left, gains, right = np.linalg.svd(H[:, active] * spread[active], full_matrices=False)
    seen = gains > np.finfo(float).eps * max(H.shape) * gains[0]
    weights = gains[seen] / (gains[seen] ** 2 + level(y - H @ x) ** 2)
    estimate = np.zeros_like(x)
    estimate[active] = (right[seen].conj().T * weights) @ (left[:, seen].conj().T @ y)
    return spread[:, None] * estimate


def _energy(values):
    return np.sum(np.abs(values) ** 2, axis=(1, 2))


def _relative_db(energy, x):
    with np.errstate(divide="ignore"):
        db = 10 * np.log10(np.maximum(energy, 0) / _energy(x))
    return np.nan_to_num(db, nan=CEILING_DB).clip(FLOOR_DB, CEILING_DB)


def error_db(estimate, x):
    return _relative_db(_energy(np.asarray(estimate) - x), x)


def score(solver, y, H, x):
    """The ``Scores`` of a batch."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result, rival = solver(y, H), DoLSBL()(y, H)
    best = [oracle(*problem) for problem in zip(y, H, x, strict=True)]
    return Scores(
        *(error_db(estimate, x) for estimate in (best, rival.x.numpy(), result.x.numpy())),
        claimed=_relative_db(x.shape[-1] * result.x_var.sum(-1).numpy(), x),
        warned=~result.converged.numpy(),
    )


def against_ep(solver, y, H, x):
    """For each problem, solved alone: EP's NSE, whether ``solver`` samples, its time over EP's."""
    ep, rows = BayesDoLSBL(method="ep"), []
    for problem in zip(y, H, strict=True):
        # These two calls also warm up what is timed.
        estimate, sampled = ep(*problem).x.numpy(), bool(solver.explain(*problem).sampled)
        seconds = fastest({"ours": partial(solver, *problem), "ep": partial(ep, *problem)}, 2)
        rows.append((estimate, sampled, seconds["ours"] / seconds["ep"]))
    estimates, sampled, ratios = map(np.array, zip(*rows, strict=True))
    return error_db(estimates, x), sampled, ratios


def _medians(errors):
    return [f"{np.median(error):.1f}" for error in errors]


def _ep_cells(errors, sampled, ratios):
    times = (f"{np.median(r):.2f}" if r.size else "" for r in (ratios[sampled], ratios[~sampled]))
    return [*_medians([errors]), f"{sampled.mean():.0%}", *times]


def _joined(batches):
    return [np.concatenate(column) for column in zip(*batches, strict=True)]


def report(solver, problems, with_ep=False):
    """Prints a row for each name and batch in ``problems``, and then the rates over all."""
    header = ["", "oracle", "`DoLSBL()`", "`BayesDoLSBL()`", "claimed", *FAULTS]
    rows, scored, compared = [], [], []
    for name, batch in problems:
        scored.append(scores := score(solver, *batch))
        rows.append([f"`{name}`", *_medians(scores[:4]), *map(str, scores.faults().sum(1))])
        if with_ep:
            compared.append(against_ep(solver, *batch))
            rows[-1] += _ep_cells(*compared[-1])
    scores = Scores(*_joined(scored))
    rates = [f"{rate:.1%}" for rate in scores.faults().mean(1)]
    rows.append([f"all {len(scores.warned):,}", *_medians(scores[:4]), *rates])
    if with_ep:
        header += ['`"ep"`', "sampled", "time over EP's: sampled", "not sampled"]
        rows[-1] += _ep_cells(*_joined(compared))
    print_table(header, rows)
    print(", ".join(f"{fault} {rate}" for fault, rate in zip(FAULTS, rates, strict=True)))


def against_dense(solvers, problems):
    """What pooling adds to each solver's median and mean NSE, and its gain in time."""

    def run(solver, y, H, x):
        start = time.perf_counter()
        return error_db(solver(y, H).x.numpy(), x), time.perf_counter() - start

    rows = []
    for name, batch in problems:
        rows.append([f"`{name}`"])
        for solver in solvers:
            ours, seconds = run(solver, *batch)
            with patch.object(Sizes, "pays", return_value=False):
                dense, dense_seconds = run(solver, *batch)
            losses = np.median(ours) - np.median(dense), np.mean(ours - dense)
            rows[-1] += [f"{np.median(dense):.1f}", *(f"{a:+.2f}" for a in losses)]
            rows[-1].append(f"{dense_seconds / seconds:.1f}×")
    cells = [[f"{type(s).__name__}, dense", "median", "mean", "speed"] for s in solvers]
    print_table(["", *chain(*cells)], rows)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.sweep",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help="only the kinds with one of these in their name")
    add("--held-out", action="store_true", help="the kinds that are kept out of all tuning")
    add("--seed", type=int, default=0)
    add("--trials", type=int, default=24, help="problems of each kind (default: 24)")
    add("--method", choices=["auto", "ep"], help="BayesDoLSBL's method")
    add("--against-ep", action="store_true", help='compare errors and times with method="ep"')
    add("--scale", type=int, default=1, help="M, N and the active rows are so many times as many")
    add("--against-dense", action="store_true", help="compare with the pooled posterior off")
    args = parser.parse_intermixed_args()
    kinds = HELD_OUT if args.held_out else KINDS
    kinds = kinds if args.scale == 1 else scaled(kinds, args.scale)
    names = [name for name in kinds if any(part in name for part in args.parts or [""])]
    if args.held_out and args.scale > 1:
        parser.error("the held-out kinds have one size")
    if not names:
        parser.error(f"no kind has {' or '.join(args.parts)} in its name")
    if min(args.trials, args.scale) < 1 or args.seed < 0:
        parser.error("--trials and --scale must be at least 1, and --seed at least 0")

    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    solver = BayesDoLSBL(method=args.method) if args.method else BayesDoLSBL()
    problems = ((name, draw(name, args.trials, args.seed, kinds)) for name in names)
    if args.against_dense:
        against_dense([solver, DoLSBL()], problems)
    else:
        report(solver, problems, args.against_ep)


if __name__ == "__main__":
    main()

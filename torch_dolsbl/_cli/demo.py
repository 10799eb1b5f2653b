"""``dolsbl demo``."""

import time
from argparse import Namespace
from pathlib import Path

from .._engine.result import Result
from .._problems.scores import f1, nse_db, oracle
from .._problems.synthetic import block_sparse
from .._solvers.fixed import DoLSBL
from .options import PLOT_SUFFIXES, AddCommand, file_ending, guard


def register(add: AddCommand) -> None:
    parser = add(
        "demo",
        help="recover a synthetic signal and save a picture",
        examples="  dolsbl demo\n  dolsbl demo --seed 3 --plot three.png",
    )
    parser.add_argument("--seed", type=int, default=0, help="another signal")
    parser.add_argument(
        "--plot",
        type=file_ending(PLOT_SUFFIXES),
        default=Path("demo.png"),
        help="default: demo.png",
    )
    parser.set_defaults(run=run)


def run(args: Namespace) -> None:
    from .. import _plots

    guard([args.plot], [])
    trial, solver = block_sparse(1, args.seed), DoLSBL()
    solver(trial.y, trial.H)  # the first call also loads torch's kernels
    start = time.perf_counter()
    result = Result(*(field[0] for field in solver(trial.y, trial.H)))
    milliseconds = 1e3 * (time.perf_counter() - start)
    _plots.save(_plots.recovery(result, trial.x[0]), args.plot)
    print(
        "20 active rows of 300, from 40 measurements of 5 snapshots at 20 dB\n"
        f"error (NSE)     {nse_db(result.x, trial.x[0]):.1f} dB; "
        f"knowing the support gives {nse_db(oracle(trial), trial.x)[0]:.1f} dB\n"
        f"support F1      {f1(result.support, trial.gamma[0] > 0):.2f}\n"
        f"noise variance  {result.noise_var:.2g}; the truth is {trial.noise_var:.2g}\n"
        f"time            {milliseconds:.1f} ms for {result.n_iter} iterations\n"
        f"picture         {args.plot}"
    )

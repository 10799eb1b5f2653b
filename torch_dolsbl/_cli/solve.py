"""``dolsbl solve``: its flags."""

import math
from argparse import Namespace

from .options import KNOWN, AddCommand, add_columns, add_shared, file_ending, guard, numbers

_DOLSBL_ONLY = "tau", "a0", "pool"
_BAYES_ONLY = "method", "constraint", "explain"
_NOT_FOR_NETWORK = "solver", "a0", "grid", "max_iter", "tol", "pool", *_BAYES_ONLY


def register(add: AddCommand) -> None:
    parser = add(
        "solve",
        help="recover X from files of Y and H",
        description="Recover X from Y = HX + W. Y and H are each FILE or FILE:VARIABLE, in\n"
        ".npy, .npz, .pt, .mat, HDF5, .xlsx, WAV, CSV, text, raw I/Q, SigMF, cfl or Touchstone.",
        examples="""\
  dolsbl solve Y.npy H.npy -o result.npz --plot result.png
  dolsbl solve data.mat:run.y data.mat:H -o result.mat --noise-var 0.01
  dolsbl solve y.csv H.npy -o result.csv --columns 1,2 --pair re,im
  dolsbl solve sweep.s2p:S21 H.npy -o result.npz --constraint real
  dolsbl solve capture.cs16 H.npy -o result.npz --mask measured.csv --covariates intercept
  dolsbl solve Y.npy H.npy -o result.npz --method gibbs
  dolsbl solve Y.npy H.npy -o result.npz --solver dolsbl""",
    )
    parser.add_argument("Y", help="measurements: a vector, M x L, or a batch of M x L")
    parser.add_argument("H", help="dictionary: M x N, dense or sparse, or a batch of M x N")
    parser.add_argument(
        "-o",
        "--output",
        type=file_ending((".npz", ".mat", ".csv")),
        required=True,
        metavar="FILE",
        help=".npz, .mat or .csv",
    )
    parser.add_argument(
        "--solver",
        choices=("bayes", "dolsbl"),
        help="BayesDoLSBL (default), or DoLSBL, which --tau, --a0 and --pool also select",
    )
    parser.add_argument(
        "--method",
        choices=("auto", "ep", "gibbs"),
        help="of BayesDoLSBL: expectation propagation alone, or Gibbs sampling after it "
        "(default: auto, which samples where columns are nearly parallel)",
    )
    add_shared(parser, "auto")
    parser.add_argument("--a0", type=float, help="shape of the hyperprior")
    parser.add_argument("--pool", action="store_true", help="one automatic tau for a whole batch")
    known = parser.add_argument_group("what is known")
    known.add_argument("--noise-var", type=float, help="the noise variance")
    known.add_argument(
        "--noise-cov", metavar="FILE", help="the noise's covariance, M x M, or its diagonal"
    )
    known.add_argument("--mask", metavar="FILE", help="1 for each row of Y that was measured, or 0")
    known.add_argument(
        "--covariates", metavar="FILE", help="M x P columns that are never shrunk, or 'intercept'"
    )
    known.add_argument("--constraint", choices=("real", "nonnegative"), help="on X")
    parser.add_argument(
        "--grid", type=numbers("ROWS:COLS", int), metavar="ROWS:COLS", help="X is an image"
    )
    parser.add_argument("--max-iter", type=int, help="most iterations (default: the solver's)")
    parser.add_argument("--tol", type=float, help="stopping tolerance (default: the solver's)")
    parser.add_argument(
        "--explain",
        type=file_ending((".npz", ".mat")),
        metavar="FILE",
        help="save p_active, sensor_noise and any coefficients, as .npz or .mat",
    )
    parser.add_argument("--transpose-y", action="store_true", help="the file holds L x M")
    parser.add_argument("--transpose-h", action="store_true", help="the file holds N x M")
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    add_columns(parser, of="Y")
    add_columns(parser, "-h", of="H")
    for name in KNOWN:
        add_columns(parser, "-" + name.replace("_", "-"), hidden=True)
    parser.set_defaults(run=run)


def _kind_of_solver(args: Namespace) -> str:
    def given(names: tuple[str, ...]) -> list[str]:
        values = ((name, getattr(args, name)) for name in names)
        return ["--" + n.replace("_", "-") for n, v in values if v is not None and v is not False]

    if args.weights:
        if flags := given(_NOT_FOR_NETWORK):
            raise ValueError(f"{flags[0]} does not apply to --weights")
        return "network"
    flags = given(_DOLSBL_ONLY)
    if flags and args.solver == "bayes":
        raise ValueError(f"{flags[0]} does not apply to --solver bayes; leave out one of the two")
    kind = args.solver or ("dolsbl" if flags else "bayes")
    if kind != "bayes" and (others := given(_BAYES_ONLY)):
        raise ValueError(f"{others[0]} does not apply to {(flags or ['--solver dolsbl'])[0]}")
    return str(kind)


def run(args: Namespace) -> None:
    kind = _kind_of_solver(args)
    if args.noise_var is not None and not 0 <= args.noise_var < math.inf:
        raise ValueError(f"--noise-var must be finite and at least 0, got {args.noise_var}")
    inputs = [args.Y, args.H, args.weights, *(getattr(args, name) for name in KNOWN)]
    guard([args.output, args.plot, args.explain], inputs)
    from .solve_inputs import read_problem

    problem = read_problem(args, sparse=kind != "network")
    from .solve_run import solve  # Only now torch, so that a mistake in a file is told at once.

    solve(args, kind, problem)

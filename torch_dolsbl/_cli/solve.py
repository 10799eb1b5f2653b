"""``dolsbl solve``."""

from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from .._engine.batch import Batch
from .._engine.result import Result
from .._engine.solver import Solver
from .._files import RESULT_SUFFIXES, read_array, require_memory, write_arrays
from .._math.differences import Differences
from .._solvers.fixed import DoLSBL
from .._solvers.tuning import presets
from .options import AddCommand, add_shared, file_ending, guard, network, numbers, progress


def register(add: AddCommand) -> None:
    parser = add(
        "solve",
        help="recover X from files of Y and H",
        description="Recover X from Y = HX + N. Y and H are each FILE or FILE:VARIABLE, in\n"
        ".npy, .npz, .pt, .mat, WAV or text.",
        examples="""\
  dolsbl solve Y.npy H.npy -o result.npz --plot result.png
  dolsbl solve data.mat:Y data.mat:H -o result.mat --noise-var 0.01
  dolsbl solve y.csv H.csv -o result.npz --weights pretrained""",
    )
    parser.add_argument("Y", help="measurements: a vector, M×L, or a batch of M×L")
    parser.add_argument("H", help="dictionary: M×N, or a batch of M×N")
    parser.add_argument(
        "-o", "--output", type=file_ending(RESULT_SUFFIXES), required=True, help=".npz or .mat"
    )
    add_shared(parser, "auto")
    parser.add_argument("--a0", type=float, help="shape of the hyperprior")
    parser.add_argument("--noise-var", type=float, help="the noise variance, if it is known")
    parser.add_argument(
        "--grid", type=numbers("ROWS:COLS", int), metavar="ROWS:COLS", help="X is an image"
    )
    parser.add_argument("--pool", action="store_true", help="one automatic tau for a whole batch")
    parser.add_argument("--max-iter", type=int, help="most iterations (default: 500)")
    parser.add_argument("--tol", type=float, help="stopping tolerance (default: 0.05)")
    parser.add_argument("--transpose-y", action="store_true", help="the file holds L×M")
    parser.add_argument("--transpose-h", action="store_true", help="the file holds N×M")
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    parser.set_defaults(run=run)


def _arrays(args: Namespace) -> tuple[Tensor, Tensor]:
    y, H = (torch.from_numpy(read_array(spec, args.limit)) for spec in (args.Y, args.H))
    y = y.mT if args.transpose_y and y.ndim > 1 else y
    H = H.mT if args.transpose_h and H.ndim > 1 else H
    if H.ndim < 2 or y.ndim < 1:
        return y, H  # the solver names what is wrong
    M, N = H.shape[-2:]
    if y.ndim == 2 and len(y) == 1 < M:
        y = y.mT
    rows = y.shape[0 if y.ndim == 1 else -2]
    if rows != M:
        if y.ndim > 1 and y.shape[-1] == M:
            cure = "Y looks transposed: if its rows are snapshots, add --transpose-y"
        elif rows == N:
            cure = "H looks transposed: add --transpose-h, or give Y first and H second"
        else:
            cure = "each needs one row for each measurement, and batch axes come first"
        raise ValueError(f"Y has shape {tuple(y.shape)} and H has shape {tuple(H.shape)}; {cure}")
    return y, H


def _settings(args: Namespace) -> dict[str, Any]:
    names = "a0", "grid", "max_iter", "tol"
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.pool:
        given["pool"] = True
    if args.weights and given:
        raise ValueError(f"--{next(iter(given)).replace('_', '-')} does not apply to --weights")
    return given


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).add(1).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"--device {name} is not available to this torch") from None


def _require_memory(solver: Solver[Any], batch: Batch, copies: int, limit: int) -> None:
    (M, N), L = batch.H.shape[-2:], batch.y.shape[-1]
    held = batch.y.numel() + 6 * batch.H.numel() + batch.size * N * (L + 3)
    needed = (held + copies * solver._footprint(batch)) * batch.y.element_size()
    require_memory(needed, limit, f"solving {batch.size} of size M={M}, N={N}, L={L}")


def _spread(values: Tensor) -> str:
    least, most = float(values.min()), float(values.max())
    return f"{least:.4g}" if least == most else f"{least:.4g} to {most:.4g}"


def run(args: Namespace) -> None:
    guard([args.output, args.plot], [args.Y, args.H, args.weights])
    settings, device = _settings(args), _device(args.device)
    tau: Any = "auto" if args.tau is None else args.tau
    solver: Solver[Any] = network(args.weights) if args.weights else DoLSBL(tau, **settings)
    auto = tau == "auto" and not args.weights
    y, H = _arrays(args)
    batch = Batch(y, H, args.noise_var, wideband=False, validate=False)
    _require_memory(solver, batch, len(presets(Differences())) if auto else 1, args.limit)
    problem = y.to(device), H.to(device), args.noise_var

    with progress(batch.size * (1 + auto)):
        choice: dict[str, Any] = {}
        if isinstance(solver, DoLSBL):
            choice = solver.choose(*problem)
            settings.update(choice)
            solver = DoLSBL(**settings)
        result = Result(*(field.cpu() for field in solver.to(device)(*problem)))

    write_arrays(args.output, {name: a.numpy() for name, a in result._asdict().items()})
    if args.plot:
        from .. import _plots

        first = (0,) * len(batch.shape)
        _plots.save(_plots.recovery(Result(*(a[first] for a in result))), args.plot)
    report = {**choice, "active rows": result.support.sum(-1), "noise variance": result.noise_var}
    for name, values in {**report, "iterations": result.n_iter}.items():
        print(f"{name:16}{_spread(values)}")
    print(f"wrote {args.output}")

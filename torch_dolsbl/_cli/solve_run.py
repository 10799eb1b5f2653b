"""``dolsbl solve``: the solver, its memory, and its run."""

import math
import re
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch

from .. import BayesDoLSBL, DoLSBL, Explanation, Result
from .._dolsbl.tuning import SHARE_OF_TIME
from .._engine.runtime.progress import part
from .._files import require_memory
from . import solve_sets
from .options import device_named, network, progress
from .solve_inputs import Inputs
from .solve_report import Solution, report, show, write

_CANDIDATES = 5  # that the automatic tau runs side by side
_PROBES = 32


def solve(args: Namespace, kind: str, problem: Inputs) -> None:
    y, H, known, told, doubts = problem
    device = device_named(args.device)
    tau: Any = "auto" if kind == "dolsbl" and args.tau is None else args.tau
    if tau == "auto" and not isinstance(H, np.ndarray):
        if args.tau or args.pool or _memory(y, H, _CANDIDATES, dense=True) <= args.limit:
            _require_memory(y, H, _CANDIDATES, args.limit, dense=True)
            H, told["H"] = H.toarray(), told["H"] + "; made dense to choose tau"
        else:
            tau = None
            doubts.append(
                "H is too large to be made dense for the automatic tau; set it with --tau"
            )
    names = "method", "constraint", "a0", "grid", "max_iter", "tol"
    settings = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    solver: Any
    if kind == "network":
        solver = network(args.weights).to(device)
    elif kind == "bayes":
        solver = BayesDoLSBL(**settings)
    else:
        solver = DoLSBL(tau, pool=args.pool, **settings)
    copies = _CANDIDATES if tau == "auto" else 1
    _require_memory(y, H, copies, args.limit, dense=isinstance(H, np.ndarray))
    # A sparse H follows y to its device.
    H = torch.from_numpy(H).to(device) if isinstance(H, np.ndarray) else H
    arguments = {"y": torch.from_numpy(y).to(device), "H": H, "noise_var": args.noise_var, **known}

    show({**told, "solver": type(solver).__name__})
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=1)
    with progress():
        solution = _run(solver, arguments, settings)
    written = write(solution, args)
    report(solution)
    print(f"wrote {', '.join(map(str, written))}")


def _run(solver: Any, arguments: dict[str, Any], settings: dict[str, Any]) -> Solution:
    if isinstance(solver, BayesDoLSBL):
        found = _explain(solver, arguments)
        details = found.p_active.cpu(), found.sensor_noise.cpu(), int(found.sampled.sum())
        coefficients = None if found.coefficients is None else found.coefficients.cpu()
        sets, usual = solve_sets.of_first(found), _diagonal(arguments.get("noise_cov"))
        return Solution(
            _cpu(found.result),
            {},
            *details,
            sets,
            coefficients,
            usual,
            found.route,
            found.model_error.cpu(),
        )
    if not isinstance(solver, DoLSBL):
        return Solution(_cpu(solver(**arguments)), {})
    split = SHARE_OF_TIME if solver.tau == "auto" else 0
    with part(0, split):
        choice = solver.choose(**arguments)
    with part(split, 1):
        return Solution(_cpu(DoLSBL(**{**settings, **choice})(**arguments)), choice)


def _explain(solver: BayesDoLSBL, arguments: dict[str, Any]) -> Explanation:
    """That the sampler cannot run is the user's to mend, so it is told in terms of the flag."""
    try:
        return solver.explain(**arguments)
    except RuntimeError as error:
        if not str(error).startswith('method="gibbs"'):
            raise
        raise ValueError(re.sub(r'method="(\w+)"', r"--method \1", str(error))) from None


def _diagonal(noise_cov: np.ndarray | None) -> torch.Tensor | None:
    if noise_cov is None:
        return None
    square = noise_cov.shape[-2:] == 2 * noise_cov.shape[-1:]
    return torch.tensor(noise_cov.diagonal(0, -2, -1) if square else noise_cov).real


def _cpu(result: Result) -> Result:
    return Result(*(field.cpu() for field in result))


def _sizes(y: np.ndarray, H: Any) -> tuple[int, int, int, int]:
    problems = math.prod(np.broadcast_shapes(y.shape[:-2], H.shape[:-2]))
    return problems, H.shape[-2], H.shape[-1], y.shape[-1] if y.ndim > 1 else 1


def _memory(y: np.ndarray, H: Any, copies: int, *, dense: bool) -> int:
    """Bytes for the inputs, the results, and the work of one problem: a batch runs in chunks."""
    problems, M, N, L = _sizes(y, H)
    if dense:
        K = min(M, N)
        held, work = 6 * math.prod(H.shape), 2 * K * N + 5 * K * K + 4 * (M + N) * L + 16 * N
    else:
        held, work = 16 * H.nnz, 6 * (M + N) * (L + _PROBES)
    numbers = y.size + held + problems * N * (L + 3) + copies * work
    return int(numbers * np.result_type(y.dtype, H.dtype).itemsize)


def _require_memory(y: np.ndarray, H: Any, copies: int, limit: int, *, dense: bool) -> None:
    what = "solving {} of size M={}, N={}, L={}".format(*_sizes(y, H))
    require_memory(_memory(y, H, copies, dense=dense), limit, what)

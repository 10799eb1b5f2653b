"""The methods that the experiments compare, and how their results are recorded."""

import csv
import io
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from .._atomic import atomic
from .._bayes.solver import BayesDoLSBL
from .._dolsbl.solver import DoLSBL
from .._engine.result import ConvergenceWarning, Result
from .._problems.synthetic import Trials
from .._unrolled.network import UnrolledDoLSBL
from ..baselines import PCSBL, SBL, AdaptiveTVSBL, EMDoLTVSBL

Record = dict[str, Any]

_PAPER_ITERATIONS = 200


class Contender(NamedTuple):
    name: str
    solver: nn.Module
    knows_noise: bool

    def run(self, trials: Trials) -> tuple[Result, Record]:
        """Solve all trials as one batch. Problems that reach ``max_iter`` are counted."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            start = time.perf_counter()
            result = self.solver(trials.y, trials.H, trials.noise_var if self.knows_noise else None)
            seconds = time.perf_counter() - start
        stopped_early = int((~result.converged).sum()) if self.solver.tol else 0
        return result, {"ms": 1e3 * seconds / len(trials.y), "unconverged": stopped_early}


def methods() -> list[Contender]:
    """The paper's methods, held to its 200 iterations, and the package's own."""
    return [
        Contender("SBL", SBL(max_iter=_PAPER_ITERATIONS), True),
        Contender("PCSBL", PCSBL(max_iter=_PAPER_ITERATIONS), True),
        Contender("EM DoL-TV", EMDoLTVSBL(max_iter=_PAPER_ITERATIONS), True),
        Contender("Adaptive-TV", AdaptiveTVSBL(max_iter=_PAPER_ITERATIONS), True),
        Contender("Algorithm 1, noise known", DoLSBL.paper(), True),
        Contender("Algorithm 1", DoLSBL.paper(), False),
        Contender("DoLSBL, noise known", DoLSBL(), True),
        Contender("DoLSBL", DoLSBL(), False),
        Contender("BayesDoLSBL", BayesDoLSBL(), False),
        Contender("pretrained", UnrolledDoLSBL.pretrained(), False),
    ]


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_csv(path: Path, rows: Sequence[Record]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})
    write_text(path, text.getvalue())


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *rows))

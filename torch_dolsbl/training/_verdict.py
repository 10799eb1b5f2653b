"""Whether a training paid: the network before and after, against solvers that need none."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._problems.scores import nse_db
from ._scenes import Sample

BEFORE, AFTER = "network before", "network after"
_WORTH_DB = 0.1


class Score(NamedTuple):
    """One solver's NSE on each problem, and its time for all of them."""

    nse_db: Tensor
    seconds: float


@torch.no_grad()
def score(
    solvers: Mapping[str, nn.Module], samples: Iterable[Sample], precision: torch.dtype
) -> dict[str, Score]:
    """Run every solver on the same batches. Noise alone has no NSE, and is left out."""
    errors: dict[str, list[Tensor]] = {name: [] for name in solvers}
    seconds = dict.fromkeys(solvers, 0.0)
    for sample in (sample.at(precision) for sample in samples if sample.x.any()):
        for name, solver in solvers.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the table says how each solver fared
                if not errors[name]:
                    _estimate(solver, sample)  # a first call pays for what torch sets up
                started = time.perf_counter()
                estimate = _estimate(solver, sample)
            seconds[name] += time.perf_counter() - started
            errors[name].append(nse_db(estimate, sample.x))
    return {name: Score(torch.cat(e), seconds[name]) for name, e in errors.items() if e}


def _estimate(solver: nn.Module, sample: Sample) -> Tensor:
    """X, or zero from a solver that gives up."""
    try:
        return solver(sample.y, sample.H, sample.noise_var if sample.noise_known else None).x
    except FloatingPointError:
        return torch.zeros_like(sample.x)


def _lead(scores: Mapping[str, Score], rival: str) -> tuple[float, bool]:
    """How far the trained network is ahead, and whether that is more than chance and a trifle."""
    gains = scores[rival].nse_db - scores[AFTER].nse_db
    doubt = 2 * float(gains.std()) / math.sqrt(len(gains)) if len(gains) > 1 else math.inf
    return float(gains.mean()), float(gains.mean()) > max(_WORTH_DB, doubt)


def verdict(scores: Mapping[str, Score]) -> str:
    """A table, and a sentence that says whether the trained network is the one to use."""
    if not scores:
        return "No verdict: the held-out problems hold no signal."
    count = len(scores[AFTER].nse_db)
    lines = [
        f"On {count} held-out problems, on the CPU:",
        f"{'':16}{'mean NSE':>12}{'median NSE':>12}{'ms a problem':>14}",
    ]
    for name, (errors, seconds) in scores.items():
        mean, median = errors.mean(), errors.quantile(0.5)
        lines.append(f"{name:16}{mean:9.2f} dB{median:9.2f} dB{1e3 * seconds / count:14.2f}")
    best = min((name for name in scores if name != AFTER), key=lambda n: scores[n].nse_db.mean())
    lead, clear = _lead(scores, best)
    rival = f"the {best}" if best == BEFORE else best
    if clear:
        lines.append(
            f"Training paid: the network is {lead:.2f} dB ahead of the next best, {rival}."
        )
    else:
        standing = f"{-lead:.2f} dB behind" if lead < 0 else f"only {lead:.2f} dB ahead of"
        cure = "train longer" if lead < 0 else "train longer, or raise data.val_batches to be sure"
        lines.append(
            f"Training did not pay: the network is {standing} {rival}. Use that, or {cure}."
        )
    return "\n".join(lines)

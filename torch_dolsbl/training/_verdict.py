"""Whether a training paid: the network before and after, against methods that need none."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._bayes.solver import BayesDoLSBL
from .._dolsbl.solver import DoLSBL
from .._problems.scores import nse_db
from .._unrolled.files import only_scalars
from ._linear import Linear, Moments
from ._module import UnrolledTraining
from ._samples import Sample, hide, measure

BEFORE, AFTER, LINEAR = "network before", "network after", "linear estimate"
_WORTH_DB = 0.1
_SAME_DB, _FASTER = 0.2, 2.0
"""An error within so many dB counts as the same, and a time pays if it is that many times less."""
_QUICK_SECONDS = 0.2
"""A call that takes less is timed twice, since the first pays for what torch sets up."""
_MORE = "raise data.val_batches"
_NARROW = (
    "Such a network is narrow: at other sizes, SNRs or kinds of signal it can be far behind "
    "DoLSBL, and it does not warn."
)


class Verdict(str):
    """A table and a sentence. It is that text, and has the figures too."""

    paid: bool = False
    """Whether the trained network is clearly ahead of the others, or as good in half the time."""
    nse_db: Mapping[str, float] = {}
    """The median of each row of the table."""

    def __repr__(self) -> str:
        return str(self)


class Score(NamedTuple):
    """One solver's NSE on each problem, and its time for all of them."""

    nse_db: Tensor
    seconds: float


@torch.no_grad()
def score(
    solvers: Mapping[str, nn.Module],
    samples: Iterable[Sample],
    precision: torch.dtype,
    limit: float,
    linear: Linear,
) -> dict[str, Score]:
    """Run every solver on the same batches, for ``limit`` seconds or a little more.

    Without x it is the NSE of sensors that are hidden. Noise alone has none, and is left out.
    """
    errors: dict[str, list[Tensor]] = {}
    seconds: dict[str, float] = {}
    started = time.perf_counter()
    for seed, sample in enumerate(a.at(precision) for a in samples):
        shown, hidden = hide(sample, seed) if sample.x is None else (sample, None)
        truth = sample.y[:, hidden] if sample.x is None else sample.x
        if not (some := truth.flatten(1).any(-1)).any():
            continue
        jobs: dict[str, Callable[[], Tensor]]
        jobs = {name: partial(_estimate, solver, shown) for name, solver in solvers.items()}
        if hidden is None:
            jobs[LINEAR] = linear.of_x(sample.y, sample.H, truth)
        else:
            jobs[LINEAR] = linear.of_hidden(sample.y, hidden)
        for name, job in jobs.items():
            taken, found = _timed(job)
            taken = min(taken, _timed(job)[0]) if taken < _QUICK_SECONDS else taken
            seconds[name] = seconds.get(name, 0) + taken
            if hidden is not None and name != LINEAR:
                found = measure(sample.H, found)[:, hidden]
            errors.setdefault(name, []).append(nse_db(found[some], truth[some]).cpu())
        if time.perf_counter() - started > limit:
            break
    return {name: Score(torch.cat(each), seconds[name]) for name, each in errors.items()}


def _timed(job: Callable[[], Tensor]) -> tuple[float, Tensor]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table says how each solver fared
        started, found = time.perf_counter(), job()
    if found.is_cuda:
        torch.cuda.synchronize(found.device)
    return time.perf_counter() - started, found


def _estimate(solver: nn.Module, sample: Sample) -> Tensor:
    """X, or zero from a solver that gives up."""
    try:
        return solver(sample.y, sample.H, sample.told).x
    except FloatingPointError:
        return sample.y.new_zeros(len(sample.y), sample.H.shape[-1], sample.y.shape[-1])


def _lead(scores: Mapping[str, Score], rival: str) -> tuple[float, bool]:
    """How far the trained network is ahead, and whether that is more than chance and a trifle."""
    gains = scores[rival].nse_db - scores[AFTER].nse_db
    doubt = 2 * float(gains.std()) / math.sqrt(len(gains)) if len(gains) > 1 else math.inf
    return float(gains.mean()), float(gains.mean()) > max(_WORTH_DB, doubt)


def _matched(scores: Mapping[str, Score]) -> str | None:
    """The best solver whose error the network has in half its time, if that makes it the choice.

    It does if the network is clearly ahead of all that take less than twice its time.
    """
    slow = [
        name
        for name, (_, seconds) in scores.items()
        if name not in (BEFORE, AFTER, LINEAR) and seconds >= _FASTER * scores[AFTER].seconds
    ]
    if not all(_lead(scores, name)[1] for name in scores if name not in (AFTER, *slow)):
        return None
    level = (name for name in slow if _lead(scores, name)[0] > -_SAME_DB)
    return min(level, key=lambda name: scores[name].nse_db.mean(), default=None)


def _sentence(scores: Mapping[str, Score], more: str) -> tuple[str, bool]:
    """Whether the trained network is the one to use, in words and as a flag."""
    best = min((name for name in scores if name != AFTER), key=lambda n: scores[n].nse_db.mean())
    lead, clear = _lead(scores, best)
    rival = f"the {best}" if best in (BEFORE, LINEAR) else best
    if clear:
        return f"Training paid: the network is {lead:.2f} dB ahead of the next best, {rival}.", True
    if (matched := _matched(scores)) is not None:
        times = {name: scores[name].seconds / scores[AFTER].seconds for name in (matched, best)}
        text = f"Training paid: the network has the error of {matched}, "
        text += f"and is {times[matched]:.1f} times as fast."
        if best != matched:
            text += f" {best} is {-lead:.2f} dB better, and takes {times[best]:.1f} times as long."
        return text, True
    standing = f"{-lead:.2f} dB behind" if lead < 0 else f"only {lead:.2f} dB ahead of"
    cure = "train longer" if lead < 0 else f"train longer, or {more} to be sure"
    return f"Training did not pay: the network is {standing} {rival}. Use that, or {cure}.", False


def verdict(
    scores: Mapping[str, Score],
    what: str = "problems, on the CPU",
    more: str = _MORE,
    *,
    narrow: bool = False,
) -> Verdict:
    """A table and a sentence. A ``narrow`` network has learned only scalars."""
    if not scores:
        return Verdict("No verdict: the held-out problems hold no signal.")
    count = len(scores[AFTER].nse_db)
    lines = [
        f"On {count} held-out {what}:",
        f"{'':16}{'mean NSE':>12}{'median NSE':>12}{'ms a problem':>14}",
    ]
    for name, (errors, seconds) in scores.items():
        mean, median = errors.mean(), errors.quantile(0.5)
        lines.append(f"{name:16}{mean:9.2f} dB{median:9.2f} dB{1e3 * seconds / count:14.2f}")
    sentence, paid = _sentence(scores, more)
    found = Verdict("\n".join([*lines, sentence, *[_NARROW] * narrow]))
    found.paid, found.nse_db = paid, {k: float(a.nse_db.quantile(0.5)) for k, a in scores.items()}
    return found


def judge(
    module: UnrolledTraining,
    samples: Iterable[Sample],
    examples_for: Callable[[int], Tensor],
    device: torch.device,
    limit: float = math.inf,
    more: str = _MORE,
    *,
    blind: bool = False,
) -> Verdict:
    """The verdict on a module's network.

    ``examples_for`` gives what it was trained on with so many rows: x, or y if it was ``blind``.
    """
    network, grid = module.network, getattr(module.network, "grid", None)
    solvers: dict[str, nn.Module] = {
        BEFORE: module.before().to(device).eval(),
        AFTER: copy.deepcopy(network).to(device).eval(),
        "DoLSBL": DoLSBL(grid=grid),
        "BayesDoLSBL": BayesDoLSBL(grid=grid),
    }
    linear = Linear(cache(lambda rows: Moments.of(examples_for(rows), None if blind else grid)))
    scores = score(
        solvers, (a.to(device) for a in samples), module.working_precision, limit, linear
    )
    what = "problems' hidden sensors" if blind else "problems"
    where = "the CPU" if device.type == "cpu" else device
    return verdict(scores, f"{what}, on {where}", more, narrow=only_scalars(network))

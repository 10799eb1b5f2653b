"""Every warning that a solver gives about its result."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from enum import IntEnum
from pathlib import Path
from typing import TypeAlias

import torch
from torch import Tensor

from .inputs.batch import Batch
from .outcome import Outcome, Status
from .result import ConvergenceWarning

_LIBRARIES = Path(__file__).parents[1], Path(torch.__file__).parent

Advice: TypeAlias = str | Callable[[Outcome, Tensor], str]
"""Words, or a function that makes them for the problems of a mask."""

ADVICE: Mapping[IntEnum, Advice] = {
    Status.UNSOLVED: (
        "used up their budget of products or diverged, most likely because H is ill-conditioned "
        "for so little noise. Pass a noise_var 100 times Result.noise_var"
    ),
}


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and any(Path(frame.f_code.co_filename).is_relative_to(a) for a in _LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _some(found: Tensor, bands: int) -> str:
    found = found.reshape(-1, bands).any(-1)
    return f"{int(found.sum())} of {len(found)} problems"


def report(
    batch: Batch, outcome: Outcome, advice: Mapping[IntEnum, Advice], tol: float, max_iter: int
) -> None:
    """Warn of each failure. With no stopping test and no ``validate``, it reads no value."""
    result, status, validate, bands = outcome.result, outcome.status, batch.validate, batch.bands
    if validate and not result.gamma.isfinite().all():
        cure = f"the problem is out of the range of {result.x.dtype}"
        cure += "; rescale y or H, or use double precision"
        if not result.x.isfinite().all():
            raise FloatingPointError(f"the solution is not finite: {cure}")
        warn(f"gamma and x_var overflow: {cure}", RuntimeWarning)
    if (tol == 0 and not validate) or (result.converged if tol else status == 0).all():
        return
    late = ~result.converged
    for kind, words in advice.items():
        found = status == kind.value
        late = late & ~found
        if found.any():
            words = words if isinstance(words, str) else words(outcome, found)
            warn(f"{_some(found, bands)} {words}; see Result.converged")
    if tol > 0 and late.any():
        warn(
            f"{_some(late, bands)} did not converge to tol={tol:g} within max_iter={max_iter}; "
            "see Result.converged"
        )

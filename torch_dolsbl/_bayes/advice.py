"""What ``BayesDoLSBL``'s warnings say: the likely cause, and the one thing to do."""

from collections.abc import Mapping
from enum import IntEnum

from torch import Tensor

from .._engine import report
from .._engine.outcome import Outcome


class Failure(IntEnum):
    """The statuses of this method."""

    UNMIXED = 3
    """Markov chains do not agree."""
    UNDECIDED = 4
    """Y may as well be noise as signal."""
    WRONG_NOISE = 5
    """The data contradict the noise variance that was given."""
    OFFSET = 6
    """Y holds a constant that H does not explain."""
    NEGATIVE = 7
    """X was said to be non-negative, and Y calls for negative entries."""
    UNFIT = 8
    """x misses Y by far more than the noise."""
    UNDETERMINED = 9
    """The error bars exceed x."""
    NOT_SPARSE = 10
    """About as many rows are active as there are measurements, and no noise is left."""


def _wrong_noise(outcome: Outcome, where: Tensor) -> str:
    shown = outcome.details.shown_noise[where]
    given = outcome.result.noise_var.detach()[where]
    return (
        f"show a noise variance of about {shown.median():.2g}, where noise_var is "
        f"{given.median():.2g}. Leave noise_var out, unless x has many small entries"
    )


ADVICE: Mapping[IntEnum, report.Advice] = {
    **report.ADVICE,
    Failure.UNDECIDED: (
        "fit a dense x with no noise as well as they fit noise, so signal and noise cannot be told "
        "apart. x takes y for noise. Pass noise_var"
    ),
    Failure.WRONG_NOISE: _wrong_noise,
    Failure.OFFSET: (
        "have a constant in y that H does not explain, and x makes up for it. Add an intercept: a "
        "column of ones in covariates"
    ),
    Failure.NEGATIVE: (
        "call for negative entries in x, and the constraint forbids those, so x does not explain "
        'y. Check the signs of y and H, or use constraint="real"'
    ),
    Failure.UNFIT: (
        "have an x that misses y by far more than noise_var, so x_var is too low as well. Pass the "
        "mean square of y - Hx as noise_var"
    ),
    Failure.UNDETERMINED: (
        "have error bars that are larger than x, so y does not determine x, though it may "
        "determine Hx. Use fewer or less alike columns, or more measurements"
    ),
    Failure.NOT_SPARSE: (
        "have an x that is not sparse and a noise estimate that collapsed, so x may fit the noise. "
        "Pass noise_var"
    ),
    Failure.UNMIXED: (
        "have Markov chains that do not agree on the support, since several fit y about as well. "
        "x_var holds their spread. Raise max_iter to sample for longer"
    ),
}

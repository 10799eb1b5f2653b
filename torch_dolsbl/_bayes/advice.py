"""What ``BayesDoLSBL``'s warnings say: the likely cause, and the one thing to do."""

from collections.abc import Mapping

from torch import Tensor

from .._engine import report
from .._engine.estimate import Outcome, Status
from .diagnostics import Diagnostics


def _wrong_noise(outcome: Outcome, where: Tensor) -> str:
    shown = Diagnostics(*outcome.details[2][where].unbind(-1)).misfit
    given = outcome.result.noise_var.detach()[where]
    return (
        f"show a noise variance of about {shown.median():.2g}, where noise_var is "
        f"{given.median():.2g}. Leave noise_var out, unless x has many small entries"
    )


ADVICE: Mapping[Status, report.Advice] = {
    **report.ADVICE,
    Status.UNDECIDED: (
        "fit a dense x with no noise as well as they fit noise, so signal and noise cannot be told "
        "apart. x takes y for noise. Pass noise_var"
    ),
    Status.WRONG_NOISE: _wrong_noise,
    Status.OFFSET: (
        "have a constant in y that H does not explain, and x makes up for it. Add an intercept: a "
        "column of ones in covariates"
    ),
    Status.NEGATIVE: (
        "call for negative entries in x, and the constraint forbids those, so x does not explain "
        'y. Check the signs of y and H, or use constraint="real"'
    ),
    Status.UNMIXED: (
        "have Markov chains that do not agree on the support, since several fit y about as well. "
        "x_var holds their spread. Raise max_iter to sample for longer"
    ),
}

"""Block-sparse recovery by sparse Bayesian learning with a prior on differences of log-variances.

Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._backends.products import Operator
    from ._engine.result import ConvergenceWarning, Result
    from ._layer import RecoveryLayer
    from ._network.unrolled import UnrolledDoLSBL
    from ._solvers.bayes import BayesDoLSBL, Explanation
    from ._solvers.fixed import DoLSBL

__version__ = "0.2.0"
__all__ = [
    "BayesDoLSBL",
    "ConvergenceWarning",
    "DoLSBL",
    "Explanation",
    "Operator",
    "RecoveryLayer",
    "Result",
    "UnrolledDoLSBL",
]

_HOMES = {
    "BayesDoLSBL": "._solvers.bayes",
    "ConvergenceWarning": "._engine.result",
    "DoLSBL": "._solvers.fixed",
    "Explanation": "._solvers.bayes",
    "Operator": "._backends.products",
    "RecoveryLayer": "._layer",
    "Result": "._engine.result",
    "UnrolledDoLSBL": "._network.unrolled",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

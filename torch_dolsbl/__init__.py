"""Block-sparse recovery by sparse Bayesian learning with a prior on differences of log-variances.

Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _compat

if TYPE_CHECKING:
    from ._bayes.explanation import Explanation
    from ._bayes.solver import BayesDoLSBL
    from ._dolsbl.solver import DoLSBL
    from ._engine.inputs.kronecker import Kronecker
    from ._engine.result import ConvergenceWarning, Result
    from ._layer import RecoveryLayer
    from ._posterior.products import Operator
    from ._tracker import Tracker
    from ._unrolled.bayes import UnrolledBayes
    from ._unrolled.network import UnrolledDoLSBL

__version__ = "0.4.0"
__all__ = [
    "BayesDoLSBL",
    "ConvergenceWarning",
    "DoLSBL",
    "Explanation",
    "Kronecker",
    "Operator",
    "RecoveryLayer",
    "Result",
    "Tracker",
    "UnrolledBayes",
    "UnrolledDoLSBL",
]

_HOMES = {
    "BayesDoLSBL": "._bayes.solver",
    "ConvergenceWarning": "._engine.result",
    "DoLSBL": "._dolsbl.solver",
    "Explanation": "._bayes.explanation",
    "Kronecker": "._engine.inputs.kronecker",
    "Operator": "._posterior.products",
    "RecoveryLayer": "._layer",
    "Result": "._engine.result",
    "Tracker": "._tracker",
    "UnrolledBayes": "._unrolled.bayes",
    "UnrolledDoLSBL": "._unrolled.network",
}

_compat.serve_old_modules()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
        _compat.allow_old_names()
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

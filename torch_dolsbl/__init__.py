"""Block-sparse recovery by Exp-DoL sparse Bayesian learning, fixed or unrolled."""

from ._layer import RecoveryLayer
from ._solvers.fixed import DoLSBL
from ._solvers.result import ConvergenceWarning, Result
from ._solvers.unrolled import UnrolledDoLSBL

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "DoLSBL", "RecoveryLayer", "Result", "UnrolledDoLSBL"]

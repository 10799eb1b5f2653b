"""Where the pickles of release 0.1.0 look for these classes."""

from .._engine.result import ConvergenceWarning, Result

__all__ = ["ConvergenceWarning", "Result"]

"""Where the pickles of release 0.1.0 look for this class."""

from .._network.prior import LearnedPrior

__all__ = ["LearnedPrior"]

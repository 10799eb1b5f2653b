"""Where the pickles of release 0.1.0 look for this class."""

from .._network.unrolled import UnrolledDoLSBL

__all__ = ["UnrolledDoLSBL"]

"""Lightning parts: train ``UnrolledDoLSBL``, or run any solver over a large set of problems."""

from .data import SyntheticData
from .module import UnrolledTraining
from .scenes import Scene

__all__ = ["Scene", "SyntheticData", "UnrolledTraining"]

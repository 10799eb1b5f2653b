"""Reading users' arrays and recordings, and writing results.

Whatever a user can get wrong raises a ValueError of one line: the file, the cause, the cure.
"""

from .memory import DEFAULT_LIMIT, require_memory
from .output import RESULT_SUFFIXES, check_outputs, write_arrays
from .read import read_array, read_wav
from .source import path_of

__all__ = [
    "DEFAULT_LIMIT",
    "RESULT_SUFFIXES",
    "check_outputs",
    "path_of",
    "read_array",
    "read_wav",
    "require_memory",
    "write_arrays",
]

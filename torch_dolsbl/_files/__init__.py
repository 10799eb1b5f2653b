"""Reading users' arrays and recordings, and writing results.

Whatever a user can get wrong raises a ValueError of one line: the file, the cause, the cure.
"""

from .memory import DEFAULT_LIMIT, require_memory
from .output import RESULT_SUFFIXES, atomic, check_outputs, write_arrays

__all__ = [
    "DEFAULT_LIMIT",
    "RESULT_SUFFIXES",
    "atomic",
    "check_outputs",
    "require_memory",
    "write_arrays",
]

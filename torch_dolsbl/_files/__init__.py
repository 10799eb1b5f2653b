"""Reading users' arrays and recordings, and writing results.

Whatever a user can get wrong raises a ValueError of one line: the file, the cause, the cure.
"""

from .content import Columns, Loaded
from .location import path_of
from .memory import DEFAULT_LIMIT, require_memory
from .output import check_outputs, write_arrays, write_table
from .read import load, read_array
from .recordings.wav import Wav, is_recording, open_wav, read_wav

__all__ = [
    "DEFAULT_LIMIT",
    "Columns",
    "Loaded",
    "Wav",
    "check_outputs",
    "is_recording",
    "load",
    "open_wav",
    "path_of",
    "read_array",
    "read_wav",
    "require_memory",
    "write_arrays",
    "write_table",
]

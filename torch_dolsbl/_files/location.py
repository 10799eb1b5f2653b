"""Which file, and which variable in it, a FILE:VARIABLE argument means."""

import os
from dataclasses import dataclass
from pathlib import Path

from .errors import Refusal


@dataclass(frozen=True)
class Location:
    path: Path
    variable: str | None = None

    @classmethod
    def parse(cls, spec: str) -> "Location":
        """Split at the colon that leaves the longest name of an existing file."""
        if os.path.exists(spec):
            return cls(Path(spec))
        colons = [at for at in range(len(spec) - 1, 0, -1) if spec[at] == ":"]
        existing = [at for at in colons if os.path.isfile(spec[:at])]
        # For a missing file, the suffix tells a file's name from a drive letter.
        for at in existing or [at for at in colons if Path(spec[:at]).suffix]:
            return cls(Path(spec[:at]), spec[at + 1 :] or None)
        return cls(Path(spec))

    def require_unnamed(self) -> None:
        """Refuse a variable's name for a file that holds one array without a name."""
        if self.variable is not None:
            raise Refusal(f"holds one array without a name; leave out ':{self.variable}'")


def path_of(spec: str) -> Path:
    """The file part of FILE or FILE:VARIABLE."""
    return Location.parse(spec).path


def beside(path: Path, name: str) -> Path:
    """The other file of a format that has two."""
    named = path.with_name(name)
    for other in path, named, named.with_suffix(named.suffix.upper()):
        if other.name.lower() == name.lower() and other.is_file():
            return other
    raise Refusal(f"needs {name} beside it; copy the two files together")

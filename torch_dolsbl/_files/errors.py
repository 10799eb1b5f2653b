"""One line for everything that can be wrong with a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class Refusal(ValueError):
    """A cause and a cure, worded for the user. `reading` puts the file's name in front."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that `path` has content, and turn any failure to read it into a ValueError."""
    try:
        if path.is_dir():
            raise Refusal("is a directory; give the name of a file")
        size = path.stat().st_size
        if not path.is_file():
            raise Refusal("is not a regular file; save the data to a file first")
        if size == 0:
            raise Refusal("is empty; save it again")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Refusal as error:
        raise ValueError(" ".join(f"{path}: {error}".splitlines())) from None
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{path}: no such file; check the name and the directory") from None
    except PermissionError:
        raise ValueError(f"{path}: may not be read; check its permissions") from None
    except MemoryError:
        raise ValueError(f"{path}: does not fit in the free memory; use a smaller array") from None
    except ImportError as error:
        raise ValueError(f"{path}: its reader cannot be loaded ({error})") from error
    except Exception as error:  # The libraries raise nearly every type of error on a broken file.
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(
            f"{path}: is damaged or cut off ({detail}); save or copy it again"
        ) from error

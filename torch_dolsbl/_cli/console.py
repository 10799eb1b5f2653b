"""The terminal: messages in any encoding, Ctrl-C, and the progress bar."""

import codecs
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

_SPELLED = {"−": "-", "–": "-", "×": "x", "±": "+-", "°": " deg", "≤": "<=", "≥": ">=", "≈": "~"}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


def say(kind: str, message: object) -> None:
    """One line on stderr."""
    wipe = "\r" if sys.stderr is not None and sys.stderr.isatty() else ""  # over any progress bar
    print(f"{wipe}dolsbl: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def survive_any_encoding() -> None:
    """Spell out what the console's code page lacks, instead of failing on it."""
    codecs.register_error("dolsbl", _spell)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="dolsbl")


def _spell(error: UnicodeError) -> tuple[str, int]:
    import unicodedata

    assert isinstance(error, UnicodeEncodeError)
    char = error.object[error.start]
    name = unicodedata.name(char, "").replace("LAMDA", "LAMBDA")
    spelled = _SPELLED.get(char, ascii(char)[1:-1])
    if name.startswith("GREEK") and name.count(" ") == 3:
        spelled = name.split()[-1].lower() if "SMALL" in name else name.split()[-1].title()
    elif char in _SUPERSCRIPTS:
        spelled = f"^{_SUPERSCRIPTS.index(char)}"
    return spelled, error.start + 1


@contextmanager
def interruptible(whole_process: bool) -> Iterator[None]:
    """If the block is all that the process does, make Ctrl-C safe in imports and on the way out."""
    ours = whole_process and threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _interrupt(_: int, frame: FrameType | None) -> None:
    # Extension modules that are loading swallow a KeyboardInterrupt, reword it or abort on it.
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            os.write(2, b"dolsbl: error: interrupted\n")
            os._exit(130)
        frame = frame.f_back
    raise KeyboardInterrupt


def progress() -> AbstractContextManager[None]:
    """On a terminal, show how far the solvers are, once they have run for a second."""
    from .._engine.runtime.terminal import progress_bar

    return progress_bar(delay=1)

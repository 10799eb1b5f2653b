"""The ``dolsbl`` command.

Until the arguments are parsed, nothing but the standard library is imported: each command's module
imports its work inside ``run``.
"""

import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. What a user can get wrong ends in one line and a non-zero status."""
    try:
        from .console import interruptible

        with interruptible(whole_process=argv is None):
            from .commands import run

            return run(sys.argv[1:] if argv is None else list(argv))
    except KeyboardInterrupt:
        print("dolsbl: error: interrupted", file=sys.stderr)
        return 130

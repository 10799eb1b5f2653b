"""The ``dolsbl`` command."""

import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from . import demo, doa, reproduce, solve, train
from .options import Parser


def _parser() -> Parser:
    parser = Parser(
        prog="dolsbl",
        description="Recover block-sparse signals by Exp-DoL sparse Bayesian learning.",
        examples="""\
  dolsbl demo
  dolsbl solve Y.mat H.mat -o result.npz
  dolsbl doa snapshots.npy --spacing 0.5
  dolsbl solve --help""",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in demo, solve, doa, reproduce, train:
        command.register(commands.add_parser)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"dolsbl: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. What a user can get wrong ends in one line and a non-zero status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if argv[:1] == ["train"]:
                train.fit(argv[1:])
            else:
                args = _parser().parse_args(argv)
                args.run(args)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    return 0

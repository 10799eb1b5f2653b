"""What several commands share."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from .console import progress as progress
from .console import say as say

if TYPE_CHECKING:
    import torch

    from .._files import Columns
    from .._unrolled.files import Either

DEFAULT_GB = 4
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
PAIRS = ("re,im", "im,re", "mag,deg", "mag,rad", "db,deg", "db,rad", "none")


class Parser(argparse.ArgumentParser):
    """Ends its help with examples, and gives an error as one line."""

    def __init__(self, examples: str, **settings: Any) -> None:
        settings["formatter_class"] = argparse.RawDescriptionHelpFormatter
        super().__init__(epilog=f"examples:\n{examples}", allow_abbrev=False, **settings)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Name a mistyped flag first: argparse would ask for the one that it stands for."""
        flags = self._option_string_actions
        words = [] if self._subparsers else args or []
        for word in [] if {"-h", "--help"} & set(words) else words:
            flag = word.partition("=")[0]
            if flag == "--":
                break
            if flag.startswith("--") and flag not in flags:
                from difflib import get_close_matches

                hint = "".join(f" (did you mean {f}?)" for f in get_close_matches(flag, flags, 1))
                self.error(f"{flag} is not a flag{hint}")
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        message = " ".join(message.split())
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


KNOWN = "mask", "noise_cov", "covariates"
"""The solvers' arguments that ``dolsbl solve`` reads from files, besides y and H."""
AddCommand: TypeAlias = Callable[..., Parser]


def numbers(form: str, kind: type = float) -> Callable[[str], tuple[Any, ...]]:
    """A parser of finite numbers between colons, as many as ``form`` shows."""

    def parse(text: str) -> tuple[Any, ...]:
        try:
            values = tuple(kind(part) for part in text.split(":"))
        except ValueError:
            values = ()
        if len(values) != form.count(":") + 1 or not all(map(math.isfinite, values)):
            raise argparse.ArgumentTypeError(f"expected {form}, got {text!r}")
        return values

    return parse


def positive(text: str) -> float:
    (value,) = numbers("a number")(text)
    if value <= 0:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return value


def _tau(text: str) -> float | str:
    return text if text == "auto" else numbers("a number or auto")(text)[0]


def file_ending(suffixes: Sequence[str]) -> Callable[[str], Path]:
    def parse(text: str) -> Path:
        if Path(text).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text} must end in {' or '.join(suffixes)}")
        return Path(text)

    return parse


def add_shared(parser: Parser, default_tau: str) -> None:
    solver = parser.add_mutually_exclusive_group()
    solver.add_argument(
        "--tau", type=_tau, help=f"weight of the total variation, or auto (default: {default_tau})"
    )
    solver.add_argument(
        "--weights",
        metavar="FILE",
        help="run the unrolled network in FILE, or 'pretrained' or 'v1'",
    )
    parser.add_argument(
        "--plot", type=file_ending(PLOT_SUFFIXES), metavar="FILE", help="save a picture"
    )
    parser.add_argument(
        "--max-memory",
        dest="limit",
        type=lambda text: int(positive(text) * 2**30),
        default=DEFAULT_GB * 2**30,
        metavar="GB",
        help=f"refuse what needs more memory than this (default: {DEFAULT_GB})",
    )


def add_columns(
    parser: Parser, suffix: str = "", of: str = "the table", *, hidden: bool = False
) -> None:
    """The flags that say how to read a table. Those of a second file end in `suffix`."""
    if hidden:
        parser.add_argument(f"--columns{suffix}", help=argparse.SUPPRESS)
        parser.add_argument(f"--pair{suffix}", choices=PAIRS, help=argparse.SUPPRESS)
        return
    group = parser.add_argument_group(f"columns of {of}")
    group.add_argument(
        f"--columns{suffix}",
        metavar="LIST",
        help="read these, in this order, by name or counted from 0: re,im or 2,1 or 1: or all",
    )
    group.add_argument(
        f"--pair{suffix}",
        choices=PAIRS,
        metavar="HOW",
        help=f"each two columns are one complex column: {' | '.join(PAIRS)}",
    )
    if not suffix:
        group.add_argument(
            "--comma",
            choices=("decimal", "separator", "thousands"),
            help="what the comma in 1,234 is, where a text file leaves it open",
        )
        group.add_argument(
            "--first-row",
            choices=("labels", "data"),
            help="what a first row 0,1,2,... is, where a table leaves it open",
        )


def columns(args: argparse.Namespace, suffix: str = "") -> "Columns":
    from .._files import Columns

    keep, pair = (getattr(args, name + suffix.replace("-", "_")) for name in ("columns", "pair"))
    return Columns(keep, pair, args.comma, args.first_row, flag_suffix=suffix)


def device_named(name: str) -> "torch.device":
    import torch

    try:
        return torch.zeros(1, device=name).add(1).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"--device {name} is not available to this torch") from None


def network(weights: str) -> "Either":
    from .._unrolled.files import named

    return named(weights).requires_grad_(False)


def guard(outputs: Sequence[Path | None], inputs: Sequence[str | None]) -> None:
    """Before any work, check the outputs against the inputs. None stands for one not given."""
    from .._files import check_outputs, path_of

    check_outputs([path for path in outputs if path], [path_of(spec) for spec in inputs if spec])

"""``dolsbl train`` and ``dolsbl export``."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .options import AddCommand, guard


def register(add: AddCommand) -> None:
    # Listed for the help only: LightningCLI parses its arguments.
    add("train", help="fit, validate or test the unrolled network", examples="")
    parser = add(
        "export",
        help="turn a training checkpoint into a weights file",
        examples="  dolsbl export runs/smoke/version_0/checkpoints/last.ckpt mine.npz",
    )
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("weights", type=Path, help="the file to write")
    parser.set_defaults(run=export)


def fit(argv: Sequence[str]) -> None:
    from ..training._cli import run

    run(argv)


def export(args: Namespace) -> None:
    from ..training._module import network_of

    guard([args.weights], [str(args.checkpoint)])
    network_of(args.checkpoint).save(args.weights)
    print(f"wrote {args.weights}")

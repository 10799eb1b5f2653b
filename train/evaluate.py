"""Score weights files on problems that no training draws."""

from collections.abc import Sequence

from benchmarks.paper_cases import accuracy
from torch_dolsbl._cli.options import Parser, network
from torch_dolsbl._engine.inputs import checks
from torch_dolsbl._experiments.methods import markdown


def evaluate(argv: Sequence[str]) -> None:
    parser = Parser(
        prog="python -m train evaluate",
        description="Medians of: gap to the oracle in dB / noise variance error in dB / F1.",
        examples="  python -m train evaluate mine.npz pretrained",
    )
    parser.add_argument("weights", nargs="+", help="weights files, or 'pretrained'")
    parser.add_argument("--trials", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args(argv)
    try:
        networks = {name: network(name) for name in args.weights}
        header, *rows = accuracy(networks, checks.count("--trials", args.trials), args.seed)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(markdown(header, rows))

"""``dolsbl reproduce``."""

from argparse import Namespace
from pathlib import Path

from .options import AddCommand, guard


def register(add: AddCommand) -> None:
    parser = add(
        "reproduce",
        help="run an experiment of the paper",
        description="Run an experiment of the paper with every method, and write its results\n"
        "as CSV, its figure as PNG and its tables as Markdown.",
        examples="  dolsbl reproduce synthetic\n  dolsbl reproduce doa --trials 50 -o mine",
    )
    parser.add_argument("experiment", choices=["synthetic", "doa"])
    parser.add_argument("--trials", type=int, help="default: 16 for synthetic, 20 for doa")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("results"), help="folder (default: results)"
    )
    parser.set_defaults(run=run)


def run(args: Namespace) -> None:
    from .._engine.inputs import checks
    from .._experiments import directions, synthetic

    experiment = synthetic if args.experiment == "synthetic" else directions
    trials = experiment.TRIALS if args.trials is None else checks.count("--trials", args.trials)
    seed = checks.count("--seed", args.seed, 0)
    args.output.mkdir(parents=True, exist_ok=True)
    stem = args.output / args.experiment
    guard([stem.with_suffix(suffix) for suffix in (".csv", ".png", ".md")], [])
    print(experiment.run(stem, trials, seed))
    print(f"wrote {stem}.csv, .png and .md")

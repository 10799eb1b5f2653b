"""``dolsbl train`` and ``dolsbl export``."""

import difflib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .options import AddCommand, Parser, guard

_COMMANDS = ("fit", "validate", "test")
_SECTIONS = {
    "model": "layers learn_scalars learn_prior checkpoint lr prior_lr decay_steps noise_weight "
    "gamma_weight start_from learn_context network grid H learn_H",
    "data": "scenes batch_size val_batches seed num_workers",
    "trainer": "",
}
"""The options of each section, known without Lightning, whose import takes seconds."""
_FLAGS = "config ckpt_path seed_everything print_config weights_only verbose help"
_HELP = """\
Train an unrolled network (fit), or score it on held-out problems (validate, test).
A fit ends with a checkpoint, a weights file beside it, and a verdict.

  -c, --config RECIPE     a YAML file, or one of smoke, fast, paper, default, finetune,
                          bayes and signals; a later one overrides an earlier one
  --ckpt_path FILE        the checkpoint to resume or to score
  --model.OPTION VALUE    network (dolsbl or bayes), layers, grid, learn_scalars,
                          learn_prior, learn_context, start_from, lr, prior_lr,
                          decay_steps, noise_weight, gamma_weight, checkpoint;
                          H and learn_H are for loaders in Python
  --data.OPTION VALUE     scenes, batch_size, val_batches, seed, num_workers
  --trainer.OPTION VALUE  any of Lightning's Trainer, such as max_steps or devices
  --seed_everything N     the seed of the first weights (default: 0)
  --print_config          print every option as a recipe, and stop
  --help=all              describe every option"""
_EXAMPLES = """\
  dolsbl train fit --config smoke --trainer.max_steps 100
  dolsbl train fit --config finetune --config my_scenes.yaml"""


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


def _mistake(flag: str) -> str | None:
    """What is wrong with a flag's name. As in Lightning's parser, it may be cut short."""
    section, dot, rest = flag[2:].split("=")[0].rstrip("+").partition(".")
    if dot and section in _SECTIONS:
        prefix, name, known = f"{section}.", rest.split(".")[0], _SECTIONS[section].split()
    else:
        prefix, name, known = "", section + dot + rest, [*_FLAGS.split(), *_SECTIONS]
    if not known or any(option.startswith(name) for option in known):
        return None
    options = [f"{key}.{option}" for key, text in _SECTIONS.items() for option in text.split()]
    options += [
        *_FLAGS.split(),
        "trainer.max_steps" if section in _SECTIONS else f"trainer.{rest or 'max_steps'}",
    ]
    exact = [option for option in options if option.endswith(f".{name}")]
    close = exact or difflib.get_close_matches(prefix + name, options, 1)
    return f"--{prefix}{name} is not an option" + (f"; did you mean --{close[0]}?" if close else "")


def fit(argv: Sequence[str]) -> None:
    usage = f"%(prog)s {{{','.join(_COMMANDS)}}} --config RECIPE [options]"
    parser = Parser(prog="dolsbl train", usage=usage, description=_HELP, examples=_EXAMPLES)
    if not argv or {"-h", "--help"} & set(argv):
        parser.parse_args(["--help"])
    if not argv[0].startswith("-") and argv[0] not in _COMMANDS:
        raise ValueError(f"train has no command {argv[0]!r}; use one of {', '.join(_COMMANDS)}")
    for word in argv:
        if word.startswith("--") and (mistake := _mistake(word)):
            raise ValueError(mistake)

    from ..training._cli import run

    run(["--help" if word == "--help=all" else word for word in argv])


def export(args: Namespace) -> None:
    from ..training._module import network_of

    guard([args.weights], [str(args.checkpoint)])
    network_of(args.checkpoint).save(args.weights)
    print(f"wrote {args.weights}")

"""``fit``, ``validate`` and ``test``, through LightningCLI."""

import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import SIGTERMException

from .._unrolled.network import CONFIG, UnrolledDoLSBL
from . import _recipe
from ._callbacks import TERMINATED, SaveAndJudge, ScheduleFigure
from ._curves import WholeCurves, watched
from ._data import EXPECTED_WARNINGS, SyntheticData
from ._devices import working_accelerator
from ._module import UnrolledTraining, network_of

_EXPECTED_WARNINGS = (
    *EXPECTED_WARNINGS,
    ".*LightningCLI's args parameter",
    ".*checkpoint that ended before the epoch ended",  # the sampler resumes from the step
)


def _drop_what_cannot_apply(model: Any) -> None:
    """Let one flag give the default recipe other layers, or none with a learned prior."""
    if model.learn_context and not model.learn_prior:
        warnings.warn("model.learn_context is off, for it needs learn_prior", stacklevel=1)
        model.learn_context = False
    if model.start_from == "v1":
        first = UnrolledDoLSBL.pretrained("v1")
        if (model.layers, model.learn_prior) != (first.layers, first.learn_prior):
            warnings.warn("the weights v1 do not fit this network; starting afresh", stacklevel=1)
            model.start_from = None


class _CLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {k: v for k, v in LightningCLI.subcommands().items() if k != "predict"}

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        # Next, LightningCLI writes a checkpoint's options over all of the model's.
        self.asked: dict[str, Any] = {}
        command = self.config.subcommand
        if self.config[command].ckpt_path:
            self.asked = dict(parser.parse_args(args, defaults=False)[command].get("model", {}))

    def before_instantiate_classes(self) -> None:
        config = self.config[self.config.subcommand]
        if config.trainer.accelerator == "auto":
            config.trainer.accelerator = working_accelerator()
        if config.ckpt_path and Path(config.ckpt_path).is_file():
            self._reconcile(config.model)
        _drop_what_cannot_apply(config.model)

    def _reconcile(self, saved: Any) -> None:
        """Apply the options that were asked for over the checkpoint's, or refuse them."""
        saved.start_from = None  # the checkpoint holds every weight
        for name, value in self.asked.items():
            if name == "start_from" or saved[name] == value:
                continue
            clash = f"model.{name} is {value}, but {saved[name]} in the checkpoint"
            if name not in (*CONFIG, "learn_context", "network", "grid"):
                warnings.warn(f"{clash}; going on with {value}", stacklevel=1)
                saved[name] = value
            elif self.subcommand == "fit":
                cure = f"set it to {saved[name]}, or start afresh without --ckpt_path"
                raise ValueError(f"{clash}, whose weights fix it; {cure}")
            else:
                warnings.warn(f"{clash}, whose network is the one scored", stacklevel=1)


def _arguments(argv: Sequence[str], curves: WholeCurves) -> list[str]:
    """Resolve recipes, refuse a bad checkpoint at once, and never unpickle one."""
    words: list[str] = []
    for arg in argv:
        words += arg.split("=", 1) if arg.startswith(("--config=", "--ckpt_path=")) else [arg]
    args = words[:1]
    for option, value in pairwise(words):
        if option == "--ckpt_path" and not value.isidentifier() and "://" not in value:
            network_of(Path(value))
            curves.follow(Path(value))
        if option in ("--config", "-c"):
            args[-1:] = _recipe.resolve(value)
        else:
            args.append(value)
    if args and args[0] in _CLI.subcommands():
        args.insert(1, "--weights_only=true")
    return args


def run(argv: Sequence[str]) -> None:
    curves = WholeCurves()
    with warnings.catch_warnings():
        for message in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            _CLI(
                UnrolledTraining,
                SyntheticData,
                args=_arguments(argv, curves),
                parser_kwargs={"prog": "dolsbl train", "exit_on_error": False},
                seed_everything_default=0,
                auto_configure_optimizers=False,
                save_config_kwargs={"overwrite": True},
                trainer_defaults={
                    "callbacks": [curves, ScheduleFigure(), SaveAndJudge()],
                    "num_sanity_val_steps": -1,
                    "enable_progress_bar": watched(),
                },
            )
        except SIGTERMException:  # outside the training steps; Lightning gives it status 0
            raise SystemExit(TERMINATED) from None
        except (ArgumentError, MisconfigurationException, ValueError) as error:
            if "nrecognized arguments" in str(error):
                for flag in (word for word in str(error).split() if word.startswith("--")):
                    _recipe.check_key(flag[2:].split("=")[0])
            raise ValueError(_recipe.one_line(error)) from None

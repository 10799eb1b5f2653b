"""``fit``, ``validate`` and ``test``, through LightningCLI."""

import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI

from ._data import SyntheticData
from ._module import UnrolledTraining, network_of

_EXAMPLE = "example: dolsbl train fit --config smoke --trainer.max_steps 100"
_EXPECTED_WARNINGS = (
    ".*LightningCLI's args parameter",
    ".*does not have many workers",  # batches are cheap next to a step
    ".*checkpoint that ended before the epoch ended",  # the sampler resumes from the step
    ".*isinstance.treespec, LeafSpec",
)


class _ScheduleFigure(Callback):
    """Keeps ``schedule.png``, tau and rho by layer, up to date beside the logs."""

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        from .. import _plots

        folder = trainer.log_dir  # every rank must ask: it is broadcast
        if trainer.is_global_zero and folder and isinstance(module, UnrolledTraining):
            Path(folder).mkdir(parents=True, exist_ok=True)
            _plots.save(_plots.schedule(module.network), Path(folder) / "schedule.png")


class _FinalCheckpoint(Callback):
    """Makes ``last.ckpt`` the last step, also when that falls between two periodic checkpoints."""

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        folder = getattr(trainer.checkpoint_callback, "dirpath", None)
        if folder:
            trainer.save_checkpoint(Path(folder) / "last.ckpt", weights_only=False)


class _CLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {k: v for k, v in LightningCLI.subcommands().items() if k != "predict"}


def _recipe(argument: str) -> str:
    """A bare name such as ``smoke`` stands for the recipe of that name in the package."""
    package = Path(__file__).parent.parent
    for folder in package / "_recipes", package.parent / "configs":
        if argument.isidentifier() and (folder / f"{argument}.yaml").is_file():
            return str(folder / f"{argument}.yaml")
    return argument


def _arguments(argv: Sequence[str]) -> list[str]:
    """Resolve recipes, refuse a bad checkpoint at once, and never unpickle one."""
    args: list[str] = []
    for arg in argv:
        args += arg.split("=", 1) if arg.startswith(("--config=", "--ckpt_path=")) else [arg]
    for index, (option, value) in enumerate(pairwise(args), 1):
        if option in ("--config", "-c"):
            args[index] = _recipe(value)
        elif option == "--ckpt_path" and not value.isidentifier() and "://" not in value:
            network_of(Path(value))
    if args and args[0] in _CLI.subcommands():
        args.insert(1, "--weights_only=true")
    return args or ["--help"]


def run(argv: Sequence[str]) -> None:
    parser = {"prog": "dolsbl train", "epilog": _EXAMPLE, "exit_on_error": False}
    with warnings.catch_warnings():
        for message in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            _CLI(
                UnrolledTraining,
                SyntheticData,
                args=_arguments(argv),
                parser_kwargs=parser,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                save_config_kwargs={"overwrite": True},
                trainer_defaults={"callbacks": [_ScheduleFigure(), _FinalCheckpoint()]},
            )
        except ArgumentError as error:
            raise ValueError(str(error)) from None

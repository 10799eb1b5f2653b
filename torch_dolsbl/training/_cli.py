"""``fit``, ``validate`` and ``test``, through LightningCLI."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI

from ._data import SyntheticData
from ._module import UnrolledTraining

_EXPECTED_WARNINGS = (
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


def run(argv: Sequence[str]) -> None:
    args = [
        _recipe(arg) if before in ("--config", "-c") else arg
        for before, arg in zip(["", *argv], argv, strict=False)
    ]
    with warnings.catch_warnings():
        for message in (*_EXPECTED_WARNINGS, ".*LightningCLI's args parameter"):
            warnings.filterwarnings("ignore", message)
        _CLI(
            UnrolledTraining,
            SyntheticData,
            args=args or ["--help"],
            seed_everything_default=0,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={"callbacks": [_ScheduleFigure()]},
        )

"""What a run shows: curves from before its first step, and a bar if someone watches."""

import csv
import sys
from pathlib import Path

from lightning import Callback, LightningModule, Trainer


def watched() -> bool:
    """Whether the output goes to a terminal or a notebook, and not to a file."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stdout, "isatty", bool)())


class WholeCurves(Callback):
    """Logs the validation before the first step, and in a resumed run what came before it."""

    def __init__(self) -> None:
        self.earlier: list[dict[str, float]] = []

    def follow(self, checkpoint: Path) -> None:
        """Read the curves of the run that wrote it, now: the new run may replace their file."""
        path = checkpoint.parent.parent / "metrics.csv"
        try:
            with path.open(newline="", encoding="utf-8") as file:
                rows = list(csv.DictReader(file))
        except (OSError, ValueError, csv.Error):
            return
        for row in rows:
            try:
                found = {name: float(value) for name, value in row.items() if value != ""}
            except (TypeError, ValueError):  # a row that was cut off, or is not of numbers
                continue
            self.earlier += [found] if "step" in found else []

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        for row in self.earlier:
            if row["step"] < trainer.global_step:
                _log(trainer, row, int(row["step"]))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking and not trainer.global_step:
            _log(trainer, {name: float(a) for name, a in trainer.callback_metrics.items()}, 0)


def _log(trainer: Trainer, values: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics({name: a for name, a in values.items() if name != "step"}, step)

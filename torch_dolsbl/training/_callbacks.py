"""What a run of ``dolsbl train fit`` leaves behind, however it ends."""

import itertools
import os
import signal
import tempfile
import threading
from pathlib import Path

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import ModelCheckpoint

from .._unrolled.files import Either
from .._unrolled.network import UnrolledDoLSBL
from ._module import UnrolledTraining
from ._verdict import judge

TERMINATED = 128 + signal.SIGTERM
"""The status by which a shell knows that SIGTERM ended a process."""


class ScheduleFigure(Callback):
    """Keeps ``schedule.png``, tau and rho by layer, up to date beside the logs."""

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        from .. import _plots

        folder = trainer.log_dir  # every rank must ask: it is broadcast
        if trainer.is_global_zero and folder and isinstance(module.network, UnrolledDoLSBL):
            before = module.before()  # type: ignore[operator]
            Path(folder).mkdir(parents=True, exist_ok=True)
            _plots.save(_plots.schedule(module.network, before), Path(folder) / "schedule.png")


def _own_last(trainer: Trainer, keeper: ModelCheckpoint) -> str:
    """This run's ``last.ckpt``: ``last-v1.ckpt`` and so on, if other runs share the folder."""
    if not keeper.last_model_path:
        names = (f"last-v{n}.ckpt" if n else "last.ckpt" for n in itertools.count())
        paths = (os.path.join(str(keeper.dirpath), name) for name in names)
        # The name goes into the checkpoint, so a resumed run keeps it.
        keeper.last_model_path = next(p for p in paths if not keeper.file_exists(p, trainer))
    return keeper.last_model_path


def _save_last(trainer: Trainer) -> str | None:
    """Checkpoint the present step, unless checkpoints are switched off. Every rank must call."""
    keeper = trainer.checkpoint_callback
    if not isinstance(keeper, ModelCheckpoint) or trainer.fast_dev_run:  # type: ignore[attr-defined]
        return None
    path = _own_last(trainer, keeper)
    if trainer.is_global_zero and os.path.islink(path):
        os.unlink(path)  # save_last="link" points it at an earlier step's file
    trainer.save_checkpoint(path, weights_only=False)
    return path


def _export(network: Either, path: str) -> None:
    if "://" not in path:
        return network.save(path)
    with tempfile.TemporaryDirectory() as folder:
        network.save(Path(folder) / "weights")
        get_filesystem(path).put(os.path.join(folder, "weights"), path)


class SaveAndJudge(Callback):
    """Checkpoints the last step, also after SIGTERM; then exports the weights and judges them."""

    def __init__(self) -> None:
        self.terminated = False
        self.saved = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Lightning's own handler saves nothing, and broadcasts in the middle of other collectives.
        # When the trainer ends, it puts back the handler that it found.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, lambda *_: setattr(self, "terminated", True))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, loss: object, sample: object, index: int
    ) -> None:
        between_steps = (index + 1) % trainer.accumulate_grad_batches == 0
        if between_steps and trainer.strategy.reduce_boolean_decision(self.terminated, all=False):
            self._stop(trainer)

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        # A cluster signals the loader's workers too, and their death raises before the step ends.
        if self.terminated and not isinstance(error, SystemExit) and trainer.world_size == 1:
            self._stop(trainer)

    def _stop(self, trainer: Trainer) -> None:
        path = _save_last(trainer)
        if trainer.is_global_zero:
            cure = f"to resume, add --ckpt_path {path}" if path else "checkpoints are switched off"
            print(f"\nStopped by SIGTERM after step {trainer.global_step}; {cure}", flush=True)
        # Lightning kills its first process as soon as one that it started fails.
        raise SystemExit(0 if trainer.local_rank else TERMINATED)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.saved = _save_last(trainer) is not None

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.is_global_zero and isinstance(module, UnrolledTraining)):
            return
        keeper = trainer.checkpoint_callback
        if self.saved and isinstance(keeper, ModelCheckpoint):
            weights = os.path.splitext(keeper.last_model_path)[0] + ".npz"
            _export(module.network, weights)
            print(f"Checkpoint: {keeper.last_model_path}\nWeights:    {weights}", flush=True)
        elif not keeper:
            print("Nothing was saved: trainer.enable_checkpointing is false.")
        elif trainer.ckpt_path:
            print(f"No step was left: {trainer.ckpt_path} has reached trainer.max_steps.")
        if trainer.limit_test_batches:
            print(_judge(trainer, module), flush=True)


def _judge(trainer: Trainer, module: UnrolledTraining) -> str:
    held_out, limit = trainer.datamodule.test_dataloader(), trainer.limit_test_batches  # type: ignore[attr-defined]
    count = limit if isinstance(limit, int) else max(1, int(limit * len(held_out)))
    samples, data = itertools.islice(held_out, count), trainer.datamodule  # type: ignore[attr-defined]
    return judge(module, samples, data._examples(), torch.device("cpu"))

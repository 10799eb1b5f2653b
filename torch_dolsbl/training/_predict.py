"""A large set of problems through Lightning's ``predict``."""

import os
import tempfile
import warnings
from pathlib import Path

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from .._engine import checks
from .._engine.batch import Batch
from .._engine.checks import Array, Scalars
from .._engine.result import Result


class _Prediction(LightningModule):
    """Collects each process's results and puts them back in order."""

    def __init__(self, solver: nn.Module, batch: Batch, handover: Path) -> None:
        super().__init__()
        self.solver, self.batch, self.handover = solver, batch, handover
        self.caller = os.getpid()
        self.parts: list[list[Tensor]] = []
        self.fields: list[Tensor] = []

    def predict_step(self, indices: list[Tensor]) -> None:
        batch, index = self.batch, indices[0].to(self.batch.y.device)
        y = batch.y.expand(*batch.shape, -1, -1)[index]
        H = batch.H if batch.shares_H else batch.H.expand(*batch.shape, -1, -1)[index]
        noise_var = None if batch.noise_var is None else batch.noise_var[index]
        result = self.solver(y.to(self.device), H.to(self.device), noise_var)
        self.parts.append([a.cpu() for a in (index, *result)])

    def on_predict_end(self) -> None:
        by_rank = [self.parts] * self.trainer.world_size
        if len(by_rank) > 1:
            torch.distributed.all_gather_object(by_rank, self.parts)
        parts = [part for parts in by_rank for part in parts]
        self.fields = [torch.cat(column) for column in zip(*parts, strict=True)]
        # Spawned processes share no memory with the caller.
        if (
            self.trainer.local_rank == 0
            and os.getpid() != self.caller
            and self.handover.parent.is_dir()
        ):
            torch.save(self.fields, self.handover)


def predict(
    solver: nn.Module,
    y: Array,
    H: Array,
    noise_var: Scalars | None = None,
    *,
    trainer: Trainer | None = None,
    batch_size: int = 256,
) -> Result:
    """``solver(y, H, noise_var)``, with the first axis spread over the trainer's devices.

    Each problem is solved once. Every calling process gets the whole result, in order, on the CPU.
    """
    wideband = getattr(solver, "wideband", False)
    batch = Batch(y, H, noise_var, wideband=wideband, validate=getattr(solver, "validate", True))
    if not batch.problems or batch.vector:
        raise ValueError(f"y must be a set of problems, (B, M, L), got {tuple(y.shape)}")
    trainer = trainer or Trainer(logger=False, enable_checkpointing=False, devices=1)
    count = batch.shape[0]
    if count < trainer.world_size:
        raise ValueError(f"{count} problems are too few for {trainer.world_size} processes")
    loader = DataLoader(TensorDataset(torch.arange(count)), checks.count("batch_size", batch_size))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(not have many workers|predict returned None|LeafSpec)"
        )
        module = _Prediction(solver, batch, Path(folder) / "fields.pt")
        trainer.predict(module, loader, return_predictions=False)
        index, *fields = module.fields or torch.load(module.handover, weights_only=True)
    if len(index) != count:
        raise ValueError(
            f"the trainer ran {len(index)} problems of {count}; leave its limit_predict_batches "
            "and use_distributed_sampler at their defaults"
        )
    order = index.argsort()
    return Result(*(field[order] for field in fields))

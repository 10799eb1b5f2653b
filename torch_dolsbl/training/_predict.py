"""A large set of problems through Lightning's ``predict``."""

import os
import tempfile
import warnings
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.data import DataLoader, TensorDataset

from .._dolsbl.solver import DoLSBL
from .._engine.inputs import checks
from .._engine.inputs.batch import Batch
from .._engine.inputs.checks import Array, Dictionary, Scalars
from .._engine.result import Result
from .._engine.runtime.devices import MPS_LACKS, moved
from ._callbacks import TERMINATED
from ._devices import working_accelerator


class _Workload(NamedTuple):
    """The work. Kept out of the module tree, the solver escapes the trainer's casts and moves."""

    solver: nn.Module
    batch: Batch
    options: dict[str, Tensor]
    """The solver's options that have a value for each problem."""
    default_dtype: torch.dtype
    operator: Any
    """H as it was given, if it is too large to be made a matrix."""

    def solve(self, index: Tensor, device: torch.device) -> Result:
        batch, index = self.batch, index.to(self.batch.y.device)
        y = batch.y.expand(*batch.shape, -1, -1)[index]
        H = batch.H if batch.shares_H else batch.H.expand(*batch.shape, -1, -1)[index]
        H = H if self.operator is None else self.operator
        H = moved(H, device)
        noise_var = None if batch.noise_var is None else batch.noise_var[index]
        tensors = dict(chain(self.solver.named_parameters(), self.solver.named_buffers()))
        tensors |= {name: values[index] for name, values in self.options.items()}
        tensors = {name: a.to(device) for name, a in tensors.items()}
        trainers_dtype = torch.get_default_dtype()
        torch.set_default_dtype(self.default_dtype)
        try:
            return functional_call(self.solver, tensors, (y.to(device), H, noise_var))
        finally:
            torch.set_default_dtype(trainers_dtype)


def _options(solver: nn.Module, batch: Batch) -> dict[str, Tensor]:
    given = {"tau": solver.tau, "a0": solver.a0} if isinstance(solver, DoLSBL) else {}
    return {
        name: batch.scalars(name, value.detach(), batch.problems)
        for name, value in given.items()
        if isinstance(value, Tensor)
    }


class _Prediction(LightningModule):
    """Collects each process's results and puts them back in order."""

    def __init__(self, job: _Workload, handover: Path) -> None:
        super().__init__()
        self.job, self.handover = job, handover
        self.caller = os.getpid()
        self.parts: list[list[Tensor]] = []
        self.fields: list[Tensor] = []

    def predict_step(self, indices: list[Tensor]) -> None:
        if self.trainer.received_sigterm:  # Lightning catches it, and would predict on
            raise SystemExit(TERMINATED)
        device = torch.device("cpu") if self.device.type == "mps" else self.device
        self.parts.append([a.cpu() for a in (indices[0], *self.job.solve(indices[0], device))])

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
    H: Dictionary,
    noise_var: Scalars | None = None,
    *,
    trainer: Trainer | None = None,
    batch_size: int = 256,
) -> Result:
    """``solver(y, H, noise_var)``, with the first axis spread over the trainer's devices.

    Each problem is solved once. Every calling process gets the whole result, in order, on the CPU.
    The solver is left as it is, and the trainer's precision has no effect.

    Args:
        solver: any solver or network.
        y: (B, ..., M, L).
        H: (..., M, N), of any kind that a call takes.
        noise_var: a number or (...), if it is known.
        trainer: a Lightning ``Trainer``. By default there is one device.
        batch_size: problems that a device takes at once.

    Returns:
        One ``Result``, whose fields have B as their first axis.
    """
    wideband = getattr(solver, "wideband", False)
    batch = Batch(y, H, noise_var, wideband=wideband, validate=getattr(solver, "validate", True))
    if not batch.problems or batch.vector:
        raise ValueError(f"y must be a set of problems, (B, M, L), got {tuple(y.shape)}")
    operator = None if batch.operator is None else H
    job = _Workload(solver, batch, _options(solver, batch), torch.get_default_dtype(), operator)
    trainer = trainer or Trainer(
        accelerator=working_accelerator(), devices=1, logger=False, enable_checkpointing=False
    )
    if trainer.strategy.root_device.type == "mps":
        warnings.warn(f"{MPS_LACKS}; solving on the CPU", stacklevel=2)
    count = batch.shape[0]
    if count < trainer.world_size:
        raise ValueError(f"{count} problems are too few for {trainer.world_size} processes")
    loader = DataLoader(TensorDataset(torch.arange(count)), checks.count("batch_size", batch_size))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(not have many workers|predict returned None|LeafSpec)"
        )
        module = _Prediction(job, Path(folder) / "fields.pt")
        trainer.predict(module, loader, return_predictions=False)
        index, *fields = module.fields or torch.load(module.handover, weights_only=True)
    if len(index) != count:
        raise ValueError(
            f"the trainer ran {len(index)} problems of {count}; leave its limit_predict_batches "
            "and use_distributed_sampler at their defaults"
        )
    order = index.argsort()
    return Result(*(field[order] for field in fields))

"""Synthetic batches as a function of a seed, a split and an index."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._engine.inputs import checks
from ._samples import Sample
from ._scenes import Scene

_TRAIN, _VALIDATE, _TEST = range(3)
_EXAMPLES = 2000
"""The problems from which the linear estimate gets its mean and covariance."""
EXPECTED_WARNINGS = (
    ".*does not have many workers",  # batches are cheap next to a step
    ".*isinstance.treespec, LeafSpec",
    ".*GPU available but not used",  # also said of MPS, which cannot be used
)


class _Batches(Dataset[Sample]):
    def __init__(self, scenes: list[Scene], size: int, seed: int, split: int, length: int) -> None:
        self.scenes, self.size, self.length = scenes, size, length
        self.seed, self.split = seed, split

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Sample:
        rng = np.random.default_rng([self.seed, self.split, index])
        weights = np.array([scene.weight for scene in self.scenes])
        scene = self.scenes[rng.choice(len(weights), p=weights / weights.sum())]
        return scene.draw(rng, self.size, self.split)


class _Onwards(DistributedSampler[int]):
    """This rank's indices from the trainer's step on, so that a resumed run repeats nothing."""

    def __init__(self, batches: _Batches, trainer: Trainer) -> None:
        super().__init__(batches, trainer.world_size, trainer.global_rank, shuffle=False)
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        done = self.trainer.global_step * self.trainer.accumulate_grad_batches
        return itertools.count(done * self.num_replicas + self.rank, self.num_replicas)


class SyntheticData(LightningDataModule):
    """Problems drawn on the fly. No batch occurs twice, in any worker, rank or split.

    Args:
        scenes: the families of problems to mix; by default the paper's sizes.
        batch_size: problems in a batch, on each device.
        val_batches: the size of the fixed validation set, and of the test set.
        seed: determines every batch.
        num_workers: processes that make batches. It does not change the data.
    """

    def __init__(
        self,
        scenes: list[Scene] | None = None,
        batch_size: int = 12,
        val_batches: int = 32,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.scenes = [Scene()] if scenes is None else scenes
        if not self.scenes:
            raise ValueError("scenes must hold at least one scene")
        self.batch_size = checks.count("batch_size", batch_size)
        self.val_batches = checks.count("val_batches", val_batches)
        self.seed = checks.count("seed", seed, 0)
        self.num_workers = checks.count("num_workers", num_workers, 0)

    def _batches(self, split: int, length: int) -> _Batches:
        return _Batches(self.scenes, self.batch_size, self.seed, split, length)

    def _loader(self, batches: _Batches, sampler: _Onwards | None = None) -> DataLoader[Any]:
        return DataLoader(batches, batch_size=None, sampler=sampler, num_workers=self.num_workers)

    def _examples(self) -> Callable[[int], Tensor]:
        """From a number of rows to the signals with so many in the first training batches."""
        batches = self._batches(_TRAIN, _EXAMPLES // self.batch_size + 1)
        signals = [
            x.mT.flatten(0, 1) for x in (batches[n].x for n in range(len(batches))) if x is not None
        ]

        def with_rows(rows: int) -> Tensor:
            return torch.cat([torch.zeros(0, rows), *(x for x in signals if x.shape[1] == rows)])[
                ..., None
            ]

        return with_rows

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        if trainer is None or trainer.max_steps < 1:
            raise ValueError("the data has no end: set the trainer's max_steps")
        length = trainer.max_steps * trainer.accumulate_grad_batches * trainer.world_size
        batches = self._batches(_TRAIN, length)
        return self._loader(batches, _Onwards(batches, trainer))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._batches(_VALIDATE, self.val_batches))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._batches(_TEST, self.val_batches))

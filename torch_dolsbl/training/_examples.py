"""A user's examples as a scene: checked, split, and measured afresh for each batch."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._samples import Sample, at_random, examples, measure, noisy, paired

LEAST, MOST_HELD_OUT = 5, 256
_RUNS = 8
"""Examples are held out in so many runs, since neighbours may overlap and the order be sorted."""
_BY_HEART = 2000
"""So many examples a network may learn by heart, and then be too sure of."""
_NOISE_KNOWN = 0.2
_OTHER_H = 0.2
"""The shares of the batches of signals that are told the noise, and that get a random H."""


def snr_range(snr_db: object) -> tuple[float, float]:
    ends: list[Any] = (
        list(snr_db) if isinstance(snr_db, Sequence | np.ndarray) else [snr_db, snr_db]
    )
    numbers = all(isinstance(a, Real) and math.isfinite(a) for a in ends)
    if len(ends) != 2 or not numbers or ends[0] > ends[1]:
        raise ValueError(f"snr_db must be a number or a range (least, most), got {snr_db!r}")
    return float(ends[0]), float(ends[1])


def _held_out(count: int) -> Tensor:
    held, runs = min(MOST_HELD_OUT, max(2, count // 10)), min(_RUNS, max(1, count // 40))
    ends = ((n + 1) * count // runs for n in range(runs))
    return torch.cat([torch.arange(end - held // runs, end) for end in ends])


class Examples:
    """Signals x, measurements y, or pairs. ``split`` 0 trains, and the others are held out."""

    weight = 1.0

    def __init__(self, H: Any, x: object, y: object, snr_db: object, like: Tensor) -> None:
        """``like`` gives the precision, and the device that H computes on."""
        if x is None and y is None:
            raise ValueError("give x, examples of the signal, or y, measurements of it, or both")
        (M, N), self.snr_db, self.measured = H.shape, snr_range(snr_db), y is not None
        x = None if x is None else examples("x", x, N, "N").detach()
        y = None if y is None else examples("y", y, M, "M").detach()
        if x is not None and y is not None:
            paired(y, x)
        given = Sample(y if x is None else x, y).at(like.dtype)  # type: ignore[arg-type]
        some = given.y.flatten(1).any(-1)
        if some.sum() < LEAST:
            raise ValueError(
                f"there must be at least {LEAST} examples that are not zero, so that some can be "
                f"held out, got {int(some.sum())}"
            )
        self.x = None if x is None else given.y[some].cpu()
        if y is not None:
            self.y = given.H[some.to(y.device)].cpu()
        else:
            with torch.no_grad():
                parts = given.y[some].split(max(1, (1 << 22) // given.y[0].numel()))
                self.y = torch.cat([measure(H, a.to(like.device)).cpu() for a in parts])
        self.other_H = _OTHER_H * (isinstance(H, Tensor) and H.layout == torch.strided)
        self.held_out, every = _held_out(len(self.y)), torch.arange(len(self.y))
        self.kept = every[~torch.isin(every, self.held_out)]

    def draw(self, rng: np.random.Generator, size: int, split: int) -> Sample:
        index = torch.from_numpy(rng.choice((self.held_out if split else self.kept).numpy(), size))
        found = self._sample(index, rng)
        if split or found.x is None or self.measured:
            return found
        if self.other_H and rng.random() < self.other_H:
            found = at_random(found.x, found.y, self.snr_db, rng)
        return found._replace(noise_known=bool(rng.random() < _NOISE_KNOWN))

    def some(self, size: int, rng: np.random.Generator) -> Sample:
        """Of those that train, as the user's H measures them."""
        return self._sample(torch.from_numpy(rng.choice(self.kept.numpy(), size)), rng)

    def each_held_out(self, size: int) -> Iterator[Sample]:
        """Once each, and in an order that may be cut short."""
        rng = np.random.default_rng(0)
        for index in torch.from_numpy(rng.permutation(self.held_out.numpy())).split(size):
            yield self._sample(index, rng)

    def for_error_bars(self, size: int, most: int) -> list[Sample]:
        """Up to ``most`` held-out batches, and more of the rest the more examples there are.

        A few runs say little of a signal that drifts, and many examples are not learned by heart.
        """
        found, rng = [*islice(self.each_held_out(size), most)], np.random.default_rng(1)
        others = len(found) * min(3, len(self.kept) // _BY_HEART)
        return found + [self.some(size, rng) for _ in range(others)]

    def _sample(self, index: Tensor, rng: np.random.Generator) -> Sample:
        found = Sample(self.y[index], None, None if self.x is None else self.x[index])
        return found if self.measured else noisy(found, self.snr_db, rng)

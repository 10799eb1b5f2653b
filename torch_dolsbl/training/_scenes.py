"""Random problems to train on."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from .._files import read_array
from .._problems.synthetic import Values, normal
from . import _dictionaries, _signals
from ._dictionaries import DICTIONARIES
from ._samples import Sample
from ._signals import VARIANCES, correlate, log_uniform

_LIMITS = {
    "rows": (1, math.inf),
    "columns": (1, math.inf),
    "snapshots": (1, math.inf),
    "snr_db": (-math.inf, math.inf),
    "active": (0, math.inf),
    "row_correlation": (-1, 1),
    "snapshot_correlation": (-1, 1),
    "condition": (1, math.inf),
    "oversampling": (1, math.inf),
    "width": (0.1, math.inf),
}
"""What each range must lie within."""


@cache
def _load(name: str, spec: str, ndims: tuple[int, ...], layout: str) -> Values:
    array = read_array(spec)
    if array.ndim not in ndims:
        raise ValueError(f"{name} {spec} must have shape {layout}, got {array.shape}")
    if not np.isfinite(array).all() or not array.any():
        raise ValueError(f"{name} {spec} must be finite and not all zero")
    return array


def _stored(spec: str) -> Values:
    X = _load("signal", spec, (2, 3), "(examples, N) or (examples, N, L)")
    return X.reshape(*X.shape[:2], -1)


@cache
def _examples(spec: str, split: int) -> Values:
    """Which X of a file a split draws from: the first 80% train, then 10% validate, 10% test."""
    usable = np.flatnonzero(_stored(spec).any(axis=(1, 2)))
    if len(usable) < 3:
        raise ValueError(f"signal {spec} needs 3 examples that are not zero, has {len(usable)}")
    tenth = max(1, len(usable) // 10)
    return np.split(usable, [-2 * tenth, -tenth])[split]


@dataclass
class Scene:
    """A family of problems. Each range is ``[least, most]``; sizes are drawn on a log scale.

    Args:
        signal: ``blocks``, ``long_blocks``, ``smooth``, ``sources``, ``noise`` for none at all, or
            a file of X, (examples, N[, L]).
        dictionary: ``gaussian``, ``steering``, ``ill_conditioned``, ``fourier``, ``blur``,
            ``convolution``, ``binary``, or a file of H, (M, N).
        rows: M. A file of H sets it.
        columns: N. A file of H or X sets it.
        snapshots: L. A file of X sets it.
        snr_db: the ratio of the energies of HX and of the noise.
        runs: for ``blocks``, the exact lengths of the active runs; by default they are random.
        real: the share of batches that are real, unless H or X is complex by nature.
        noise_known: the share of batches in which the network is told the noise variance.
        weight: how often this scene is drawn, relative to the others.
        active: for ``blocks`` and ``long_blocks``, the number of active rows over M.
        row_correlation: of neighbouring rows' amplitudes; near 1 they are smooth.
        snapshot_correlation: of successive snapshots; near 1 they are alike, and at 1 equal.
        condition: for ``ill_conditioned``, the condition number.
        oversampling: for ``fourier``, the columns in one cell of the band's resolution.
        width: for ``blur`` and ``convolution``, the pulse's standard deviation in samples.
        dictionary_seed: draws the same dictionary, and its size, for every batch.
    """

    signal: str = "blocks"
    dictionary: str = "gaussian"
    rows: tuple[int, int] = (40, 40)
    columns: tuple[int, int] = (300, 300)
    snapshots: tuple[int, int] = (5, 5)
    snr_db: tuple[float, float] = (5.0, 30.0)
    runs: list[int] | None = None
    real: float = 0.0
    noise_known: float = 0.0
    weight: float = 1.0
    active: tuple[float, float] | None = None
    row_correlation: tuple[float, float] = (0.0, 0.0)
    snapshot_correlation: tuple[float, float] = (0.0, 0.0)
    condition: tuple[float, float] = (10.0, 3000.0)
    oversampling: tuple[float, float] = (1.0, 4.0)
    width: tuple[float, float] = (0.7, 2.5)
    dictionary_seed: int | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            least, most = given = getattr(self, name) or (low, low)
            if not (low <= least <= most <= high and math.isfinite(most - least)):
                raise ValueError(
                    f"{name} must be a range [least, most] within [{low}, {high}], got {[*given]}"
                )
        if self.dictionary_seed is not None and self.dictionary_seed < 0:
            raise ValueError(f"dictionary_seed must not be negative, got {self.dictionary_seed}")
        for name in "real", "noise_known":
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be between 0 and 1, got {getattr(self, name)}")
        if not 0 < self.weight < math.inf:
            raise ValueError(f"weight must be positive, got {self.weight}")
        for name, known in ("signal", tuple(VARIANCES)), ("dictionary", tuple(DICTIONARIES)):
            value = getattr(self, name)
            if value not in known and "." not in value:
                raise ValueError(f"{name} must be one of {known} or a file, got {value!r}")
        H, X = self._own_H(), self._own_X()
        if H is not None and X is not None and H.shape[1] != X.shape[1]:
            raise ValueError(f"H has {H.shape[1]} columns, but each X has {X.shape[1]} rows")
        N = self.columns[0] if H is None else H.shape[1]
        if self.runs is not None and not (
            self.runs and min(self.runs) > 0 and sum(self.runs) + len(self.runs) <= N + 1
        ):
            raise ValueError(f"runs must be positive lengths that fit apart in {N} rows")

    def _own_H(self) -> Values | None:
        if self.dictionary in DICTIONARIES:
            return None
        return _load("dictionary", self.dictionary, (2,), "(M, N)")

    def _own_X(self) -> Values | None:
        return None if self.signal in VARIANCES else _stored(self.signal)

    def _dictionary(self, rng: np.random.Generator) -> tuple[Values, int, bool]:
        """H, with L and whether the batch is real."""
        H, X = self._own_H(), self._own_X()
        own = rng if self.dictionary_seed is None else np.random.default_rng(self.dictionary_seed)
        M, N = (round(log_uniform(own, *r)) for r in (self.rows, self.columns))
        L = round(log_uniform(rng, *self.snapshots))
        N, L = (N, L) if X is None else X.shape[1:]
        real = own.random() < self.real
        if H is None:
            asked = _dictionaries.DictionarySpec(
                M, N, real, self.condition, self.oversampling, self.width
            )
            H = DICTIONARIES[self.dictionary](own, asked)
        return H, L, real and not np.iscomplexobj(H)

    def draw(self, rng: np.random.Generator, size: int, split: int) -> Sample:
        """A batch of ``size`` problems, in double precision.

        Args:
            rng: gives all that is random.
            size: how many problems.
            split: which of a file's examples: 0 to train, 1 to validate and 2 to test.

        Returns:
            A batch that ``UnrolledTraining`` takes, with y of shape (size, M, L).
        """
        (H, L, real), X = self._dictionary(rng), self._own_X()
        if X is None:
            M, N = H.shape
            asked = _signals.SignalSpec(M, N, L, self.runs, self.active)
            gamma = np.stack([VARIANCES[self.signal](rng, asked) for _ in range(size)])
            x = normal(rng, (size, N, L), real)
            for axis, correlation in enumerate(
                (self.row_correlation, self.snapshot_correlation), 1
            ):
                if any(correlation):
                    x = correlate(x, axis, rng.uniform(*correlation, size))
            x = x * np.sqrt(gamma)[..., None]
        else:
            x = X[rng.choice(_examples(self.signal, split), size)]
            gamma = np.mean(np.abs(x) ** 2, axis=-1)
        dtype = np.result_type(H, x, np.float64)
        H, x = H.astype(dtype), x.astype(dtype)
        clean = H @ x
        power = np.mean(np.abs(clean) ** 2, axis=(1, 2))
        noise_var = np.where(power > 0, power * 10 ** (-rng.uniform(*self.snr_db, size) / 10), 1)
        noise = normal(rng, clean.shape, np.isrealobj(clean)) * np.sqrt(noise_var)[:, None, None]
        y_, H_, x_, gamma_, noise_var_ = map(torch.tensor, (clean + noise, H, x, gamma, noise_var))
        return Sample(y_, H_, x_, gamma_, noise_var_, bool(rng.random() < self.noise_known))

"""The paper's two synthetic experiments, seeded."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

Values = npt.NDArray[Any]

PAPER_RUNS = (5, 5, 5, 1, 1, 1, 1, 1)
"""Three blocks of five and five isolated rows."""
EXTENDED_SOURCES = ((-0.5, -0.45, 1.0), (0.0, 0.1, 0.5))
"""From and to in sin θ, and amplitude."""


class Trials(NamedTuple):
    """A batch of problems with their truth."""

    y: Tensor
    H: Tensor
    x: Tensor
    gamma: Tensor
    noise_var: float


def normal(rng: np.random.Generator, shape: Sequence[int], real: bool) -> Values:
    """Unit-variance Gaussian entries."""
    if real:
        return rng.standard_normal(shape)
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


def gaussian_dictionary(rng: np.random.Generator, shape: Sequence[int], real: bool) -> Values:
    """Gaussian entries, with columns scaled to unit norm."""
    H = normal(rng, shape, real)
    return H / np.linalg.norm(H, axis=-2, keepdims=True)


def steering_dictionary(sensors: int, sines: Values) -> Values:
    """Plane waves from these values of sin θ, at a line array with half-wavelength spacing."""
    return np.exp(1j * np.pi * np.arange(sensors)[:, None] * sines)


def place_runs(rng: np.random.Generator, N: int, lengths: Sequence[int]) -> list[slice]:
    """Runs of these lengths at random places among N rows, no two touching."""
    shuffled = rng.permutation(lengths)
    gaps = np.sort(rng.choice(N - shuffled.sum() + 1, len(shuffled), replace=False))
    ends = gaps + shuffled.cumsum()
    return [slice(end - length, end) for end, length in zip(ends, shuffled, strict=True)]


def measure(
    rng: np.random.Generator, H: Values, x: Values, gamma: Values, snr_db: float, double: bool
) -> Trials:
    """Add noise so that the expected energies of HX and N have this ratio."""
    real = not (np.iscomplexobj(H) or np.iscomplexobj(x))
    power = np.mean(np.sum(gamma * np.mean(np.abs(H) ** 2, axis=-2), axis=-1))
    noise_var = float(power * 10 ** (-snr_db / 10))
    clean = H @ x
    y = clean + np.sqrt(noise_var) * normal(rng, clean.shape, real)
    precision = torch.float64 if double else torch.float32
    dtype = precision if real else precision.to_complex()
    y_, H_, x_ = (torch.tensor(a, dtype=dtype) for a in (y, H, x))
    return Trials(y_, H_, x_, torch.tensor(gamma, dtype=precision), noise_var)


def block_sparse(
    trials: int,
    seed: int,
    *,
    size: tuple[int, int, int] = (40, 300, 5),
    snr_db: float = 20.0,
    runs: Sequence[int] = PAPER_RUNS,
    real: bool = False,
    double: bool = False,
    shared_H: bool = True,
) -> Trials:
    """The first experiment. ``size`` is (M, N, L)."""
    rng = np.random.default_rng(seed)
    M, N, L = size
    H = gaussian_dictionary(rng, (M, N) if shared_H else (trials, M, N), real)
    gamma = np.zeros((trials, N))
    for row in gamma:
        for run in place_runs(rng, N, runs):
            row[run] = 1
    x = normal(rng, (trials, N, L), real) * gamma[..., None]
    return measure(rng, H, x, gamma, snr_db, double)


def sine_grid() -> Values:
    """The 200 values of sin θ of the second experiment."""
    return np.arange(-100, 100) / 100


def extended_sources(
    trials: int, seed: int, sources: Sequence[tuple[float, float, float]] = EXTENDED_SOURCES
) -> Trials:
    """The second experiment: 20 sensors half a wavelength apart, 40 snapshots, 15 dB."""
    rng = np.random.default_rng(seed)
    sines = sine_grid()
    amplitude = np.zeros((trials, len(sines)))
    for low, high, value in sources:
        amplitude[:, (sines > low - 1e-9) & (sines < high + 1e-9)] = value
    x = amplitude[..., None] * np.exp(2j * np.pi * rng.random((trials, len(sines), 40)))
    H = steering_dictionary(20, sines)
    return measure(rng, H, x, amplitude**2, 15.0, double=False)

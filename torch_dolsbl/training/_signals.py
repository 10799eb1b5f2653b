"""Random profiles of row variances, one function for each kind of signal."""

from collections.abc import Callable, Sequence

import numpy as np

from .._problems.synthetic import Values, place_runs

Size = tuple[int, int, int]


def log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def _fill(rng: np.random.Generator, N: int, lengths: Sequence[int], spread_db: float) -> Values:
    lengths = [min(length, N) for length in lengths]
    while sum(lengths) + len(lengths) > N + 1:
        lengths.pop()
    gamma = np.zeros(N)
    for run in place_runs(rng, N, lengths):
        gamma[run] = 10 ** (-rng.uniform(0, spread_db) / 10)
    return gamma


def blocks(rng: np.random.Generator, size: Size, runs: Sequence[int] | None) -> Values:
    """Blocks and isolated rows, from a few up to about the most that M and L can recover."""
    M, N, L = size
    if runs is not None:
        return _fill(rng, N, runs, 0)
    left = max(1, round(min(M * L / (L + 1.15), N / 3) * rng.uniform(0.01, 1) ** 0.4))
    isolated, longest = min(1.0, rng.uniform(0.1, 1.15)), rng.integers(4, 14)
    lengths = []
    while left:
        length = 1 if rng.random() < isolated else int(rng.integers(2, longest + 1))
        lengths.append(min(length, left))
        left -= lengths[-1]
    return _fill(rng, N, lengths, rng.choice([0, 0, 10, 25]))


def smooth(rng: np.random.Generator, size: Size, runs: Sequence[int] | None) -> Values:
    """A log-variance that decays from a peak with smooth bumps, like a natural spectrum."""
    N = size[1]
    n = np.arange(N)
    peak = rng.choice([0, rng.uniform(0, 0.08), rng.random()], p=[0.6, 0.25, 0.15]) * N
    distance = np.abs(n - peak)
    knee = log_uniform(rng, 0.002, 0.12) * N
    log_gamma = -rng.uniform(0.5, 2.5) * np.log1p((distance / knee) ** 2)
    log_gamma -= rng.choice([0, 1]) * rng.uniform(0, 20) * distance / N
    knots = np.linspace(0, N, 2 + round(N / log_uniform(rng, 3, 40)))
    log_gamma += np.interp(n, knots, rng.normal(0, rng.uniform(0, 1.5), len(knots)))
    log_gamma[0] += rng.choice([0, 1]) * rng.uniform(0, 5)
    return np.exp(log_gamma - log_gamma.max())[:: rng.choice([1, -1], p=[0.85, 0.15])]


def sources(rng: np.random.Generator, size: Size, runs: Sequence[int] | None) -> Values:
    """A few sources: points, or up to two beamwidths (N / M rows each) wide."""
    M, N, _ = size
    widths = [
        1 if rng.random() < 0.35 else max(2, round(rng.uniform(0.3, 2) * N / M))
        for _ in range(rng.integers(1, min(4, 1 + M // 5) + 1))
    ]
    return _fill(rng, N, widths, 10)


VARIANCES: dict[str, Callable[[np.random.Generator, Size, Sequence[int] | None], Values]] = {
    "blocks": blocks,
    "smooth": smooth,
    "sources": sources,
}

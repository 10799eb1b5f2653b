"""The best linear estimate from the examples' mean and covariance, which training must beat."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._dolsbl.solver import DoLSBL
from .._linalg.cosines import cosines
from .._linalg.tensors import abs2
from .._problems.scores import nse_db
from .._unrolled.wiener import MOST_ROWS
from ._samples import measure

_MOST_COLUMNS = 512
"""With over ``MOST_ROWS`` rows, the covariance is that of so many examples alone."""
_SHARES = 1.0, 0.7, 0.3, 0.1, 1e-2, 1e-4, 1e-6
"""The stationary covariance's shares that are tried."""
_TRIED_ON, _SKETCH_ROWS, _SKETCH_NOISE = 5, 256, 1e-5
"""One example in so many tries them, under a random H with at most these rows and this noise."""


def _covariance(X: Tensor) -> Tensor:
    return X.mT @ X.conj() / len(X)


def _stationary(X: Tensor, waves: Tensor) -> Tensor:
    """The covariance with the spectrum of X's rows, and no correlation among the waves."""
    spectrum = abs2(X @ waves).mean(0)
    return (waves * (spectrum + spectrum.mean() / len(X) ** 2)) @ waves.mT


def _stationary_share(X: Tensor, waves: Tensor) -> float:
    """The one under which the last examples are best estimated from the covariance of the rest."""
    if len(X) < 2 * _TRIED_ON:
        return 1.0
    (known, tried), N = X.tensor_split([len(X) - len(X) // _TRIED_ON]), X.shape[1]
    rows, generator = min(_SKETCH_ROWS, -(-N // 4)), torch.Generator().manual_seed(0)
    H = torch.randn(rows, N, generator=generator).to(X)
    own, stationary = (
        known.mT @ (known.conj() @ H.mT) / len(known),
        _stationary(known, waves) @ H.mT,
    )

    def error(share: float) -> float:
        sigma = H @ (back := (1 - share) * own + share * stationary)
        sigma.diagonal().add_(_SKETCH_NOISE * sigma.diagonal().mean())
        found = back @ torch.linalg.solve_ex(sigma, H @ tried.mT)[0]
        return float(abs2(found - tried.mT).sum(0).sqrt().sum().nan_to_num(torch.inf))

    return min(_SHARES, key=error)


def _precise(examples: Tensor) -> Tensor:
    """(examples, N, L) as one row for each snapshot."""
    return examples.mT.flatten(0, 1).cpu().to(torch.promote_types(examples.dtype, torch.float64))


def _root(S: Tensor) -> Tensor:
    return torch.linalg.cholesky(S + 1e-12 * S.trace().real * torch.eye(len(S)))


class Moments(NamedTuple):
    mean: Tensor
    """(N, 1)."""
    root: Tensor
    """The covariance is root rootᴴ: (N, any)."""

    @classmethod
    def of(cls, examples: Tensor, grid: tuple[int, int] | None = None) -> "Moments":
        """Of (examples, N, L), where each snapshot counts as one.

        Few examples say little, so their covariance is shrunk towards a stationary one, by
        cross-validation. Without any it is I, which gives ridge regression.
        """
        X = _precise(examples)
        (n, N), mean = X.shape, X.mean(0).nan_to_num(0.0)
        X = X - mean
        if N > MOST_ROWS:
            return cls(mean[:, None], X[:: -(-n // _MOST_COLUMNS) or 1].mT)
        if not (trace := abs2(X).sum() / n) > 0:
            return cls(mean[:, None], torch.eye(N, dtype=X.dtype) * (abs2(mean).mean().sqrt() or 1))
        waves = cosines(grid or (1, N), X)
        share = _stationary_share(X, waves)
        S = (1 - share) * _covariance(X) + share * _stationary(X, waves)
        # The mean of few examples is mostly chance too.
        kept = (1 - trace / (n * abs2(mean).sum())).clamp_min(0)
        return cls(kept * mean[:, None], _root(S))

    @classmethod
    def behind(cls, y: Tensor, H: Tensor, grid: tuple[int, int] | None) -> tuple["Moments", float]:
        """Of the signals behind measurements, (examples, M, L), and the share of noise in those.

        A stationary signal's spectrum is the γ of its cosine transform. One step of EM goes on from
        there: the covariance of the linear estimates, plus that of their errors.
        """
        Y = _precise(y.to(torch.promote_types(y.dtype, H.dtype))).mT
        H, waves = H.cpu().to(Y), cosines(grid or (1, H.shape[1]), Y)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a rough spectrum will do
            found = DoLSBL(grid=grid)(Y, H @ waves)
        C = (waves * found.gamma) @ waves.mT
        back = C @ H.mH
        gain = torch.linalg.solve(H @ back + found.noise_var * torch.eye(len(H)), back.mH).mH
        X = (gain @ Y).mT
        S = _covariance(X - X.mean(0)) + C - gain @ back.mH
        S = S + 1e-9 * C.trace().real * torch.eye(len(S))
        return cls(X.mean(0)[:, None], _root(S)), float(found.noise_var / abs2(Y).mean())


class Linear:
    """Estimates x, or sensors that are hidden, from y. It keeps what it derives from the last H."""

    def __init__(self, moments_for: Callable[[int], Moments]) -> None:
        """``moments_for`` gives those of examples with so many rows."""
        self.moments_for = moments_for
        self._last: tuple[Any, tuple[Tensor, ...]] | None = None

    def _parts(self, H: Any, y: Tensor) -> tuple[Tensor, ...]:
        if self._last is None or self._last[0] is not H:
            both = torch.cat(self.moments_for(H.shape[-1]), -1).to(y.device)
            both = both.to(y.dtype if both.is_complex() else y.real.dtype)
            self._last = H, _decomposed(measure(H, both.unsqueeze(0)), both)
        return self._last[1]

    def of_x(self, y: Tensor, H: Any, x: Tensor) -> Callable[[], Tensor]:
        return _with_the_best_noise(self._parts(H, y), y, x)

    def of_hidden(self, y: Tensor, hidden: Tensor) -> Callable[[], Tensor]:
        """The examples are then measurements."""
        both = torch.cat(self.moments_for(y.shape[1]), -1).to(y)
        shown = torch.ones(y.shape[1], dtype=torch.bool, device=y.device).index_fill(0, hidden, 0)
        return _with_the_best_noise(
            _decomposed(both[shown], both[hidden]), y[:, shown], y[:, hidden]
        )


def _decomposed(seen: Tensor, wanted: Tensor) -> tuple[Tensor, ...]:
    """Both hold a mean in their first column, and then the same root of the covariance."""
    U, s, Vh = torch.linalg.svd(seen[..., 1:], full_matrices=False)
    return seen[..., :1], wanted[..., :1], U, s.unsqueeze(-1), wanted[..., 1:].to(U) @ Vh.mH


def _with_the_best_noise(
    parts: tuple[Tensor, ...], y: Tensor, truth: Tensor
) -> Callable[[], Tensor]:
    """The estimate as a job to time. Its noise level is picked in hindsight, for the batch."""
    seen_mean, mean, U, s, back = parts
    power = (s * s).mean(-2, keepdim=True).clamp_min(torch.finfo(s.dtype).tiny ** 0.5)

    def estimate(ratio: float) -> Tensor:
        return mean + back @ (U.mH @ (y - seen_mean) * (s / (s * s + ratio * power)))

    some = truth.flatten(1).any(-1)
    ratios = (10 ** (k / 2) for k in range(-16, 5))
    best = min(ratios, key=lambda ratio: float(nse_db(estimate(ratio)[some], truth[some]).mean()))
    return lambda: estimate(best)

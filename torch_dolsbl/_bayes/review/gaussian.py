"""Doubts that x is sparse: it may be dense, or have smooth peaks.

Both are Gaussian priors X ~ N(0, gK), whose evidence is exact. With HKHᴴ = U diag(s) Uᴴ, Y has the
variance gsᵢ + λ along uᵢ, so one eigendecomposition gives the likelihood of every g and λ (MacKay
1992). With Sₙₘ = exp(−(n − m)²/2w²) for a width w, and in the caller's units, K is one of

    I       dense, which is ridge regression
    S       dense and smooth, up to a constant
    DSD     smooth peaks, where D² is EP's |x|² smoothed by S
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.outcome import Status
from ..._engine.posing.chunks import Chunk
from ..._engine.routing.costs import Sizes
from ..._linalg.probes import signs
from ..._linalg.tensors import abs2, matrix_energy, row_energy, row_norm, scale_rows, thin_qr
from .. import constants as c
from ..ep import diagnostics as tests
from ..ep.hints import excluded
from ..found import Found
from .budget import weight
from .choice import Doubted, Review, choose

_PEAK_WIDTHS = 1.5, 3.0, 6.0
_DENSE_WIDTHS = 2.0, 8.0, 64.0


class _Prior(NamedTuple):
    KHh: Tensor
    diagonal: Tensor
    """Of K."""


class _Fit(NamedTuple):
    """The likeliest g/λ and λ under a prior, and the log evidence that they have: (B, 1)."""

    ratio: Tensor
    lam: Tensor
    log_evidence: Tensor


def _smoothed(a: Tensor, sides: tuple[int, int], width: float) -> Tensor:
    """Sa for a of shape (..., N, K), as a convolution along each of the grid's sides."""
    found = a.unflatten(-2, sides)
    for axis, n in zip((-3, -2), sides, strict=True):
        if n > 1:
            lag = torch.arange(2 * n, dtype=a.real.dtype, device=a.device)
            taps = (torch.minimum(lag, 2 * n - lag) / width).square().mul(-0.5).exp()
            # Taps that are cut off would make S indefinite.
            spectrum = torch.fft.fft(taps).real.clamp_min(0)
            spectrum = torch.fft.fft(found.movedim(axis, -1), 2 * n) * (spectrum / spectrum.mean())
            found = torch.fft.ifft(spectrum)[..., :n].movedim(-1, axis)
    return (found if a.is_complex() else found.real).flatten(-3, -2)


def _dense(H: Tensor, sides: tuple[int, int]) -> Iterator[_Prior]:
    one = torch.ones_like(H[..., 0, :].real)
    yield _Prior(H.mH, one)
    for width in _DENSE_WIDTHS:
        yield _Prior(_smoothed(H.mH, sides, width), one)


def _peaks(H: Tensor, sides: tuple[int, int], power: Tensor) -> Iterator[_Prior]:
    for width in _PEAK_WIDTHS:
        envelope = _smoothed(power.unsqueeze(-1), sides, width).clamp_min(0)
        D = envelope.sqrt()
        yield _Prior(D * _smoothed(D * H.mH, sides, width), envelope[..., 0])


class _Problems(NamedTuple):
    """With at most N rows. The other of the M rows lie outside H's range."""

    y: Tensor
    H: Tensor
    noise_var: Tensor | None
    M: int
    spare_energy: Tensor

    @classmethod
    def of(cls, chunk: Chunk) -> "_Problems":
        y, H, (M, N) = chunk.y, chunk.H, chunk.H.shape[-2:]
        if M <= N:
            return cls(y, H, chunk.noise_var, M, torch.zeros_like(y[:, 0, :1].real))
        Q, R = thin_qr(H, with_q=True)
        return cls(Q.mH @ y, R, chunk.noise_var, M, matrix_energy(y - Q @ (Q.mH @ y)))

    @torch.no_grad()
    def fit(self, prior: _Prior) -> _Fit:
        y, L, parts = self.y, self.y.shape[-1], 1 + self.y.is_complex()
        s, U = torch.linalg.eigh((self.H @ prior.KHh).nan_to_num(0.0, 0.0, 0.0))
        top = s[..., -1:].clamp_min(1e-200)
        ratios = torch.logspace(-2, 11, 53, dtype=s.dtype, device=s.device).unsqueeze(-1)
        shapes = 1 + ratios * (s.clamp_min(0) / top).unsqueeze(-2)
        misfit = (row_energy(U.mH @ y).unsqueeze(-2) / shapes).sum(-1) + self.spare_energy
        lam = misfit / (self.M * L) if self.noise_var is None else self.noise_var.expand_as(misfit)
        lam = lam.clamp_min(1e-200)
        logs = shapes.log().sum(-1) + self.M * (lam * (2 * math.pi / parts)).log()
        evidence = (L * logs + misfit / lam) * (-parts / 2)
        # Without noise the evidence levels off. Take the first ratio that is about as likely.
        best = (evidence > evidence.amax(-1, keepdim=True) - 0.3).byte().argmax(-1, keepdim=True)
        return _Fit(ratios[best, 0] / top, lam.gather(1, best), evidence.gather(1, best))

    def likeliest(self, priors: Iterable[_Prior], lead: float) -> tuple[_Prior, _Fit]:
        """For each problem. A later prior is smoother and claims more, so it needs a ``lead``."""
        first, *others = priors
        best, fit = first, self.fit(first)
        for prior in others:
            new = self.fit(prior)
            wins = new.log_evidence > fit.log_evidence + lead
            KHh = torch.where(wins.unsqueeze(-1), prior.KHh, best.KHh)
            best = _Prior(KHh, torch.where(wins, prior.diagonal, best.diagonal))
            fit = _Fit(*(a.where(wins, b) for a, b in zip(new, fit, strict=True)))
        return best, fit

    def answer(self, prior: _Prior, fit: _Fit, found: Found) -> Found:
        """The posterior in place of ``found``. Its gradient takes g/λ as fixed."""
        C, ratio, lam = self.H @ prior.KHh, fit.ratio.unsqueeze(-1), fit.lam
        eye = torch.eye(C.shape[-1], dtype=C.dtype, device=C.device)
        factor, failed = torch.linalg.cholesky_ex(eye + ratio * C)
        A, z = (
            torch.linalg.solve_triangular(factor, a, upper=False) for a in (prior.KHh.mH, self.y)
        )
        gamma = fit.ratio * lam * prior.diagonal
        seen = gamma * row_energy(self.H.mT)
        p_active = seen / (seen + lam)
        return found._replace(
            x=ratio * (A.mH @ z),
            x_var=(gamma - fit.ratio**2 * lam * abs2(A).sum(-2)).clamp_min(0),
            gamma=gamma,
            noise_var=lam[:, 0],
            support=p_active > 0.5,
            converged=failed == 0,
            p_active=p_active,
            sensor_noise=lam.expand_as(found.sensor_noise),
        )


def _rivals(doubted: Doubted, sides: tuple[int, int], power: Tensor) -> Found:
    """The likeliest of the present answer, smooth peaks where EP has this ``power``, and dense."""
    chunk, found, run = doubted.in_double()
    ratio = found.noise_ratio.where(found.noise_ratio > c.SUSPECT_SENSOR, 1)
    if (ratio > 1).any():  # bad sensors stay bad
        y, H = (scale_rows(a.expand(len(ratio), -1, -1), ratio.rsqrt()) for a in (chunk.y, chunk.H))
        chunk = chunk._replace(y=y, H=H)
    problems, nothing = _Problems.of(chunk), found.p_active.sum(-1) < c.NO_ROWS
    H, seen = problems.H, row_energy(problems.H.detach().mT)

    def answer(priors: Iterable[_Prior], lead: float) -> tuple[Found, Tensor]:
        prior, fit = problems.likeliest(priors, lead)
        other = problems.answer(prior, fit, found)
        return other._replace(sensor_noise=fit.lam * ratio), fit.log_evidence[:, 0]

    # The peaks and the rough prior both take their places from the data, and gain alike by that.
    rough = problems.fit(_Prior(power.unsqueeze(-1) * H.mH, power)).log_evidence[:, 0]
    peaks, evidence = answer(_peaks(H, sides, power), 0)
    # A blur hides whether a peak is smooth, so a tie goes to the peaks if they are far sharper.
    lead = torch.where(
        peaks.relative_error(seen) < c.SHARPER * found.relative_error(seen),
        c.GAUSSIAN_NATS,
        -c.GAUSSIAN_NATS,
    )
    for_peaks = (evidence - rough + lead).masked_fill(nothing, -torch.inf)

    lam = found.sensor_noise / ratio
    sparse = run._replace(pooled=False).log_evidence(chunk, found.power, lam).minimum(rough)
    noise_alone = problems.fit(_Prior(0 * H.mH, power)).log_evidence[:, 0]
    dense, evidence = answer(_dense(H, sides), c.GAUSSIAN_NATS)
    # The sparse answer's evidence is an estimate, and too low for blocks and parallel columns.
    sparse = (sparse + c.REFUTED_NATS).masked_fill(nothing, -torch.inf)
    for_dense = evidence - sparse.maximum(noise_alone + 2 * c.GAUSSIAN_NATS)
    # An answer that has found rows does not yield to one whose error bars exceed it.
    for_dense, for_peaks = (
        odds.where(nothing | (other.relative_error(seen) < 1), odds.clamp_max(0))
        for odds, other in ((for_dense, dense), (for_peaks, peaks))
    )
    for_dense = for_dense.masked_fill(for_peaks > 0, -torch.inf)
    for_peaks = for_peaks.masked_fill(for_dense > 0, -torch.inf)
    found = choose(found, dense, for_dense.nan_to_num(-torch.inf))
    # Y may not rule out spikes within the peaks, so their error bars stay by their odds.
    doubt = torch.sigmoid(-for_peaks.nan_to_num(0.0) / c.GAUSSIAN_NATS).unsqueeze(-1)
    peaks = peaks._replace(x_var=peaks.x_var + doubt * found.x_var)
    return choose(found, peaks, for_peaks.nan_to_num(-torch.inf))


@torch.no_grad()
def _white(chunk: Chunk, sides: tuple[int, int]) -> Tensor:
    """Whether Y is as noise would be to each dense prior, by Rao's score test: (B,).

    The score of g at 0 is tr(YᴴHKHᴴY). Random signs in Y's place show its mean and spread.
    """
    y, (_, M, L) = chunk.y, chunk.y.shape
    y = y * (math.sqrt(M * L) / row_norm(y.flatten(1))).view(-1, 1, 1)
    seen, chance = (chunk.H.mH @ a for a in (y, signs(c.SCORE_PROBES, M, y, seed=0).mT))

    def score(U: Tensor, width: float) -> Tensor:
        return torch.linalg.vecdot(U, _smoothed(U, sides, width) if width else U, dim=-2).real

    white = torch.ones_like(y[:, 0, 0], dtype=torch.bool)
    for width in 0, *_DENSE_WIDTHS:
        spread, mean = torch.std_mean(score(chance, width), -1)
        white &= score(seen, width).mean(-1) - mean < c.WHITE_SCORE * spread / math.sqrt(L)
    return white


def reserved(review: Review, by_ep: Found) -> Tensor:
    """Which answers of EP's may not be sparse, and have paid for a look at that.

    They pay before the sampler runs, which could otherwise leave nothing for it.
    """
    chunk, (M, N) = review.chunk, review.chunk.H.shape[-2:]
    doubt = tests.maybe_not_sparse(by_ep.diagnostics) & (by_ep.status == Status.NONE)
    doubt = doubt & (min(M, N) ** 2 * N <= c.GAUSSIAN_COST)
    if (odds := review.run.asked(chunk).log_odds) is not None:  # these priors exclude no row
        doubt = doubt & ~excluded(odds).any(-1)
    empty = doubt & (by_ep.sure_rows < c.NO_ROWS)
    if review.run.pooled and empty.any():
        doubt = doubt & ~(empty & _white(chunk, review.run.options.grid or (1, N)))
    if not doubt.any():
        return doubt
    fits = len(_PEAK_WIDTHS) + len(_DENSE_WIDTHS)
    work = fits * Sizes.of_matrix(min(M, N), N, 1).once() * weight(by_ep.in_double().x) / 2
    doubt = review.run.budget.allows(chunk, doubt, work, "run again as dense or smooth")
    review.run.budget.spend(chunk.places()[doubt], work)
    return doubt


def of_the_sparsity(review: Review, found: Found, by_ep: Found, doubt: Tensor) -> Found:
    """Whether a poor answer, which may be the sampler's, is better explained as dense or smooth."""
    H, doubt = review.chunk.H, doubt & (found.status == Status.NONE)
    if not doubt.any():
        return found
    doubt = doubt & (found.relative_error(row_energy(H.detach().mT)) > c.POOR_ERROR)
    power = abs2(by_ep.x.detach()[doubt]).mean(-1).double()
    again = partial(_rivals, sides=review.run.options.grid or (1, H.shape[-1]), power=power)
    words = "as dense or smooth (the error bars are wide)"
    return review.look(found, doubt, again, words, paid=True)

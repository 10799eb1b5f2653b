"""Doubts about the level of the noise, whether it was estimated or given."""

import torch
from torch import Tensor

from ..._engine import records
from ..._linalg.tensors import abs2
from .. import constants as c
from ..advice import Failure
from ..ep import diagnostics as tests
from ..found import Found
from .choice import Doubted, Review, choose, hedged


def _for_signal(found: Found, M: int) -> Tensor:
    return torch.where(tests.few_noise_numbers(found.diagnostics, M), c.FOR_SIGNAL, -c.FOR_NOISE)


def _from_low_noise(doubted: Doubted) -> Found:
    """Retry in case signal was taken for noise. With few numbers to judge by, favour signal."""
    chunk, found, run = doubted
    other = run(chunk, first_noise=c.LOW_NOISE)
    return choose(found, other, doubted.gain(other) + _for_signal(found, chunk.y.shape[1]))


def _from_high_noise(doubted: Doubted) -> Found:
    """Retry in case many rows, none of them sure, have fitted the noise.

    The evidence flatters such an answer by tens of nats, and so is not asked.
    """
    other = doubted.run(doubted.chunk, first_noise=1.0)
    return choose(doubted.found, other, torch.full_like(other.noise_var, c.FOR_NOISE))


def _without_noise(doubted: Doubted) -> Found:
    """All that was taken for noise may be a dense x. Only for M ≥ N would Y then determine x."""
    chunk, found, run = doubted
    (M, N), power = chunk.H.shape[-2:], abs2(chunk.y.detach()).mean((1, 2)).unsqueeze(-1)
    other = run(chunk._replace(noise_var=c.LOW_NOISE * power), bad_sensors=False)
    gain = doubted.gain(other)
    if M < N:
        return hedged(found, other, gain)
    odds = gain + _for_signal(found, M)
    undecided = (odds <= 0) & (gain > -c.FOR_NOISE) & tests.error_exceeds_x(found.diagnostics)
    return choose(found, other, odds).flagged(undecided, Failure.UNDECIDED)


def _with_the_noise_free(doubted: Doubted) -> Found:
    """Keep the caller's ``noise_var``, and flag the problems whose data show another."""
    chunk, found, run = doubted
    free, (M, N) = run(chunk._replace(noise_var=None)), chunk.H.shape[-2:]
    ratio, gain = free.noise_var / found.noise_var, doubted.gain(free)
    refuted = (gain > c.REFUTED_NATS) & (ratio.log10().abs() > 1)
    # Too high a level only widens the error bars, until it hides the signal.
    too_high = refuted & (ratio < 1) & (found.diagnostics.error > c.POOR_ERROR)
    # Small entries all over x fit any noise as well as a sparse x does, so the evidence is level.
    # But where Y determines a dense x, only a good sparse one speaks against it.
    plain = free.converged & ~tests.few_noise_numbers(free.diagnostics, M)
    plain = plain & (free.diagnostics.noise_dimensions > c.HANDFUL)
    plain = plain & ((free.diagnostics.error < c.POOR_ERROR) | (M < N))
    too_low = (refuted & (ratio > 1)) | (plain & (ratio > c.FAR_OFF) & (found.noise_var > 0))
    wrong = too_high | (too_low & ~tests.rounded(free.diagnostics))
    found = hedged(found, free, torch.where(wrong, 0.0, -torch.inf))
    diagnostics = records.mapped(
        lambda new, old: new.where(wrong, old), free.diagnostics, found.diagnostics
    )
    found = found._replace(diagnostics=diagnostics, shown_noise=free.noise_var.detach() * wrong)
    return found.flagged(wrong, Failure.WRONG_NOISE)


def of_the_noise(review: Review, found: Found, among: Tensor) -> Found:
    """Whether the noise is signal or the signal noise, or the caller's ``noise_var`` is wrong."""
    chunk = review.chunk
    (M, N), L = chunk.H.shape[-2:], chunk.y.shape[-1]
    if chunk.noise_var is not None:
        return review.look(
            found,
            tests.wrong_level(found.diagnostics, M),
            _with_the_noise_free,
            "with the noise estimated (noise_var seems wrong)",
        )
    found = review.look(
        found,
        among & tests.unsure_noise(found.diagnostics, M, L),
        _from_low_noise,
        "from low noise (signal may pass for noise)",
    )
    found = review.look(
        found,
        among & tests.maybe_noiseless(found.diagnostics, M, N),
        _without_noise,
        "with no noise (x may be dense)",
    )
    unsure = 2 * found.sure_rows < found.p_active.sum(-1)
    overfitted = among & unsure & tests.maybe_overfitted(found.diagnostics, M)
    return review.look(found, overfitted, _from_high_noise, "from high noise (x may fit noise)")

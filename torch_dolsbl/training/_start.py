"""What an ``UnrolledBayes`` gets of the examples without training: their mean and covariance."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engine.runtime import memo
from .._linalg.tensors import abs2
from .._unrolled.bayes import UnrolledBayes
from .._unrolled.corrector import Corrector
from .._unrolled.denoiser import Denoiser
from .._unrolled.wiener import MOST_ROWS, SecondMoment
from . import _losses
from ._examples import Examples
from ._linear import Moments
from ._samples import Sample, measure

_SPARSE_FROM = 5.0
"""The kurtosis of an example's entries. Gaussian ones have 3, photographs less, and an ECG more."""
_MOST_ENTRIES = 1 << 24
"""Of H, which must be formed."""
_LOG_DOUBTS = -30.0, -6.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0
_SHARES = 1.0, 0.3, 0.01
_WORTH = 0.025
"""The fall in log NSE, a tenth of a dB, for which a blend is kept."""


def _sparse(x: Tensor) -> bool:
    energy = abs2(x).mean(-1)
    energy = energy / energy.mean(-1, keepdim=True)
    return bool(energy.square().mean(-1).median() >= _SPARSE_FROM)


def formed(H: Any, like: Tensor) -> Tensor:
    eye = torch.eye(H.shape[1], dtype=like.dtype, device=like.device)
    return measure(H, eye.unsqueeze(0))[0].detach()


def second_moment(
    network: UnrolledBayes, examples: Examples, H: Any, like: Tensor
) -> SecondMoment | None:
    """That of the examples, or None if the network's prior is the user's or H is too large."""
    M, N = H.shape
    if network._config()["own_prior"] or N > MOST_ROWS or M * N > _MOST_ENTRIES:
        return None
    if examples.x is None:
        moments, noise = Moments.behind(examples.y[examples.kept], formed(H, like), network.grid)
    else:
        moments = Moments.of(examples.x[examples.kept], network.grid)
        y, _, x, *_ = examples.some(64, np.random.default_rng(0)).to(like.device)
        assert x is not None
        noise = float((abs2(y - measure(H, x)).sum((1, 2)) / abs2(y).sum((1, 2))).nanmedian())
    return SecondMoment.of(torch.cat(moments, -1), network._cells(N), min(noise, 1))


def begin(network: UnrolledBayes, moment: SecondMoment | None, examples: Examples) -> bool:
    """Make the network ready to train, and say whether it is a ``Corrector``.

    One that has been trained stays what it is.
    """
    prior = network.prior
    if isinstance(prior, Corrector):
        network._rebuild(Corrector, moment or network.moment)
        return True
    untrained = isinstance(prior, Denoiser) and not prior.write.weight.any()
    if untrained and moment is not None and examples.x is not None and not _sparse(examples.x):
        network._rebuild(Corrector, moment)
        return True
    network.moment = None
    return False


def _error(network: UnrolledBayes, samples: Sequence[Sample]) -> float:
    """The mean of log NSE."""
    network = copy.deepcopy(network).to(samples[0].y.device).eval()
    with warnings.catch_warnings(), memo.kept_in({}):
        warnings.simplefilter("ignore")
        try:
            found = sum(_losses.of(network, a, seed).log_nse for seed, a in enumerate(samples))
        except FloatingPointError:
            return torch.inf
    return float(found) / len(samples)


def _blend(network: UnrolledBayes, moment: SecondMoment, samples: Sequence[Sample]) -> None:
    alone, errors = _error(network, samples), {}
    network._rebuild(Denoiser, moment)
    for doubt in _LOG_DOUBTS:
        moment.log_doubt.fill_(doubt)
        errors[doubt] = _error(network, samples)
    moment.log_doubt.fill_(best := min(errors, key=errors.__getitem__))
    if not errors[best] < alone - _WORTH:
        network.moment = None


def _temper(network: UnrolledBayes, corrector: Corrector, samples: Sequence[Sample]) -> None:
    """Scale the corrections down, unless they help. Gaussian signals leave nothing to learn."""
    heads = [*corrector.write.parameters(), *corrector.judge.parameters(), network.damping]
    trained, errors = [a.clone() for a in heads], {}

    def scale(share: float) -> None:
        for weight, value in zip(heads, trained, strict=True):
            start = float(weight is network.damping)
            weight.copy_(start + share * (value - start))

    for share in _SHARES:
        scale(share)
        errors[share] = _error(network, samples)
    scale(min(errors, key=errors.__getitem__))


@torch.no_grad()
def end(network: UnrolledBayes, moment: SecondMoment | None, samples: Sequence[Sample]) -> None:
    """Lean on the linear estimate as far as that helps on these samples."""
    if isinstance(network.prior, Corrector):
        _temper(network, network.prior, samples)
    elif moment is not None:
        _blend(network, moment, samples)

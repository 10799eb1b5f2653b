"""What training lowers. Every term is a logarithm, so no problem counts more for its scale."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.inputs.known import Given
from .._engine.result import Result
from .._linalg.probes import signs
from .._linalg.tensors import abs2, row_energy
from .._problems.scores import nse
from .._unrolled.bayes import ERROR_RATE, UnrolledBayes
from .._unrolled.files import Either
from ._samples import Sample, at_random, hide, measure

_EARLIER_LAYERS, _VARIANCE, _FIT = 0.3, 0.2, 0.3
"""The weights of the layers' mean error, of the error bars, and of Y − HX where H is learned."""
_PROBES, _DOUBT = 8, 8
_USUAL_SNR = 30.0, 35.0


class Loss(NamedTuple):
    total: Tensor
    log_nse: Tensor
    drift: Tensor | None = None
    """The error in log λ of each problem, if the true one is known."""
    claimed: Tensor | None = None
    """The log of each problem's ``x_var`` over its error, for an ``UnrolledBayes``."""


def _run(network: Either, sample: Sample) -> tuple[Result, Tensor]:
    """The result, and the x of each layer that the loss reads."""
    if isinstance(network, UnrolledBayes):
        return network._by_layer(Given(sample.y, sample.H, sample.told))
    result = network(sample.y, sample.H, sample.told)
    return result, result.x.unsqueeze(0)


def _by_layer(estimates: Tensor, truth: Tensor) -> Loss:
    """A truth of zeros has no NSE, and is left out."""
    some = truth.flatten(1).any(-1)
    each = (nse(estimates[:, some], truth[some]) + 1e-12).log().sum(-1) / some.sum().clamp_min(1)
    return Loss(each[-1] + (_EARLIER_LAYERS * each.mean() if len(each) > 1 else 0), each[-1])


def _log_ratio(a: Tensor, b: Tensor) -> Tensor:
    tiny = torch.finfo(b.dtype).tiny
    return (a + tiny).log() - (b + tiny).log()


def _size(logs: Tensor) -> Tensor:
    """The mean of their magnitudes, made smooth at zero. It is least for a median of zero."""
    return (logs * logs + 0.04).sqrt().mean()


def _spread(claimed: Tensor, error: Tensor) -> Tensor:
    """How unlikely the rows' shares of the error are under their shares of ``x_var``."""
    tiny = torch.finfo(error.dtype).tiny
    ours, true = (a / (a.mean(-1, keepdim=True) + tiny) + 0.01 for a in (claimed, error))
    return (ours.log() + (true / ours).clamp_max(30)).mean()


def supervised(network: Either, sample: Sample, noise_weight: float, gamma_weight: float) -> Loss:
    """The mean of log NSE, with small terms for the noise, the error bars and the profile of γ."""
    y, H, x, gamma, noise_var, _ = sample
    assert x is not None
    result, estimates = _run(network, sample)
    drift = None if noise_var is None else _log_ratio(result.noise_var, noise_var)
    total = 0 if drift is None else noise_weight * _size(drift)
    if not x.any():
        # Noise alone has no NSE. In its place stands the share of Y that is taken for signal.
        # That is flat where nearly all is, so λ must lead the way.
        log_nse = (nse(y - measure(H, result.x), y) + 0.01).log().mean()
        return Loss(
            total + log_nse + (0 if drift is None else drift.abs().mean() / 2), log_nse, drift
        )
    found = _by_layer(estimates, x)
    if gamma is not None and gamma_weight:
        power = gamma.sum(-1, keepdim=True)
        profile = (result.gamma / power + 1e-8).sqrt() - (gamma / power + 1e-8).sqrt()
        total = total + gamma_weight * (row_energy(profile) + 0.02).log().mean()
    if not isinstance(network, UnrolledBayes):
        return Loss(total + found.total, found.log_nse, drift)
    error = abs2(result.x.detach() - x).mean(-1)
    claimed = _log_ratio(result.x_var.sum(-1), error.sum(-1))
    total = total + _VARIANCE * (_size(claimed) + _spread(result.x_var, error) / 4)
    return Loss(total + found.total, found.log_nse, drift, claimed)


def blind(network: Either, sample: Sample, seed: int) -> Loss:
    """The same for sensors that the network is not shown, in place of x.

    That is the measurement splitting of Yaman and others (2020).
    """
    shown, hidden = hide(sample, seed)
    result, estimates = _run(network, shown)
    predicted = measure(sample.H, estimates.movedim(0, -2).flatten(-2))[:, hidden]
    predicted = predicted.unflatten(-1, (len(estimates), -1)).movedim(-2, 0)
    found = _by_layer(predicted, sample.y[:, hidden])
    if not isinstance(network, UnrolledBayes):
        return found
    # Errors of the size that is claimed, as those sensors would see them.
    root = result.x_var.clamp_min(torch.finfo(result.x_var.dtype).tiny).sqrt().unsqueeze(-1)
    draws = root * signs(_PROBES, root.shape[1], root, seed=seed % 1000).mT
    claimed = abs2(measure(sample.H, draws)[:, hidden]).mean((1, 2)) + result.noise_var.detach()
    error = abs2(predicted[-1].detach() - sample.y[:, hidden]).mean((1, 2))
    claimed = _log_ratio(claimed, error)
    return found._replace(total=found.total + _VARIANCE * _size(claimed), claimed=claimed)


def consistent(network: Either, sample: Sample, seed: int) -> Loss:
    """Without x: the network's own estimates, to be found again under another H.

    That is the consistency across operators of Tachella, Chen and Davies (2022).
    """
    with torch.no_grad():
        x = network(sample.y, sample.H).x
    other = at_random(x, sample.y, _USUAL_SNR, np.random.default_rng(seed))
    return _by_layer(_run(network, other)[1], x)


def of(network: Either, sample: Sample, seed: int) -> Loss:
    """On x if the sample has it, and otherwise on hidden sensors."""
    return blind(network, sample, seed) if sample.x is None else supervised(network, sample, 0, 0)


@torch.no_grad()
def calibrate(network: UnrolledBayes, samples: Iterable[Sample]) -> None:
    """Scale ``x_var`` to the error of these samples, as far as their number vouches for it.

    Training leaves it too large, since the batches that go best have their gradients clipped most.
    """
    found = (of(network, a, seed) for seed, a in enumerate(samples))
    logs = torch.cat([a.claimed for a in found if a.claimed is not None])
    network.log_error.sub_(logs.median() * (len(logs) / (len(logs) + _DOUBT)) / ERROR_RATE)


def misfit(sample: Sample) -> Tensor:
    """What pairs say of H directly."""
    assert sample.x is not None
    return _FIT * _by_layer(measure(sample.H, sample.x).unsqueeze(0), sample.y).total

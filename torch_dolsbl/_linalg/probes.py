"""Random vectors that are the same in every call, and what they tell of a posterior.

Papandreou and Yuille (2010) estimate a posterior's variances by the mean squares of draws of its
error. Here a row's draws e, of variance γv/(γ + v), come with their u, of variance 1/(γ + v), and

    v = mean |e|² / (γ mean |u|²)

Unlike 1/q − γ, that ratio is positive, and as accurate for an active row as for an idle one.
"""

import torch
from torch import Tensor

from .tensors import abs2


def signs(count: int, length: int, like: Tensor, seed: int) -> Tensor:
    """(count, length) independent entries of modulus one. The caller's generator is not touched."""
    parts = 2 if like.is_complex() else 1
    bits = torch.randint(2, (count, length, parts), generator=torch.Generator().manual_seed(seed))
    values = (2 * bits - 1).to(like.device, like.real.dtype) * parts**-0.5
    return torch.view_as_complex(values) if like.is_complex() else values.squeeze(-1)


def pulled_together(logs: Tensor, noise: float, counted: Tensor) -> Tensor:
    """Deviations from a common value, less the part that noise of this variance accounts for.

    Those where ``counted`` is 0 become 0. None moves by more than noise could have moved it, so
    that a few unusual ones stay unusual.
    """
    logs, most = logs * counted, 4 * noise**0.5
    spread = logs.square().sum() / counted.sum().clamp_min(1)
    return logs - (logs * (noise / spread.clamp_min(noise))).clamp(-most, most)


def cavity_variances(
    draws: Tensor, Ut: Tensor, gamma: Tensor, seen: Tensor, *, alike: bool
) -> Tensor:
    """v with q = 1/(γ + v), from draws of the posterior's error and their U: (K, N) each.

    Rows where ``seen`` is 0 have no finite v. They get the common one, and have no say in it.
    """
    tiny = torch.finfo(gamma.dtype).tiny ** 0.5
    left, q = seen * abs2(draws).mean(0) / gamma + tiny, seen * abs2(Ut).mean(0) + tiny
    common = left.sum() / q.sum()
    for _ in range(2):
        common = (left * (gamma + common)).sum() / (q * (gamma + common)).sum()
    if alike:
        return common
    numbers = len(Ut) * (2 if Ut.is_complex() else 1)
    return common * pulled_together((left / (q * common)).log(), 2 / numbers, seen).exp()

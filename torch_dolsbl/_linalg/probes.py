"""Random vectors that are the same in every call, and estimates from few of them."""

import torch
from torch import Tensor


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

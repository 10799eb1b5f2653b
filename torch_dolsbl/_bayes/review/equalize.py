"""The snapshots' directions that hold signal, scaled to equal noise, where H has an error.

A principal direction with the signal power s has the noise λ + κs. The evidence and the sampler
take the noise for white, so they get these directions divided by √(1 + κs/λ). The others are
dropped: they show λ alone, and would make the rest look less noisy than they are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.posing.chunks import Chunk
from ..._linalg.tensors import row_energy, scale_rows
from ..ep import snapshots
from ..found import Found


class Equalizer(NamedTuple):
    """For problems that keep equally many directions, K."""

    there: Tensor
    """Y or X times this is equalized: (B, L, K)."""
    back: Tensor
    """(B, K, L)."""
    shape: Tensor
    """Each good sensor's noise over the mean, where their gains are in error: (B, M)."""

    def problem(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Y and H with white noise."""
        weight = self.shape.rsqrt()
        H = chunk.H.expand(len(weight), -1, -1)
        return scale_rows(chunk.y @ self.there, weight), scale_rows(H, weight)

    @property
    def _variance(self) -> Tensor:
        """An entry's variance over that of an equalized one: (B, 1)."""
        return row_energy(self.back).sum(-1, keepdim=True) / self.back.shape[-1]

    def applied(self, found: Found) -> Found:
        x_var, gamma = found.x_var / self._variance, found.gamma / self._variance
        return found._replace(x=found.x @ self.there, x_var=x_var, gamma=gamma, spread=0 * x_var)

    def undone(self, after: Found, before: Found) -> Found:
        """The revised answers for the caller's snapshots. A change of the noise is one of κ."""
        change = after.noise_var / before.noise_var
        change = change.where(before.noise_var > 0, 1)
        return after._replace(
            x=before.x + (after.x - before.x @ self.there) @ self.back,
            x_var=after.x_var * self._variance,
            gamma=after.gamma * self._variance,
            spread=before.spread + after.spread * self._variance,
            noise_var=before.noise_var,
            sensor_noise=after.sensor_noise / change.unsqueeze(-1),
            kappa=before.kappa * change,
        )


def matters(y: Tensor, found: Found) -> Tensor:
    """Whether the error of H adds more noise than there is, over all the snapshots: (B,)."""
    return found.kappa * row_energy(y.flatten(1)) > found.noise_var * y.shape[1]


def equalizers(y: Tensor, found: Found) -> Iterator[tuple[Tensor, Equalizer]]:
    """Each group of the problems that keep equally many directions, with its indices."""
    (M, L), y = y.shape[1:], y.detach()
    P, lam = snapshots.principal(y.mH), found.noise_var.detach().unsqueeze(-1)
    power = row_energy((y @ P).mT) / M
    lam = torch.maximum(lam, 1e-12 * power[:, -1:])
    edge = snapshots.edge(lam, M, L)
    signal = (power - edge).clamp_min(0)
    stretch = (1 + found.kappa.detach().unsqueeze(-1) * signal / lam).sqrt().unsqueeze(1)
    counts = (signal > edge).sum(-1).clamp_min(1)
    gains = (found.kappa * found.of_gains).detach().unsqueeze(-1) / lam
    for count in counts.unique().tolist():
        index = (counts == count).nonzero()[:, 0]
        own, factor = P[index, :, -count:], stretch[index, :, -count:]
        there = own / factor
        part = gains[index] * row_energy(y[index] @ there) / count
        shape = 1 + part - part.mean(-1, keepdim=True)
        yield index, Equalizer(there, (own * factor).mH, shape.clamp_min(0.01))

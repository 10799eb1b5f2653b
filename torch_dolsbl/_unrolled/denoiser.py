"""The learned prior of ``UnrolledBayes``: dilated convolutions that all layers share.

They predict each row from its neighbours, as η, and say how far to trust r against that:

    mean = η + σ(a)(r − η)        variance = vσ(a + b)

For b = 0 that is the posterior under the prior N(η, v exp a). The features of complex data do not
depend on its global phase. Arrays are (B, L, N) or (B, 1, N), for X of about unit power.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from .._linalg.tensors import abs2

_WIDTH = {False: 32, True: 24}
_DILATIONS = {False: (1, 2, 4, 8), True: (1, 2, 4)}
_NEIGHBOURS = {False: ((0, 1), (0, -1), (0, 2), (0, -2)), True: ((0, 1), (0, -1), (1, 0), (-1, 0))}
"""For a chain, which is a grid of one row, and for a grid."""
_FEATURES, _FACTS = 5 + 8 + 4 + 4, 4
_OUTPUTS = 4 + 8
_UNSEEN = 8.0
"""The v from which r says little of how large a row is."""


class Denoised(NamedTuple):
    mean: Tensor
    variance: Tensor
    """How the mean follows r, times v: what the next site is matched to."""
    error: Tensor
    """The squared error that the mean is expected to have."""
    memory: Tensor
    """For the next layer."""


def _shifted(a: Tensor, grid: tuple[int, int], lag: tuple[int, int]) -> Tensor:
    """Each cell's neighbour, or zero beyond the edge."""
    (down, along), cells = lag, pad(a.unflatten(-1, grid), (2, 2, 1, 1))
    return cells[..., 1 + down : 1 + down + grid[0], 2 + along : 2 + along + grid[1]].flatten(-2)


def places(grid: tuple[int, int], like: Tensor) -> Tensor:
    """Where each cell lies along both axes, on a linear and on a log scale: (4, N)."""
    counts = (torch.arange(n, dtype=like.dtype, device=like.device) for n in grid)
    found = []
    for n, place in zip(grid, torch.meshgrid(*counts, indexing="ij"), strict=True):
        found += [(2 * place + 1) / n - 1, ((place + 0.5) * (2 / n)).log() / 2]
    return torch.stack(found).flatten(1)


class Denoiser(nn.Module):
    """Untrained, it shrinks each row by its own energy."""

    def __init__(self, layers: int, *, on_grid: bool) -> None:
        super().__init__()
        self.on_grid, self.width = on_grid, _WIDTH[on_grid]
        width, size = self.width, (3 if on_grid else 1, 3)
        self.read, self.recall = nn.Linear(_FEATURES, width), nn.Linear(width, width, bias=False)
        self.whole = nn.Linear(width + _FACTS, width)
        self.layer = nn.Parameter(torch.zeros(layers, width))
        self.body = nn.ModuleList(
            nn.Conv2d(width, width, size, padding="same", dilation=d) for d in _DILATIONS[on_grid]
        )
        self.write = nn.Linear(width, _OUTPUTS)
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def forward(
        self,
        k: int,
        r: Tensor,
        v: Tensor,
        x: Tensor,
        share: Tensor,
        facts: Tensor,
        memory: Tensor,
        grid: tuple[int, int],
    ) -> Denoised:
        """``x`` and ``share`` are the linear posterior's, and ``facts`` (B, 4) the problem's."""
        energy, lags = abs2(r).mean(1, keepdim=True), _NEIGHBOURS[self.on_grid]
        snr, size = (energy / v).log1p(), (energy + v) / (1 + v / _UNSEEN)
        evidence = (math.sqrt(r.shape[1] * (1 + r.is_complex())) * (snr - 0.7)).asinh()
        unit = r * (energy + v).rsqrt()
        alike = torch.stack([(unit * _shifted(unit, grid, a).conj()).mean(1) for a in lags], 1)
        nothing = torch.zeros_like(alike.real)
        if r.is_complex():
            phases = [alike.real, alike.imag, nothing]
        else:
            signed = torch.stack([unit, r * (size / (energy + v)), x, x * v.rsqrt()], 1)
            phases = [alike, nothing, signed.mean(2).asinh()]
        where = places(grid, v).expand(r.shape[0], -1, -1)
        levels = [snr / 2, size.log() / 3, v.log().clamp_max(6) / 4, share, evidence]
        features = torch.cat([*levels, *phases, where], 1)

        out, memory = self._convolve(k, features, facts, memory, grid)
        (a, b, c, offset), taps = out[:, :4].split(1, 1), out[:, 4:8]
        taps = torch.complex(taps, out[:, 8:]) if r.is_complex() else taps
        eta = torch.zeros_like(r) if r.is_complex() else offset / 2
        for tap, lag in zip(taps.split(1, 1), lags, strict=True):
            eta = eta + tap * _shifted(x, grid, lag)
        a = (size / v).log() + 3 * a - 1.5
        variance = v * (a + 2 * (b / 2).tanh()).clamp_min(-60).sigmoid()
        error = variance * (5 * (0.8 * c).tanh()).exp()
        return Denoised(eta + a.sigmoid() * (r - eta), variance, error, memory)

    def _convolve(
        self, k: int, features: Tensor, facts: Tensor, memory: Tensor, grid: tuple[int, int]
    ) -> tuple[Tensor, Tensor]:
        """In the weights' precision. Channels lie last, where convolutions are the fastest."""
        like = self.layer
        h = self.read(features.mT.to(like))
        h = h + self.recall(memory) if k else h
        whole = self.whole(torch.cat([h.tanh().mean(1), facts.to(like)], -1))
        h = (h + (self.layer[k] + whole).unsqueeze(1)).unflatten(1, grid).permute(0, 3, 1, 2)
        for conv in self.body:
            h = h.add(conv(silu(h)), alpha=0.5)
        h = h.permute(0, 2, 3, 1).flatten(1, 2)
        return self.write(silu(h)).mT.to(features), h.tanh()

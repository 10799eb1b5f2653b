"""The layers of an ``UnrolledBayes`` whose signals are not sparse, such as photographs.

Rows of about equal size gain little from variances of their own, and those cost a factorization for
each problem. So the prior is N(m, βC) as in ``wiener``, and each layer's convolutions correct m, β
and λ. Untrained they change nothing, and the answer is the linear estimate.

Every other layer sees −x. The prior is nearly symmetric, so their errors then partly cancel.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from .denoiser import places
from .wiener import Linear

_WIDTH = 32
_FOLD = {False: (1, 1), True: (2, 2)}
"""So many cells are the channels of one, which makes a convolution on a grid four times cheaper."""
_DILATIONS = {False: (1, 2, 4, 8), True: (1, 1)}
_BANDS = 4
_FACTS = _BANDS + 3
_STEP_GAIN, _OFFSET = 4.0, 0.3
"""They bring the last linear step and the correction to about the size of x."""
_FAINT = 1e-3
"""Smaller ratios all look alike to the convolutions, so that none is far from those of training."""
_LEAST = 1e-10
"""Stands for a power of zero."""


class Corrected(NamedTuple):
    """In working units. Arrays are (B, L, N) or (B, 1, ·)."""

    mean: Tensor
    x: Tensor
    step: Tensor
    """What the last linear solve added to x."""
    error: Tensor
    """The squared error that x is expected to have."""
    lam: Tensor
    memory: Tensor
    """The last layer's channels."""
    first: Linear
    facts: Tensor


def _planes(a: Tensor) -> Tensor:
    """Each snapshot's real and imaginary parts, as signals of their own: (B, planes, N)."""
    return torch.cat([a.real, a.imag], 1) if a.is_complex() else a


def _facts_of(first: Linear) -> Tensor:
    """Each plane's level and size, and then logs that say how noisy and how rough it is."""
    x = _planes(first.x)
    level = x.mean(-1, keepdim=True)
    error = first.variance.mean(-1, keepdim=True) + _LEAST
    power = (x - level).square().mean(-1, keepdim=True) + error
    beta = first.surprise.mean(-1, keepdim=True) + _LEAST
    bands = first.surprise.repeat_interleave(_BANDS, -1).unflatten(-1, (_BANDS, -1))
    bands = (bands.mean(-1) + _LEAST) / beta
    noise = (first.lam / (beta * first.wiener.s + first.lam + _LEAST)).mean(-1, keepdim=True)
    ratios = torch.cat([bands, noise], -1).expand(-1, x.shape[1], -1)
    ratios = torch.cat([ratios, error / power, power / (level * level + power)], -1)
    return torch.cat([level, power.sqrt(), (ratios + _FAINT).log() / 4], -1)


class Corrector(nn.Module):
    """Convolutions that all layers share."""

    def __init__(self, layers: int, *, on_grid: bool) -> None:
        super().__init__()
        self.on_grid, self.fold = on_grid, _FOLD[on_grid]
        cells, size = self.fold[0] * self.fold[1], (3 if on_grid else 1, 3)
        self.read = nn.Conv2d(2 * cells, _WIDTH, size, padding="same")
        self.recall = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.place, self.told = nn.Linear(4, _WIDTH, bias=False), nn.Linear(_FACTS, _WIDTH)
        self.layer = nn.Parameter(torch.zeros(layers, _WIDTH))
        self.body = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, size, padding="same", dilation=d) for d in _DILATIONS[on_grid]
        )
        self.write, self.judge = nn.Linear(_WIDTH, 3 * cells), nn.Linear(_WIDTH, 2)
        for module in self.place, self.told, self.write, self.judge:
            for weight in module.parameters():
                nn.init.zeros_(weight)

    def start(self, first: Linear) -> Corrected:
        zero, memory = torch.zeros_like(first.x), self.layer.new_zeros(first.x.shape[0])
        return Corrected(
            zero, first.x, zero, first.variance, first.lam, memory, first, _facts_of(first)
        )

    def forward(
        self,
        k: int,
        old: Corrected,
        grid: tuple[int, int],
        keep: Tensor,
        *,
        noise_known: bool,
    ) -> Corrected:
        """``keep`` is the share of the last linear step that goes into the prior's mean."""
        (level, size, facts), sign = old.facts.split([1, 1, _FACTS], -1), (-1) ** k
        step, first = _planes(old.step), old.first
        seen = torch.stack([_planes(old.x) - level, _STEP_GAIN * step], -1)
        seen = seen * (sign / size).unsqueeze(-1)
        rows, whole, memory = self._convolve(k, seen.flatten(0, 1), facts, old.memory, grid)
        offset, gate, doubt = rows.unflatten(0, step.shape[:2]).unbind(-1)
        change = torch.addcmul(2 * (gate / 2).tanh() * step, offset, size * (sign * _OFFSET))
        change = torch.complex(*change.chunk(2, 1)) if old.x.is_complex() else change

        whole = 8 * (whole.unflatten(0, step.shape[:2]).mean(1, keepdim=True) / 4).tanh()
        lam = first.lam if noise_known else first.lam * whole[..., :1].exp()
        wiener, mean = first.wiener, old.mean + keep * (old.x - old.mean) + change
        gain = wiener.gain(lam * whole[..., 1:].exp())
        x = mean + ((first.z - mean @ wiener.forward) * gain) @ wiener.back
        error = first.variance * (5 * (0.4 * doubt.mean(1, keepdim=True)).tanh()).exp()
        return Corrected(mean, x, x - old.x - change, error, lam, memory, first, old.facts)

    def _convolve(
        self, k: int, seen: Tensor, facts: Tensor, memory: Tensor, grid: tuple[int, int]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Three numbers for each row, two for each plane, and the channels to remember."""
        (a, b), like = self.fold, self.layer
        cells = seen.to(like).unflatten(1, grid)
        if grid[0] % a or grid[1] % b:
            cells = pad(cells, (0, 0, 0, -grid[1] % b, 0, -grid[0] % a))
        rows, cols = cells.shape[1] // a, cells.shape[2] // b
        cells = cells.reshape(-1, rows, a, cols, 2 * b).transpose(2, 3).flatten(3)
        # Channels lie last in memory, where convolutions are the fastest.
        h = self.read(cells.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        told = self.told(facts.flatten(0, 1).to(like)) + self.layer[k]
        if k:
            h = h + self.recall(memory)
        else:
            h = h + self.place(places((rows, cols), like).mT).unflatten(0, (rows, cols))
        h = (h + told[:, None, None]).permute(0, 3, 1, 2)
        for conv in self.body:
            h = h.add(conv(silu(h)), alpha=0.5)
        h = h.permute(0, 2, 3, 1)
        memory = h.tanh()
        out = self.write(silu(h)).unflatten(-1, (a, 3 * b)).transpose(2, 3)
        out = out.reshape(-1, rows * a, cols * b, 3)[:, : grid[0], : grid[1]].flatten(1, 2)
        return out.to(seen), self.judge(memory.mean((1, 2))).to(seen), memory

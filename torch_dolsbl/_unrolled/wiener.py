"""The linear estimate that a network starts from.

Take X ~ N(m, βC), where C is the examples' second moment E[xxᴴ], and noise of variance λ = ρβ. With
HCHᴴ = U diag(s) Uᴴ, the posterior mean is the Wiener filter's (Kay 1993, theorem 10.3):

    x = m + CHᴴU diag(1 / (s + ρ)) Uᴴ(Y − Hm)

So one eigendecomposition serves every problem, layer and noise level. The examples' mean is a part
of C, and not m, so that x scales with Y.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._engine.posing.problem import Problem
from .._engine.runtime import memo
from .._linalg.cosines import cosines
from .._linalg.tensors import abs2, row_energy
from .._posterior.dense import Dense

MOST_ROWS = 4096
"""C is held whole, so X may have no more."""
_LEAST_RATIO = 1e-7
"""Of ρ to the mean of s. Single precision resolves no less."""


class Wiener(NamedTuple):
    """In working units, with C scaled so that s has the mean 1. The batch may share it."""

    Ut: Tensor
    """Turns Yᵀ into (UᴴY)ᵀ: (M, M)."""
    forward: Tensor
    """(UᴴH)ᵀ: (N, M)."""
    back: Tensor
    """(CHᴴU)ᵀ: (M, N)."""
    s: Tensor
    """(1, M)."""
    power: Tensor
    """The diagonal of C: (1, N)."""

    @classmethod
    def of(cls, Hh: Tensor, root: Tensor) -> "Wiener":
        """For C = root rootᴴ."""
        G = Hh.mH @ root
        wide = G.to(torch.promote_types(G.dtype, torch.float64))
        s, U = torch.linalg.eigh((wide @ wide.mH).nan_to_num())
        size = s.mean(-1, keepdim=True).unsqueeze(-1)
        U, size = U.to(G.dtype), size.where(size > 0, 1).to(G.real.dtype)
        s, power = (a.unsqueeze(-2).to(size) / size for a in (s.clamp_min(0), row_energy(root)))
        back = (root @ (G.mH @ U)).mT / size
        return cls(U.conj_physical(), (Hh @ U).conj_physical(), back.contiguous(), s, power)

    def gain(self, ratio: Tensor) -> Tensor:
        """1 / (s + ρ), for ρ of shape (B, 1, 1)."""
        return (self.s + ratio.clamp_min(_LEAST_RATIO)).reciprocal()

    def variance(self, gain: Tensor) -> Tensor:
        """Each row's, over β: (B, 1, N)."""
        return (self.power - gain @ abs2(self.back)).maximum(_LEAST_RATIO * self.power)


class Linear(NamedTuple):
    """Problems with their linear estimates. Arrays are (B, L, ·) or (B, 1, ·)."""

    wiener: Wiener
    z: Tensor
    """(UᴴY)ᵀ."""
    x: Tensor
    surprise: Tensor
    """|z|² / (s + ρ), whose mean estimates β."""
    variance: Tensor
    lam: Tensor


class SecondMoment(nn.Module):
    """What ``fit`` keeps of the examples. Nothing in it is trained."""

    root: Tensor
    """Of C, for a grid and in real and imaginary parts: (rows, cols, any, 1 or 2)."""
    noise: Tensor
    """The usual share of Y's power that is noise."""
    log_doubt: Tensor
    """Where the linear estimate is blended with another, the log of a factor on its variance."""

    def __init__(self, root: Tensor, noise: float) -> None:
        super().__init__()
        self.register_buffer("root", root)
        self.register_buffer("noise", root.new_tensor(noise))
        self.register_buffer("log_doubt", root.new_zeros(()))

    @classmethod
    def of(cls, root: Tensor, grid: tuple[int, int], noise: float) -> "SecondMoment":
        """From a root of shape (N, any)."""
        root = root / row_energy(root).mean().sqrt()
        parts = torch.view_as_real(root) if root.is_complex() else root.unsqueeze(-1)
        return cls(parts.unflatten(0, grid).contiguous(), noise)

    @property
    def grid(self) -> tuple[int, int]:
        return self.root.shape[0], self.root.shape[1]

    def _root_for(self, grid: tuple[int, int], like: Tensor) -> Tensor:
        """On another grid, C is that of a stationary signal with the examples' spectrum."""
        parts = self.root.flatten(0, 1).to(like.real.dtype)
        if grid != self.grid:
            spectrum = row_energy(cosines(self.grid, parts).mT @ parts.flatten(1))
            spectrum = nn.functional.interpolate(spectrum.view(1, 1, *self.grid), grid).flatten()
            return (cosines(grid, parts) * spectrum.sqrt()).to(like.dtype)
        if like.is_complex() and parts.shape[-1] == 2:
            return torch.view_as_complex(parts)
        return parts.flatten(1).to(like.dtype)

    def estimate(self, problem: Problem, grid: tuple[int, int], unit: Tensor | None) -> Linear:
        """Working units times ``unit``, (B, 1, N), are the examples', up to one factor."""
        model = problem.model
        assert isinstance(model, Dense)
        Hh = model.H.Hh

        def decompose() -> Wiener:
            root = self._root_for(grid, Hh)
            if unit is not None:  # a problem whose Y is zero has lost its units, and has ones
                root = root / (unit.amin(0) if Hh.ndim == 2 else unit).mT
            return Wiener.of(Hh, root)

        if unit is None:
            wiener = memo.recall(("wiener", grid), [Hh, self.root], decompose)
        else:
            wiener = decompose()
        lam = problem.noise(self.noise.to(problem.lam).expand_as(problem.lam)).unsqueeze(-1)
        z, gain = model.Yh.conj() @ wiener.Ut, wiener.gain(lam)
        surprise = abs2(z).mean(1, keepdim=True) * gain
        variance = wiener.variance(gain) * surprise.mean(-1, keepdim=True)
        return Linear(wiener, z, (z * gain) @ wiener.back, surprise, variance, lam)

    def blended(
        self, linear: Linear, x: Tensor, error: Tensor, unit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Another estimate and the linear one, each weighed by the error that the other claims."""
        other, own = ((a * unit * unit).sum(-1, keepdim=True) for a in (error, linear.variance))
        tiny = torch.finfo(own.dtype).tiny
        share = ((other + tiny).log() - (own + tiny).log() - self.log_doubt.to(own)).sigmoid()
        error = torch.lerp(error, linear.variance, share)
        return x + share * (linear.x - x), error

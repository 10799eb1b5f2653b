"""The learned prior of one layer: a small convolutional correction to z and λ."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from .._dolsbl.step import State, bounded
from .._engine.posing.problem import Problem
from .._linalg.tensors import abs2, running_sum
from .._posterior.dense import Dense
from .._posterior.gaussian import Posterior

_WIDTH = 12
POOLED = 4
"""How many hidden channels are also averaged over a neighbourhood."""
NEAR, FAR = 2, 8
_FEATURES, _CONTEXT = 6, 5


def context(problem: Problem) -> Tensor:
    """What kind of problem this is, as five numbers between 0 and 1: (B, 5)."""
    model = problem.model
    assert isinstance(model, Dense)
    Hh = model.H.Hh
    N, M = Hh.shape[-2:]
    coherence = abs2(torch.linalg.vecdot(Hh[..., 1:, :], Hh[..., :-1, :]))
    constants = (
        1 / math.sqrt(model.snapshots),
        M / N,
        float(Hh.is_complex()),
        float(problem.noise_known),
    )
    one = torch.ones_like(problem.y_scale)
    return torch.cat([one * coherence.sum(-1, keepdim=True) / N, *(one * c for c in constants)], -1)


def _local_mean(a: Tensor, radius: int) -> Tensor:
    def sums(values: Tensor) -> Tensor:
        running = running_sum(pad(values, (radius + 1, radius)))
        return running[..., 2 * radius + 1 :] - running[..., : -2 * radius - 1]

    return sums(a) / sums(a.new_ones(a.shape[-1]))


def as_product(features: Tensor, weight: Tensor) -> Tensor:
    """``convolve`` as a product of matrices."""
    windows = pad(features, (2, 2)).unfold(-1, 5, 1)
    return weight.flatten(1) @ windows.mT.flatten(1, 2)


def convolve(features: Tensor, weight: Tensor) -> Tensor:
    """Five taps along the rows. cuDNN would round to TF32, whatever the setting for products."""
    return conv1d(features, weight, padding=2) if features.is_cpu else as_product(features, weight)


def random_weight(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) / math.sqrt(math.prod(shape[1:])))


class LearnedPrior(nn.Module):
    """Reads only scale-free features, and starts as no correction at all."""

    def __init__(self) -> None:
        super().__init__()
        self.read = random_weight(_WIDTH, _FEATURES, 5)
        self.read_bias = random_weight(_WIDTH, _CONTEXT + 1)
        self.mix = random_weight(_WIDTH, _WIDTH)
        self.mix_pooled = random_weight(_WIDTH, POOLED)
        self.mix_bias = random_weight(_WIDTH, _WIDTH + _CONTEXT + 1)
        self.write = nn.Parameter(torch.zeros(4, _WIDTH))
        self.write_bias = nn.Parameter(torch.zeros(4, 1))

    def forward(self, state: State, posterior: Posterior, kind: Tensor, snapshots: int) -> State:
        """Correct ``state``, which a step has just made from ``posterior``."""
        z = state.z
        near, far = _local_mean(z, NEAR) - z, _local_mean(z, FAR) - z
        evidence = ((posterior.fit + 1e-12) / (snapshots * posterior.share + 1e-9)).log()
        features = [
            ((z - z.amax(-1, keepdim=True)) / 4 + 1).clamp_min(-3),
            ((z - posterior.lam.log()) / 3).clamp(-3, 3),
            evidence.clamp(-3, 3),
            (far / 2).clamp(-3, 3),
            2 * posterior.share,
            (posterior.share + 1e-4).log() / 4 + 1,
        ]
        kind = pad(kind, (0, 1), value=1.0)

        def each(weight: Tensor) -> Tensor:
            return weight.to(z).expand(z.shape[0], -1, -1)

        hidden = convolve(torch.stack(features, 1), self.read.to(z))
        hidden = hidden.add_((kind @ self.read_bias.to(z).mT).unsqueeze(-1)).relu_()
        bias = torch.cat([hidden.mean(-1), kind], -1) @ self.mix_bias.to(z).mT
        mixed = torch.baddbmm(bias.unsqueeze(-1), each(self.mix), hidden)
        hidden = mixed.baddbmm_(each(self.mix_pooled), _local_mean(hidden[:, :POOLED], FAR))
        out = torch.baddbmm(self.write_bias.to(z), each(self.write), hidden.relu_())

        shift, to_near, to_far, noise_shift = out.unbind(1)
        z = z + shift.clamp(-8, 8) + to_near.clamp(-1, 1) * near + to_far.clamp(-1, 1) * far
        lam = state.lam * (2 * noise_shift.mean(-1, keepdim=True).tanh()).exp()
        return state._replace(z=bounded(z), lam=lam)

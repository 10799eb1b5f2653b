"""Ghosts: weak sources that are only the array's errors of gain and phase.

With Q a basis of the sure sources and P = I − QQᴴ, the sample covariance outside
them is split by regression on their signals:

    P R P = copied + own,    copied = P R Q (Qᴴ R Q)⁻¹ Qᴴ R P.

In a doubted source's beam, let r be ``own`` over the noise, and s the share of ``copied`` that lies
there. Its evidence in nats is the greater of

    Σ_f (L_f − rank Q)(r − 1 − log r)    and    −(M − rank Q − 1) log(1 − s).
"""

import math

import torch
from torch import Tensor

from ..._linalg.tensors import abs2
from . import constants
from .likelihood import CovarianceModel, Field, whiten


def suspects(field: Field, model: CovarianceModel, heard: Tensor) -> tuple[Tensor, Tensor]:
    """The sources (B, parts) that add so little to stronger ones that they may be their ghosts.

    ``heard`` is each listed source's power. Also gives those that lie in a stronger one's beam.
    """
    M, K = model.R.shape[-1], model.v.shape[1]
    A = field.sensors.waves(model.v, field.wavenumbers)
    alike = abs2(A.mH @ A).mean(1) / M**2
    noises = field.noises().shape[1]
    centre = torch.cat(
        [torch.zeros(noises), torch.arange(model.J - noises), torch.arange(K)]
    ).long()
    stronger = heard.unsqueeze(1) > heard.unsqueeze(2)
    overlap = (alike[:, centre][..., centre] * stronger).amax(-1)
    bound = (constants.GHOST_POWER / M * heard.sum(-1)).minimum(
        min(constants.STRONGEST_GHOST, 2 * constants.GHOST_POWER / M) * heard.amax(-1)
    )
    return (heard > 0) & (heard * (1 - overlap) < bound.unsqueeze(-1)), overlap > constants.IN_BEAM


def _columns(field: Field, model: CovarianceModel, part: int) -> Tensor:
    """Unit vectors (F, M, rank) that span what a source puts on the sensors."""
    if part >= model.J:
        wave = field.sensors.waves(model.v[0, part - model.J, None], field.wavenumbers)
        return wave / math.sqrt(wave.shape[-2])
    values, vectors = torch.linalg.eigh(model.fixed[0, :, part])
    return vectors[..., (values > constants.SUBSPACE_EDGE * values[:, -1:]).any(0)]


def ghosts(field: Field, model: CovarianceModel, listed: Tensor, doubted: Tensor) -> list[int]:
    """Those of one problem's doubted sources that are only the array's errors.

    An array's errors scatter a little of each source into every direction, and what they scatter
    carries that source's own signal. So a weak source is real if it has a signal of its own above
    the noise, or if, as an echo does, it stands out from what is scattered into other directions.
    """
    R, L, M = model.R[0], field.snapshots, model.R.shape[-1]
    eye = torch.eye(M, dtype=R.dtype, device=R.device)
    sure = (listed & ~doubted).nonzero()[:, 0].tolist()
    columns = {part: _columns(field, model, part) for part in listed.nonzero()[:, 0].tolist()}
    left = [part for part in columns if part not in sure]
    while left:
        known = torch.cat([columns[part] for part in sure], -1)
        rank = known.shape[-1]
        if rank > M - 2 or L.max() <= rank + 1:
            return []
        Q, free = torch.linalg.qr(known).Q, (L - rank).clamp_min(1)
        outside = eye - Q @ Q.mH
        shared = outside @ R @ Q
        copied = shared @ torch.linalg.pinv(Q.mH @ R @ Q, hermitian=True) @ shared.mH
        own = outside @ R @ outside - copied

        beams = outside @ torch.stack([columns[part][..., -1] for part in left], -1)
        beams = beams / beams.norm(dim=-2, keepdim=True).clamp_min(1e-12)
        echo, signal = ((beams.conj() * (C @ beams)).real.sum(-2) for C in (copied, own))
        others = model.power.clone()
        others[..., left] = 0
        factor = torch.linalg.solve_triangular(
            whiten(field, model._replace(power=others)).filter[0], eye, upper=False
        )
        noise = abs2(factor.mH @ beams).sum(-2) + constants.INCOHERENT_ECHO * echo
        ratio = (signal * (L / free).unsqueeze(-1) / noise).clamp_min(1)
        alone = free @ (ratio - 1 - ratio.log())
        scattered = copied.diagonal(0, -2, -1).real.sum()
        share = (echo.sum(0) / scattered.clamp_min(1e-300)).clamp(0, 1 - 1e-12)
        nats = torch.maximum(alone, -(M - rank - 1) * torch.log1p(-share))
        if nats.max() < constants.NATS_OVER_GHOST + math.log(M):
            break
        sure.append(left.pop(int(nats.argmax())))
    return left

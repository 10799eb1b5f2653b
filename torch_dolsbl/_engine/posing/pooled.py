"""Posing problems for the pooled posterior, and finding fault with its answers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._linalg.tensors import abs2
from ..._posterior import constants as c
from ..._posterior.first_noise import first_noise_by_spectrum, white_share
from ..._posterior.pooled import Pooled
from ..._posterior.selection import Selection
from ..._posterior.spectral import Spectral, spectral
from ..inputs.batch import Batch
from ..outcome import Outcome, Status
from ..result import Result
from ..routing.costs import Sizes
from ..runtime import memo
from .chunks import Chunk
from .problem import Needs, Problem, scaled


class Pooling(NamedTuple):
    """H, prepared for the pooled posterior."""

    H: Spectral
    room: int
    T: Selection | None


def factors(batch: Batch) -> tuple[Tensor, ...] | None:
    """The matrix H, or the factors of a Kronecker product. None for any other operator."""
    return (batch.H,) if batch.operator is None else batch.operator.factors


def learns(factors: tuple[Tensor, ...]) -> bool:
    return torch.is_grad_enabled() and any(a.requires_grad for a in factors)


def footprint(sizes: Sizes) -> int:
    """Roughly how many numbers one problem needs while it runs, apart from the method's own."""
    (M, N), K = sizes.shape, sizes.usual()
    return (2 * M + 4 * K) * K + 8 * (M + N) * (sizes.snapshots + 1)


def prepare(batch: Batch, chunk: Chunk, sizes: Sizes) -> Pooling | None:
    """All that depends on a chunk's H alone, or None if H does not suit."""
    own = (chunk.H.squeeze(0),) if batch.operator is None else factors(batch)
    assert own is not None
    if learns(own):
        own = tuple(a.to(torch.promote_types(a.dtype, torch.float64)) for a in own)
    H = memo.recall(("spectral", sizes.formed), own, lambda: spectral(own, choosy=sizes.formed))
    T = batch.operator.selection if batch.operator else None
    if H is None or (T is not None and not T.even(H)):
        return None
    room = sizes.room(separable=H.A.shape != (1, 1) and (H.A.tight or H.B.tight))
    return Pooling(H, room, T)


def pose(chunk: Chunk, prepared: Pooling, needs: Needs, options: Any) -> Problem:
    H, room, T = prepared
    Yh, y_scale, lam = scaled(chunk.promoted(H.scale.dtype), needs.scaling)
    if lam is None:
        lam = white_share(Yh)
        if len(H.values) > 1 and T is None:
            energy = abs2(H.turn(Yh.conj()).detach()).sum(1)
            lam = first_noise_by_spectrum(H.values.detach(), energy, lam)
    model = Pooled(Yh, H, Yh.shape[-2], room, needs.white_noise, needs.pools_its_prior, T)
    return Problem(model, lam, chunk.noise_var is not None, y_scale, y_scale / H.scale, options)


def crowded(outcome: Outcome, room: int) -> dict[str, Tensor]:
    """The fault of an answer with more active rows than may have a γ of their own."""
    return {"too many rows are active to pool": outcome.result.support.sum(-1) >= room}


@torch.no_grad()
def _alike(result: Result, prepared: Pooling) -> Tensor:
    """Whether the selection leaves the active rows far less sure than a random one would."""
    (H, _, T), found = prepared, torch.zeros_like(result.converged)
    assert T is not None
    snr = result.gamma * H.scale * H.scale / result.noise_var.unsqueeze(-1)
    for b, support in enumerate(result.support):
        if len(rows := support.nonzero()[:, 0]):
            found[b] = T.understated(H, rows, snr[b, rows]) > c.UNDERSTATED
    return found


def faults(outcome: Outcome, prepared: Pooling, sizes: Sizes) -> dict[str, Tensor]:
    """The reasons to solve again on the exact posterior, each with a mask of the problems.

    The posterior for operators is an approximation too, so it takes over only after a failure.
    """
    result, status = outcome.result, outcome.status
    if not sizes.formed:
        failed = (status == Status.UNSOLVED) | (status == Status.BROKEN)
        found = {"pooling ran out of room or failed": failed}
        if prepared.T is not None:
            found["what is left out makes active columns alike"] = (
                _alike(result, prepared) & ~failed
            )
        return found
    return {
        "pooling failed": status != Status.NONE,
        # An idle row whose column is much like an active one would be too sure of itself.
        "an active column is too like another to pool": ~(
            prepared.H.nearest(result.support) <= c.TOO_NEAR
        ),
    }

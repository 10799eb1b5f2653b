"""Posing problems for one posterior at variances that are known, and not for a run."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._posterior.gaussian import Prior
from ..._posterior.pooled import Pooled
from ..inputs.batch import Batch
from ..routing.costs import Sizes
from . import pooled
from .chunks import Chunk
from .problem import Needs, Problem, pose, prepare


def posed(chunk: Chunk, needs: Needs, *, pools: bool) -> Iterator[tuple[slice, Problem]]:
    """Runs of the chunk's problems, on the pooled posterior if that is wanted and H suits it."""
    if pools and chunk.H.ndim > 2:
        for b in range(len(chunk.y)):
            one = chunk.take(torch.tensor([b], device=chunk.y.device))
            yield slice(b, b + 1), next(posed(one._replace(H=chunk.H[b]), needs, pools=True))[1]
        return
    batch = Batch(chunk.y, chunk.H, None, validate=False)
    sizes = Sizes.of_matrix(chunk.H.shape[-2], chunk.H.shape[-1], chunk.y.shape[-1])
    if pools and (H := pooled.prepare(batch, chunk, sizes)) is not None:
        yield slice(None), pooled.pose(chunk, H, needs, ())
    else:
        yield slice(None), pose(chunk, prepare(batch, chunk, needs, 0), needs, (), may_read=True)


def prior(problem: Problem, gamma: Tensor, lam: Tensor) -> Prior:
    """From variances in the caller's units. It is pooled if the posterior takes it to be."""
    tiny, model = torch.finfo(lam.dtype).tiny ** 0.5, problem.model
    lam = lam / problem.y_scale.clamp_min(tiny) ** 2
    gamma = gamma / problem.x_scale.clamp_min(tiny) ** 2
    wanted = Prior(gamma.clamp_min(1e-9 * lam.amin(-1, keepdim=True)), lam)
    return model.pooled(wanted) if isinstance(model, Pooled) and model.prior_is_pooled else wanted

"""From the caller's units and sizes to the ones that the loop works in."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._linalg.packed import PackedDictionary
from ..._linalg.tensors import matrix_energy, row_norm, scale_rows, thin_qr, well_conditioned_qr
from ..._posterior.bands import Bands
from ..._posterior.constants import MANY_SENSORS, USUAL_NOISE
from ..._posterior.dense import Dense
from ..._posterior.first_noise import Gram, first_noise, gram_of, white_share
from ..._posterior.model import Model
from ..._posterior.tall import Sensors, Tall
from ..inputs.batch import Batch
from ..records import taken
from ..runtime import memo
from .chunks import Chunk

Scaling: TypeAlias = Literal["columns", "matrix", "none"]
"""Y goes to unit power and each column of H, or their mean, to unit norm; or nothing is scaled."""

_TABLE_BYTES = 64 << 20
_TABLE_PAYS_FROM = 3


class Needs(NamedTuple):
    """How a method wants its problems posed."""

    scaling: Scaling = "columns"
    white_noise: bool = True
    """One λ serves all sensors, so that rows may be rotated."""
    first_noise: bool = True
    """λ starts from what H and Y allow, and not from a constant."""
    distinct_rows: bool = True
    """Rows that measure nothing new are dropped."""
    precision: torch.dtype = torch.float32
    """The least precision to compute in."""
    pools_its_prior: bool = False
    """The method can give idle rows one γ, and tell them apart by their prior means."""
    starts_slowly: bool = False
    """The method bears a λ that starts too high, as an operator's posterior would have it. And on a
    Kronecker product it needs no more own variances than there are active rows."""
    table: bool = True
    """The method iterates often enough to repay a table of H's outer products."""


class Prepared(NamedTuple):
    """H prepared once for all the problems that use it."""

    Hh: Tensor
    """Hᴴ, scaled."""
    scale: Tensor
    """What each column was divided by."""
    H: PackedDictionary
    basis: Tensor | None
    """For M > N, the Q of H = QR. The dictionary is then R."""
    gram: Gram | None


class Problem(NamedTuple):
    """What the loop carries for each problem that is still running."""

    model: Model
    lam: Tensor
    """λ if it is known, and otherwise where to start it: (B, 1), or (B, F) if wideband."""
    noise_known: bool
    y_scale: Tensor
    x_scale: Tensor
    """Working units times these give the caller's: shaped like ``lam``, and (B, N)."""
    options: Any
    """The method's record of what it was asked to do."""
    bands: int = 1
    """Until they are ``joined``: how many entries in a run are the frequencies of one problem."""
    constants: Any = None
    """What the method has worked out before the loop, for its steps to read: a record or tensor."""

    def take(self, index: Tensor) -> "Problem":
        rest = taken(self._replace(model=None), index)  # type: ignore[arg-type]
        return rest._replace(model=self.model.take(index))

    def noise(self, estimate: Tensor) -> Tensor:
        """λ as it was given, or else ``estimate``."""
        return self.lam if self.noise_known else estimate


def _nonzero(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1.0)


def _uses_table(H: Tensor, needs: Needs, problems: int) -> bool:
    """Whether ``problems`` problems that share H repay the table of its outer products."""
    M, N = H.shape[-2:]
    size = min(M, N) ** 2 * N * H.real.element_size()
    pays = torch.compiler.is_exporting() or problems >= _TABLE_PAYS_FROM  # for any size of batch
    return H.ndim == 2 and size <= _TABLE_BYTES and (M <= N or needs.white_noise) and pays


def prepare(batch: Batch, chunk: Chunk, needs: Needs, runs: int) -> Prepared:
    """All that depends on a chunk's H alone, where each problem is run ``runs`` times."""
    problems = batch.size * batch.bands * runs if needs.table else 1
    return memo.recall(
        (needs, _uses_table(chunk.H, needs, problems)),
        [chunk.H],
        lambda: prepare_matrix(chunk.H, needs, problems, may_read=batch.may_read),
        compares=batch.validate and batch.shares_H,
    )


def prepare_matrix(H: Tensor, needs: Needs, problems: int, *, may_read: bool = False) -> Prepared:
    Hh = H.mH.resolve_conj().contiguous()
    scale = row_norm(Hh)
    typical = _nonzero(scale.mean(-1, keepdim=True))
    if needs.scaling == "columns":
        scale = torch.where(scale > 0, scale, typical)
    else:
        scale = typical.expand_as(scale) if needs.scaling == "matrix" else torch.ones_like(scale)
    Hh = Rh = scale_rows(Hh, 1 / scale)
    (M, N), basis = H.shape[-2:], None
    if M > N:
        quick = well_conditioned_qr(Hh.mH) if may_read and M >= MANY_SENSORS else None
        basis, R = quick or thin_qr(Hh.mH, with_q=True)
        Rh = R.mH.resolve_conj().contiguous()
    dictionary = PackedDictionary.of(Rh, table=_uses_table(H, needs, problems))
    wanted = needs.first_noise or needs.distinct_rows
    return Prepared(Hh, scale, dictionary, basis, gram_of(dictionary) if wanted else None)


def scaled(chunk: Chunk, scaling: Scaling) -> tuple[Tensor, Tensor, Tensor | None]:
    """Yᴴ at unit power, what it was divided by, and the noise variance in those units."""
    M, L = chunk.y.shape[-2:]
    Yh = chunk.y.mH.resolve_conj().contiguous()
    noise_var = chunk.noise_var
    y_scale = row_norm(Yh.flatten(-2)).unsqueeze(-1) / math.sqrt(M * L)
    if scaling == "none":
        y_scale = torch.ones_like(y_scale)
    elif noise_var is not None:
        tiny = torch.finfo(noise_var.dtype).tiny
        y_scale = torch.maximum(y_scale, noise_var.clamp_min(tiny).sqrt())
    divisor = _nonzero(y_scale)
    lam = None if noise_var is None else noise_var / divisor / divisor
    return scale_rows(Yh, 1 / divisor), y_scale, lam


def pose(chunk: Chunk, H: Prepared, needs: Needs, options: Any, *, may_read: bool) -> Problem:
    """Scale a chunk's measurements, and give them the exact posterior that suits H."""
    Yh, y_scale, lam = scaled(chunk, needs.scaling)
    L, M = Yh.shape[-2:]
    dense = Dense(Yh, H.H, L)
    if H.basis is not None:
        inside = Yh @ H.basis
        outside = matrix_energy(Yh - inside @ H.basis.mH)
        dense = Dense(inside, H.H, L, M - inside.shape[-1], outside)
    if lam is None:
        lam = torch.full_like(y_scale, USUAL_NOISE)
        if needs.first_noise and H.gram is not None:
            spare, usual = (dense.spare_rows, dense.spare_energy), white_share(Yh)
            lam = first_noise(H.gram, dense.Yh, spare, usual, may_read=may_read)
    model: Model = dense
    if H.basis is not None and not needs.white_noise:
        many = may_read and M >= MANY_SENSORS
        model = Tall(Yh, H.Hh, L, Sensors.of(H.basis, H.H.Hh) if many else None)
    known = chunk.noise_var is not None
    return Problem(model, lam, known, y_scale, y_scale / H.scale, options, chunk.bands)


def joined(each: Problem) -> Problem:
    """Runs of ``bands`` problems as the frequencies of one. Only ``options`` is not in runs."""
    bands = each.bands
    if bands == 1:
        return each
    x_scale = each.x_scale.clamp_min(1e-18).unflatten(0, (-1, bands)).pow(-2).mean(1).rsqrt()
    lam, y_scale = each.lam.view(-1, bands), each.y_scale.view(-1, bands)
    return Problem(Bands(each.model, bands), lam, each.noise_known, y_scale, x_scale, each.options)


def compress(problem: Problem) -> Problem:
    """For L > M, replace Y by a square factor of YYᴴ, on which alone γ and λ depend."""
    model = problem.model
    if model.Yh.shape[-2] <= model.Yh.shape[-1]:
        return problem
    return problem._replace(
        model=model.observing(thin_qr(model.Yh, with_q=False)[1], model.snapshots)
    )

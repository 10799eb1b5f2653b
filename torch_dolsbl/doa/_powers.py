"""A map of source powers from a cross-spectral matrix.

Incoherent sources of powers p give C = H diag(p) Hᴴ, plus each microphone's own noise on the
diagonal. So the other entries are fitted, as in the covariance matrix fitting of Yardibi, Li,
Stoica and Cattafesta (2008):

    minimize ‖C − H diag(p) Hᴴ‖² off the diagonal + μ pᵀQp,    p ≥ 0

Q is I, and on a grid half of it is the squared differences of neighbours. The penalty spreads an
extended source, which would otherwise break into spikes. μ is the residual's variance over that of
the powers, from a first fit without it, so a map that fits well stays sharp.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.inputs import checks, labels
from .._engine.inputs.checks import Array
from .._engine.report import warn
from .._engine.runtime import devices
from .._linalg.tensors import abs2, row_norm

_HERMITIAN = 1e-4
"""How far C may differ from its conjugate transpose, relative to its largest entry."""
_SMOOTHING = 3.0
"""A factor on μ. Set on the simulated maps of ``benchmarks.maps``."""
_LEAST_RIDGE = 1e-10
_WAKING, _MOST_ROUNDS = 24, 500
"""So many idle columns are tried in each round."""
_TOLERANCE = 1e-12
"""The fit ends once no idle column would explain this share of the energy of C."""


class _Fit(NamedTuple):
    """For C without its diagonal and of unit energy. The columns have a mean energy of 1."""

    H: Tensor
    beams: Tensor
    """hₙᴴChₙ, which is delay-and-sum."""
    grid: tuple[int, int] | None

    def gram(self, rows: Tensor) -> Tensor:
        """What each of these sources adds to each beam: (rows, N)."""
        own = self.H[:, rows]
        return abs2(own.mH @ self.H) - abs2(own).mT @ abs2(self.H)

    def system(self, rows: Tensor, mu: float) -> Tensor:
        """Those rows of the normal equations' matrix, with μQ. The map is 0 beyond its edge."""
        found, own = self.gram(rows), torch.arange(len(rows))
        found = found.index_put((own, rows), (1 + _LEAST_RIDGE) * found[own, rows] + mu)
        if self.grid is None or not mu:
            return found
        (height, width), every = self.grid, torch.arange(found.shape[1])
        apart = (rows[:, None] // width - every // width).abs()
        apart = apart + (rows[:, None] % width - every % width).abs()
        return found - (apart == 1) * found.new_tensor(mu / (8 if min(height, width) > 1 else 4))

    @torch.no_grad()
    def active(self, rows: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """The rows whose power is above zero, and those powers, from a first guess at the rows.

        Each round solves exactly for a working set, by Lawson and Hanson's method.
        """
        from scipy.optimize import nnls

        energy = abs2(self.H)
        norms = (energy.sum(0).square() - energy.square().sum(0)).clamp_min(0)
        seen = norms > _TOLERANCE * energy.sum(0).square()
        A, pull, p = self.system(rows, mu), self.beams, self.beams[:0]
        for done in range(_MOST_ROUNDS):
            gain = (pull.clamp_min(0).square() / (norms + mu)).where(seen, 0).index_fill(0, rows, 0)
            gain, new = gain.topk(min(_WAKING, len(gain)))
            new = new[gain > _TOLERANCE]
            if not len(new) and (done or not len(rows)):
                return rows, p
            rows, A = torch.cat([rows, new]), torch.cat([A, self.system(new, mu)])
            R = torch.linalg.cholesky(A[:, rows])
            target = torch.linalg.solve_triangular(R, self.beams[rows, None], upper=False)
            p = torch.from_numpy(nnls(R.mT.numpy(), target[:, 0].numpy(), maxiter=50 * len(R))[0])
            rows, A, p = rows[p > 0], A[p > 0], p[p > 0]
            pull = self.beams - p @ A
        warn(f"the source powers did not converge in {_MOST_ROUNDS} rounds")
        return rows, p


def _powers(C: Tensor, H: Tensor, grid: tuple[int, int] | None) -> Tensor:
    """Of one matrix. The gradient holds the active rows and μ fixed."""
    M, N = H.shape
    C = (C + C.mH) / 2 * (1 - torch.eye(M, dtype=torch.float64))
    size, unit = row_norm(C.detach().flatten()), row_norm(H.detach().flatten()) / N**0.5
    size, unit = size.where(size > 0, 1), unit.where(unit > 0, 1)
    C, H = C / size, H / unit
    fit = _Fit(H, torch.linalg.vecdot(H, C @ H, dim=0).real, grid)
    rows, p = fit.active(torch.arange(0), 0)
    mu = 0.0
    if len(rows):
        residual = (1 - p @ fit.beams.detach()[rows]).clamp_min(0) / (M * (M - 1))
        mu = _SMOOTHING * float(residual / p.square().mean())
        rows, p = fit.active(rows, mu)
    if fit.beams.requires_grad:
        again = torch.linalg.solve(fit.system(rows, mu)[:, rows], fit.beams[rows])
        p = p + (again - again.detach())
    return fit.beams.new_zeros(N).index_put((rows,), p) * (size / unit / unit)


def source_powers(csm: Array, H: Array, *, grid: Sequence[int] | None = None) -> Tensor:
    """The power of the incoherent source behind each column of H: (..., N).

    The matrix's diagonal, which holds the microphones' own noise, is not used. It runs on the CPU.

    Args:
        csm: the cross-spectral matrix E[yyᴴ], (..., M, M).
        H: (..., M, N), as from ``point_steering``. Batch dimensions broadcast.
        grid: ``(rows, cols)`` if the points are the cells of a map, in row-major order.

    Returns:
        (..., N), real and not negative, on the device of ``csm``.

    Example:
        >>> from torch_dolsbl.doa import line_array, steering
        >>> H = steering(line_array(8), torch.tensor([-30.0, 0.0, 20.0]))
        >>> csm = H @ torch.diag(torch.tensor([2, 0, 1 + 0j])) @ H.mH + 5 * torch.eye(8)
        >>> source_powers(csm, H).round(decimals=3)
        tensor([2., 0., 1.])
    """
    named = {"H.index": labels.of(H, 0), "csm.index": labels.of(csm, 0)}
    labels.agree(named | labels.last_axis("csm", csm))
    device = devices.home(csm, H)
    C, H = checks.tensor("csm", csm), checks.tensor("H", H)
    if C.ndim < 2 or C.shape[-2] != C.shape[-1] or C.shape[-1] < 2:
        raise ValueError(f"csm must have shape (..., M, M) with M ≥ 2, got {tuple(C.shape)}")
    if H.ndim < 2 or H.shape[-2] != C.shape[-1] or not H.shape[-1]:
        raise ValueError(
            f"H must have shape (..., M, N) with csm's M = {C.shape[-1]}, got {tuple(H.shape)}"
        )
    try:
        shape = torch.broadcast_shapes(C.shape[:-2], H.shape[:-2])
    except RuntimeError:
        raise ValueError(
            f"the batch dimensions of csm, {tuple(C.shape)}, and of H, {tuple(H.shape)}, must "
            "broadcast"
        ) from None
    cells = None if grid is None else checks.grid(grid)
    checks.cells(cells, H.shape[-1])
    checks.finite("csm", C)
    checks.finite("H", H)
    dtype = checks.common_dtype(C.dtype, H.dtype)
    C, H = (a.cpu().to(torch.promote_types(dtype, torch.float64)) for a in (C, H))
    if ((C - C.mH).abs() > _HERMITIAN * C.abs().amax((-2, -1), keepdim=True)).any():
        raise ValueError(
            "csm must be Hermitian, but differs from its conjugate transpose. If only one "
            "triangle is filled in, add its conjugate transpose"
        )
    C, H = C.expand(*shape, -1, -1), H.expand(*shape, -1, -1)
    found = H.real.new_zeros(*shape, H.shape[-1])
    for index in np.ndindex(shape):
        found[index] = _powers(C[index], H[index], cells)
    return found.to(device, dtype.to_real())

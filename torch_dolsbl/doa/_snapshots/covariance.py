"""From sample covariances to spectra and sources: the solver on a grid, then the fit off it.

The solver gets Y with Y Yᴴ / L = R and the grid's steering vectors. The spectrum is the posterior
power of each row of X, ‖xₙ‖² / L + var xₙ. The fit starts from its hills. Delay-and-sum
is Bartlett's spectrum, aᴴ R a / M².
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ... import ConvergenceWarning
from ..._dolsbl.steering import steering_solver
from ..._linalg.tensors import row_energy
from .._geometry.grid import DirectionGrid
from .._spectrum import Source
from . import constants, ghosts, selection, single
from .hills import Hill, hills
from .likelihood import CovarianceModel, Field, fit, put, take
from .selection import Search


class Detections(NamedTuple):
    """For each problem of a batch."""

    power: Tensor
    noise_var: Tensor
    sources: list[list[Source]]


def solver_snapshots(snapshots: float, M: int, F: int) -> int:
    return max(1, min(round(snapshots), max(M, constants.MOST_SNAPSHOTS // F)))


def delay_and_sum(grid: DirectionGrid, R: Tensor, wavenumbers: Tensor) -> Tensor:
    """The conventional beamformer's power (B, N), at the elevation where it is highest."""
    beams = R.real.new_zeros(len(R), len(grid.v))
    for covariance, k in zip(R.unbind(1), wavenumbers.split(1), strict=True):
        H = grid.sensors.waves(grid.v, k)[0]
        beams += (H.conj() * (covariance @ H)).real.sum(-2)
    return grid.spread(beams.clamp_min(0)).amax(-2) / R.shape[-1] ** 2


def _variances(
    R: Tensor, H: Tensor, snapshots: float, solver: nn.Module | None, noise_var: Tensor | None
) -> Tensor:
    """The power (B, F, N) that the solver gives each grid point."""
    F, M, _ = H.shape
    values, vectors = torch.linalg.eigh(R)
    # The variances depend on the snapshots only through their covariance and their number.
    L = solver_snapshots(snapshots, M, F)
    root = (vectors * (L * values).clamp_min(0).sqrt().unsqueeze(-2))[..., -min(M, L) :]
    y = nn.functional.pad(root, (0, L - root.shape[-1]))
    with warnings.catch_warnings(), torch.no_grad():
        if solver is None:
            # Its spectrum is only the start of the fit, which has the last word.
            warnings.simplefilter("ignore", ConvergenceWarning)
            solver = steering_solver(L, F)
            if F > 1:
                y, H = y.to(torch.complex64), H.to(torch.complex64)
        given = (y, H) if getattr(solver, "wideband", False) else (y[:, 0], H[0])
        known = () if noise_var is None else (noise_var.view(given[0].shape[:-2]),)
        result = solver(*given, *known)
    return (row_energy(result.x) / L + result.x_var).view(len(R), F, -1).to(values.dtype)


def noise_bounds(R: Tensor, snapshots: float, noise_var: Tensor | None) -> Tensor:
    """On the white noise of covariances at unit power, which also takes up the array's errors."""
    if noise_var is None:
        return R.real.new_tensor([0, math.inf]).expand(*R.shape[:2], 2)
    most, M = noise_var + constants.ARRAY_ERRORS, R.shape[-1]
    if snapshots >= constants.SHOWS_THE_NOISE * M:  # by the Marchenko–Pastur law
        shown = torch.linalg.eigvalsh(R)[..., 0] / (1 - math.sqrt(M / snapshots)) ** 2
        most = torch.maximum(most, shown)
    return torch.stack([noise_var, most], -1)


def _start(
    grid: DirectionGrid, search: Search, R: Tensor, gamma: Tensor, power: Tensor, bounds: Tensor
) -> tuple[CovarianceModel, list[list[Hill]]]:
    """A source for each hill of the spectrum, and the hills of the extended ones."""
    sensors, (B, F) = grid.sensors, R.shape[:2]
    u = grid.spread(sensors.unit(grid.v).T.cpu()).numpy()

    def is_wide(hill: Hill) -> bool:
        ends = u[:, hill.rows[0], hill.columns[[0, len(hill.columns) // 2, -1]]]
        width = np.linalg.norm(sensors.axes.cpu().numpy() @ np.diff(ends), axis=0).sum()
        widest = constants.WIDEST_IN_A_ROOM if search.noises > 1 else math.inf
        return len(hill.columns) > 2 and bool(
            constants.EXTENDED_WIDTH * sensors.beam < width < widest
        )

    circular = grid.is_circular
    every = [hills(rows, circular)[: search.most] for rows in grid.spread(power).cpu().numpy()]
    kinds = [[is_wide(hill) for hill in found] for found in every]
    wide = [[h for h, w in zip(*pair, strict=True) if w] for pair in zip(every, kinds, strict=True)]
    E = max(map(len, wide))
    K = E + max(1, *(kind.count(False) for kind in kinds))
    masks = np.zeros((B, K, *grid.shape), bool)
    for b, (found, kind) in enumerate(zip(every, kinds, strict=True)):
        slots = {True: iter(range(E)), False: iter(range(E, K))}
        for hill, w in zip(found, kind, strict=True):
            masks[b, next(slots[w]), hill.rows[:, None], hill.columns] = True
    member = torch.from_numpy(masks).flatten(-2)[..., grid.cells].to(power)
    weights = member * power.unsqueeze(1)
    weights /= weights.sum(-1, keepdim=True).clamp_min(1e-300)

    fixed = list(search.field.noises().expand(B, -1, -1, -1, -1).unbind(2))
    fixed += [(search.H * weights[:, e, None, None]) @ search.H.mH for e in range(E)]
    p = gamma @ member.mT
    p = torch.where(member.any(-1).unsqueeze(1), p.clamp_min(1e-9), 0)
    noise = (
        (1 - p.sum(-1, keepdim=True)).clamp_min(constants.LEAST_FIRST_NOISE) / search.noises
    ).expand(B, F, search.noises)
    parts = torch.cat([noise, p[..., :E], torch.zeros_like(p[..., :E]), p[..., E:]], -1)
    parts[..., 0] = parts[..., 0].clamp(*bounds.unbind(-1))
    v = sensors.confine(weights @ grid.v)
    return CovarianceModel(R, torch.stack(fixed, 2), v, parts, power.new_zeros(B), bounds), wide


def _without_ghosts(search: Search, model: CovarianceModel) -> Tensor:
    """The sources to list, (B, parts). Ghosts that took a share of their source give it back."""
    listed = selection.audible(search, model)
    if search.field.snapshots.max() <= 2:  # with so few, the errors are noise like any other
        return listed
    doubted, near = ghosts.suspects(search.field, model, selection.totals(search, model) * listed)
    ghost = torch.zeros_like(listed)
    for b in doubted.any(-1).nonzero():
        ghost[b, ghosts.ghosts(search.field, take(model, b), listed[b][0], doubted[b][0])] = True
    if len(index := (ghost & near).any(-1).nonzero()[:, 0]):
        some = take(model, index)
        power = some.power * ~(ghost & near)[index].unsqueeze(1)
        put(model, index, fit(search.field, some._replace(power=power)))
    return listed & ~ghost


def _listed(
    grid: DirectionGrid, search: Search, model: CovarianceModel, listed: Tensor, count: int | None
) -> Tensor:
    """Each part's power (B, parts) if it is a source to list, and else 0."""
    power = selection.totals(search, model)
    listed = nn.functional.pad(listed, (0, power.shape[1] - listed.shape[1])) & (power > 0)
    if count is not None:
        rank = torch.where(listed, 1, 0) + power / power.sum(-1, keepdim=True)
        rank[:, : search.noises] = -4
        rank[:, model.J :] -= 2 * ~grid.place(model.v)[2]
        rank[power == 0] = -4
        listed = torch.zeros_like(listed).scatter(1, rank.topk(count).indices, True)
    return power * listed


def _describe(
    grid: DirectionGrid,
    search: Search,
    model: CovarianceModel,
    heard: Tensor,
    wide: list[list[Hill]],
) -> list[list[Source]]:
    thetas, elevations, covered = (a.tolist() for a in grid.place(model.v))
    angles, E, line = grid.angles.tolist(), model.J - search.noises, grid.sensors.is_line
    sources: list[list[Source]] = [[] for _ in wide]
    powers = heard.tolist()
    for b, part in heard.nonzero().tolist():
        k = part - search.noises - (E if part >= model.J else 0)
        theta = low = high = thetas[b][k]
        if part < model.J:
            low, high = (angles[n] for n in wide[b][k].columns[[0, -1]])
        if covered[b][k]:
            db, up = 10 * math.log10(powers[b][part]), None if line else elevations[b][k]
            sources[b].append(Source(theta, low, high, db, elevation_deg=up))
    return [sorted(found, key=lambda source: -source.power_db) for found in sources]


def _redrawn(
    grid: DirectionGrid, search: Search, model: CovarianceModel, heard: Tensor, power: Tensor
) -> Tensor:
    """The spectrum, with each point source that the solver left out or spread put in its place."""
    distance = torch.cdist(model.v, grid.v)
    nearest = distance.argmin(-1, keepdim=True)
    close = (
        distance <= distance.amin(-1, keepdim=True) + constants.EXTENDED_WIDTH * grid.sensors.beam
    )
    points = heard[:, model.J :]
    shown = (close * power.unsqueeze(1)).sum(-1)
    return power.scatter_add(1, nearest[..., 0], (points - shown) * (shown < points / 2))


def find(
    grid: DirectionGrid,
    field: Field,
    R: Tensor,
    solver: nn.Module | None,
    count: int | None,
    noise_var: Tensor | None = None,
) -> Detections:
    """Solve a batch of covariances (B, F, M, M), none of them zero. ``noise_var`` is (B, F)."""
    level = R.diagonal(0, -2, -1).real.mean(-1)
    R, H = R / level[..., None, None], grid.sensors.waves(grid.v, field.wavenumbers)
    L, noise_var = float(field.snapshots.mean()), None if noise_var is None else noise_var / level
    gamma = _variances(R, H, L, solver, None if solver is None else noise_var)
    power = (gamma * level.unsqueeze(-1)).sum(1)
    search = Search(field, grid.v, H, level, field.noises().shape[1], selection.most_sources(field))
    start, wide = _start(grid, search, R, gamma, power, noise_bounds(R, L, noise_var))
    model = selection.settle(search, start)
    if noise_var is None and field.snapshots.sum() == 1 and R.shape[-1] <= constants.SHORT_ARRAY:
        model = single.look_ahead(search, model)
    listed = _without_ghosts(search, model)
    if count is not None:
        model = selection.fill(search, model, count)
    heard = _listed(grid, search, model, listed, count)
    return Detections(
        grid.spread(_redrawn(grid, search, model, heard, power)).sum(-2),
        (selection.totals(search, model) * (heard == 0)).sum(-1),
        _describe(grid, search, model, heard, wide),
    )

"""Stochastic maximum likelihood for a few uncorrelated sources, off the grid.

With L_f snapshots and the sample covariance R_f at each frequency, it minimises

    Σ_f L_f (log det Σ_f + tr Σ_f⁻¹ R_f),    Σ_f = A diag(p) Aᴴ + Σⱼ λⱼ Cⱼ.

The columns of A are plane waves, whose directions move. The Cⱼ are fixed: white noise, a diffuse
field, extended sources. Damped Fisher scoring, with the information L tr(Σ⁻¹ ∂ᵢΣ Σ⁻¹ ∂ⱼΣ) of the
powers and of the directions taken apart, reaches the Cramér–Rao bound in a few steps from where the
grid's solver leaves off.

For one frequency and white noise, the cost and the information are those of Wang's doatools.py
(``f_nll_stouc`` and ``crb_stouc_farfield_1d``).
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._linalg.tensors import abs2
from .._geometry.sensors import Sensors
from . import constants


class Field(NamedTuple):
    """What the problems of a batch share."""

    sensors: Sensors
    wavenumbers: Tensor
    snapshots: Tensor
    """Independent ones, at each frequency: (F,)."""
    widths: Tensor | None = None
    """For a recording, the standard deviation of the wavenumbers that each covariance mixes."""

    def noises(self) -> Tensor:
        """White noise and, in a recording, the two diffuse fields: (F, 1 or 3, M, M)."""
        sensors, k = self.sensors, self.wavenumbers
        parts = [torch.eye(len(sensors.places)).to(k).expand(len(k), -1, -1)]
        if self.widths is not None:
            parts += [sensors.diffuse(k), sensors.diffuse_cylindrical(k)]
        return torch.stack(parts, 1).to(torch.complex128)

    @property
    def nodes(self) -> Tensor:
        """Wavenumbers (F, Q) that have the mean and the variance of each covariance's own."""
        if self.widths is None:
            return self.wavenumbers.unsqueeze(-1)
        return torch.stack([self.wavenumbers - self.widths, self.wavenumbers + self.widths], -1)

    def waves(self, v: Tensor) -> Tensor:
        """A (..., F, M, Q, K). Each source is Q waves, which share its power."""
        nodes = self.nodes
        waves = self.sensors.waves(v, nodes.flatten()).unflatten(-3, nodes.shape)
        return waves.transpose(-3, -2) * nodes.shape[1] ** -0.5


class CovarianceModel(NamedTuple):
    """The data and the model of each problem. A part whose power is 0 is switched off."""

    R: Tensor
    """The sample covariance, (B, F, M, M), with a mean of 1 on its diagonal."""
    fixed: Tensor
    """The Cⱼ, (B, F, J, M, M). The first is the identity."""
    v: Tensor
    """The directions of the plane waves, (B, K, D)."""
    power: Tensor
    """(B, F, J + K): the λⱼ, then p."""
    cost: Tensor
    """The negative log-likelihood, (B,), as ``fit`` left it."""
    bounds: Tensor
    """The least and the most power of the white noise: (B, F, 2)."""

    @property
    def J(self) -> int:
        return self.fixed.shape[2]

    @property
    def on(self) -> Tensor:
        """(B, J + K)."""
        return self.power[:, 0] > 0


class Whitened(NamedTuple):
    """A model seen through Σ^(−1/2)."""

    filter: Tensor
    R: Tensor
    A: Tensor
    cost: Tensor


_Batch = TypeVar("_Batch", CovarianceModel, Whitened)


def take(batch: _Batch, index: Tensor) -> _Batch:
    return type(batch)(*(part[index] for part in batch))


def put(model: CovarianceModel, index: Tensor, source: CovarianceModel) -> None:
    """Overwrite the estimates of some problems."""
    model.v[index], model.power[index], model.cost[index] = source.v, source.power, source.cost


def whiten(field: Field, model: CovarianceModel) -> Whitened:
    waves = field.waves(model.v)
    A, heard = waves.flatten(-2), (waves * model.power[..., None, None, model.J :]).flatten(-2)
    eye = torch.eye(A.shape[-2], dtype=A.dtype, device=A.device)
    least = eye * (constants.LOADING if field.widths is None else constants.LOADING_OF_SOUND)
    sigma = heard @ A.mH + least
    sigma += (model.fixed * model.power[..., : model.J, None, None]).sum(2)
    factor, failed = torch.linalg.cholesky_ex(sigma)
    W = torch.linalg.solve_triangular(factor, eye, upper=False)
    R = W @ (model.R + least) @ W.mH
    each = (2 * factor.diagonal(0, -2, -1).real.log() + R.diagonal(0, -2, -1).real).sum(-1)
    cost = torch.where(failed > 0, torch.inf, each) @ field.snapshots
    return Whitened(W, R, (W @ A).view(waves.shape), cost)


def _pooled(values: Tensor, Q: int, axes: int = 1) -> Tensor:
    """Sum each source's Q waves, along the last axis or the last two."""
    for axis in range(-axes, 0) if Q > 1 else ():
        values = values.unflatten(axis, (Q, values.shape[axis] // Q)).sum(axis - 1)
    return values


def _score_of_powers(model: CovarianceModel, seen: Whitened) -> tuple[Tensor, Tensor]:
    """The gradient and the Fisher information of one snapshot, in the logarithms of the powers."""
    W, A, Q = seen.filter.unsqueeze(2), seen.A.flatten(-2), seen.A.shape[-2]
    C = W @ model.fixed @ W.mH
    excess = seen.R - torch.eye(A.shape[-2], dtype=A.dtype, device=A.device)
    flat = torch.view_as_real(C).flatten(-3)
    of_fixed = (flat * torch.view_as_real(excess).flatten(-3).unsqueeze(2)).sum(-1)
    gradient = torch.cat([of_fixed, _pooled((A.conj() * (excess @ A)).real.sum(-2), Q)], -1)
    mixed = _pooled((A.conj().unsqueeze(2) * (C @ A.unsqueeze(2))).real.sum(-2), Q)
    top = torch.cat([flat @ flat.mT, mixed], -1)
    bottom = torch.cat([mixed.mT, _pooled(abs2(A.mH @ A), Q, 2)], -1)
    p = model.power
    return p * gradient, p.unsqueeze(-1) * torch.cat([top, bottom], -2) * p.unsqueeze(-2)


def _ridged(information: Tensor, more: Tensor | float = 0.0) -> Tensor:
    own = information.diagonal(0, -2, -1)
    return information + torch.diag_embed(constants.RIDGE * own + more + (own == 0))


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, vector.unsqueeze(-1)).result.squeeze(-1).nan_to_num()


def _step_of_powers(model: CovarianceModel, seen: Whitened) -> Tensor:
    gradient, information = _score_of_powers(model, seen)
    # Damping by the pull towards 0 lets a vanishing power approach it without upsetting the rest.
    damping, (low, high) = 0.5 * (-gradient).clamp_min(0), model.bounds.unbind(-1)
    white = model.power[..., 0]
    pinned = torch.where(gradient[..., 0] > 0, white >= high, white <= low)
    damping[..., 0] += pinned / constants.RIDGE
    return _solve(_ridged(information, damping), gradient).clamp(*constants.POWER_STEP)


def _step_of_directions(field: Field, model: CovarianceModel, seen: Whitened) -> Tensor:
    sensors, (B, K, D), Q = field.sensors, model.v.shape, seen.A.shape[-2]
    rates = (
        1j * field.nodes[:, None, :, None, None] * (sensors.places @ sensors.axes.T)[:, None, None]
    )
    heard = field.waves(model.v) * model.power[..., None, None, model.J :]
    slopes = seen.filter @ (heard.unsqueeze(-1) * rates).flatten(-3)
    A, twice = seen.A.flatten(-2).repeat_interleave(D, -1), 2 * field.snapshots
    gradient = _pooled(twice @ (slopes.conj() * (seen.R @ A - A)).real.sum(-2), Q).view(B, K, D)
    cross = slopes.mH @ A
    each = ((slopes.mH @ slopes) * (A.mH @ A).mT + cross * cross.mT).real
    information = _pooled((each * twice[:, None, None]).sum(1), Q, 2)

    # On the unit sphere a direction can only slide along it.
    pinned = (model.v.norm(dim=-1) > 1 - 1e-9) & (((gradient * model.v).sum(-1) > 0) | (D == 3))
    outward = model.v * (pinned & (sensors.window is None)).unsqueeze(-1)
    blocks = torch.einsum("bki,bkj,kl->bkilj", outward, outward, torch.eye(K).to(outward))
    across = blocks.reshape(B, K * D, K * D)
    along = torch.eye(K * D).to(across) - across
    # The added information is a prior as wide as a beam, which holds a source that has no power.
    matrix = _ridged(along @ information @ along, sensors.beam**-2)
    step = _solve(matrix, (along @ gradient.view(B, -1, 1)).squeeze(-1)).view(B, K, D)
    longest = min(sensors.beam, 1) / constants.STEPS_PER_BEAM
    return step * (longest / step.norm(dim=-1, keepdim=True).clamp_min(longest))


def _in_use(model: CovarianceModel) -> tuple[CovarianceModel, Tensor, Tensor]:
    """The model without the parts that are off in every problem, and which parts are left."""
    parts = model.on.any(0).nonzero()[:, 0]
    fixed, points = parts[parts < model.J], parts[parts >= model.J] - model.J
    small = model._replace(
        fixed=model.fixed[:, :, fixed], v=model.v[:, points], power=model.power[..., parts]
    )
    return small, parts, points


def _tolerance(field: Field, seen: Whitened) -> Tensor:
    """Where the model is far from the data, as in a room, small gains mean nothing."""
    F, M = seen.R.shape[1:3]
    excess = abs2(seen.R - torch.eye(M).to(seen.R)).sum((-2, -1)) @ field.snapshots - 2 * F * M * M
    return constants.SETTLED_NATS + constants.SETTLED_SHARE * excess.clamp_min(0)


def fit(field: Field, start: CovarianceModel, *, move: bool = True) -> CovarianceModel:
    """The nearest maximum of the likelihood. Each problem stops by itself."""
    model, parts, points = _in_use(start)
    now, index = model, torch.arange(len(model.R), device=model.R.device)
    seen = whiten(field, now)
    model = model._replace(v=model.v.clone(), power=model.power.clone(), cost=seen.cost.clone())
    damping = torch.ones_like(seen.cost).view(-1, 1, 1)
    for _ in range(constants.MOST_STEPS):
        power = now.power * (1 + damping * _step_of_powers(now, seen))
        power[..., 0] = power[..., 0].clamp(*now.bounds.unbind(-1))
        trial = now._replace(
            power=torch.where(now.power > 0, power.clamp_min(constants.LEAST_POWER), 0)
        )
        if move and len(points):
            v = now.v + damping * _step_of_directions(field, now, seen)
            trial = trial._replace(v=field.sensors.confine(v))
        tried = whiten(field, trial)
        gain = seen.cost - tried.cost
        better = gain > 0
        put(model, index[better], take(trial._replace(cost=tried.cost), better))
        for old, new in zip(seen, tried, strict=True):
            old[better] = new[better]
        damping = torch.where(better.view(-1, 1, 1), (2 * damping).clamp_max(1), damping / 4)
        running = ~(gain.abs() < _tolerance(field, seen)) & (
            damping.flatten() > constants.LEAST_DAMPING
        )
        if not running.any():
            break
        index, damping, seen = index[running], damping[running], take(seen, running)
        now = take(model, index)
    v, power = start.v.clone(), start.power.clone()
    v[:, points], power[..., parts] = model.v, model.power
    return start._replace(v=v, power=power, cost=model.cost)


def wald_statistic(field: Field, model: CovarianceModel) -> Tensor:
    """Each part's power over its standard error, squared: (B, J + K). Twins both score low."""
    small, parts, _ = _in_use(model)
    information = _score_of_powers(small, whiten(field, small))[1]
    variance = torch.linalg.inv_ex(_ridged(information)).inverse.diagonal(0, -2, -1)
    scores = torch.zeros_like(model.power[:, 0])
    scores[:, parts] = field.snapshots @ (1 / variance).nan_to_num()
    return scores


def scan(field: Field, model: CovarianceModel, H: Tensor) -> tuple[Tensor, Tensor]:
    """What one more plane wave from each column of H would gain, (B, N), and its best power."""
    seen = whiten(field, _in_use(model)[0])
    A = seen.filter @ H
    heard = abs2(A).sum(-2)
    excess = ((A.conj() * (seen.R @ A)).real.sum(-2) / heard - 1).clamp_min(0)
    return field.snapshots @ (excess - excess.log1p()), excess / heard

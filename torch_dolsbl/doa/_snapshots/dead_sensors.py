"""Sensors that are silent, or hear only their own noise.

The test takes each sensor's power, and each pair's magnitude-squared coherence

    Σ_f (L_f / L) |R_mn|² / (R_mm R_nn),    L = Σ_f L_f snapshots at F frequencies,

which between unrelated sensors is about F / L.
"""

import math
import warnings

import torch
from torch import Tensor

from ..._linalg.tensors import abs2
from . import constants


class SensorWarning(UserWarning):
    """A sensor hears nothing of what the others hear, and was left out."""


def _unrelated(R: Tensor, snapshots: Tensor, xyz: Tensor) -> Tensor:
    """The sensors (B, M) that share nothing with any other, while the others share much."""
    (F, M), L = R.shape[1:3], float(snapshots.sum())
    scale = R.diagonal(0, -2, -1).real.clamp_min(1e-150).rsqrt()
    coherence = abs2(R * scale.unsqueeze(-1) * scale.unsqueeze(-2))
    coherence = (coherence * (snapshots / L)[:, None, None]).sum(1)
    other = ~torch.eye(M, dtype=torch.bool, device=R.device)
    chance = (F + 4 * math.sqrt(F) + math.log(M)) / L
    own = (coherence * other).amax(-1)
    # Coherence falls with distance, so a sensor is held against pairs that are as far apart.
    distance = (xyz.unsqueeze(1) - xyz).norm(dim=-1).to(R.device)
    nearest = distance.masked_fill(~other, torch.inf).amin(-1)
    found = torch.zeros_like(own, dtype=torch.bool)
    for m in (own < chance + constants.UNRELATED).any(0).nonzero()[:, 0].tolist():
        pairs = other & other[m] & other[m].unsqueeze(-1) & (distance >= 0.99 * nearest[m])
        usual = coherence[:, pairs].sum(-1) / pairs.sum().clamp_min(1)
        bound = torch.minimum(chance + usual / constants.LESS_COHERENT, usual / 3)
        found[:, m] = (usual > 2 * chance) & (own[:, m] < bound)
    return found


def dead_sensors(R: Tensor, snapshots: Tensor, xyz: Tensor) -> Tensor:
    """Which sensors (B, M) are silent or hear only their own noise, from R (B, F, M, M)."""
    power, L = R.diagonal(0, -2, -1).real.sum(1), float(snapshots.sum())
    silent, heard = power < 1e-20 * power.amax(-1, keepdim=True), power.any(-1, keepdim=True)
    if L < constants.ENOUGH_SNAPSHOTS:
        if L * heard.sum() < 4 * constants.ENOUGH_SNAPSHOTS:
            return silent
        # What cannot be judged in one problem may show in all of a batch together.
        power = (power / power.sum(-1, keepdim=True))[heard[:, 0]].mean(0, keepdim=True)
    share = power / power.sort(-1).values[:, power.shape[-1] // 2, None]
    found = share < constants.DEAD_POWER
    if L >= constants.ENOUGH_SNAPSHOTS:
        found |= _unrelated(R, snapshots, xyz)
    if len(snapshots) == 1:
        # Two waves of one signal can cancel at a sensor, but then others are quiet too.
        found &= (found | (share > constants.LIVE_POWER)).all(-1, keepdim=True)
    return silent | (found & heard)


def report_dead(dead: Tensor, xyz: Tensor, names: list[int] | None, stacklevel: int) -> None:
    """Warn of the sensors that are dead in any problem, and refuse if too few are left."""
    if not dead.any():
        return
    found = [names[m] if names else m for m in dead.any(0).nonzero()[:, 0].tolist()]
    which = f"sensor{'s' * (len(found) > 1)} {', '.join(map(str, found))} (counted from 0)"
    if any(len(xyz[~mask].unique(dim=0)) < 2 for mask in dead.cpu().unique(dim=0)):
        raise ValueError(f"a direction needs 2 sensors that work, and nothing comes from {which}")
    message = f"left out {which} as dead: silent, or unrelated to the other sensors"
    warnings.warn(message, SensorWarning, stacklevel=stacklevel + 1)

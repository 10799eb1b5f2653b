"""A stream of frames whose support changes slowly: each frame's answer is the next one's prior.

The model is a Markov chain in time for each row (Ziniel and Schniter 2013). A row takes the state
of a neighbour with the chance ``move``, is drawn afresh with the chance ``fresh``, and otherwise
keeps its own. The likelihood of each pair of chances on a small grid is summed over the frames.

A frame alone may be too little to start from. So at first, and after a track is lost, the last few
frames are also solved as the snapshots of one problem.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ._bayes.constants import NOISE_RESERVE
from ._bayes.ep.hints import neighbours
from ._bayes.solver import BayesDoLSBL
from ._engine import records
from ._engine.inputs.batch import Batch
from ._engine.inputs.checks import Array, Dictionary, Scalars
from ._engine.inputs.known import Given, flat
from ._engine.report import warn
from ._engine.result import ConvergenceWarning, Result
from ._layer import RecoveryLayer
from ._linalg.tensors import abs2

_MOVES = 0.01, 0.05, 0.15, 0.4, 0.8
_FRESH = 0.005, 0.03, 0.1, 0.3, 0.6, 1.0
_MEMORY = 0.95
"""How much of the past frames' log-likelihood is kept at each frame."""
_NEW_SCENE = 0.05
"""The chance that a frame shares nothing with the last, whatever the two chances are."""
_WINDOW = 4
"""The most frames that are solved together."""
_LOST, _POOR = 8.0, 0.3
"""A track is lost if an answer's doubt is that many times the usual one, or above this."""
_RATE = 0.15
"""The weight of the newest frame in the usual doubt, and in the noise."""
_SURE = 1e-4
"""No row's probability comes nearer to 0 or 1."""


class _Frames(NamedTuple):
    """Of B streams."""

    y: Tensor
    """(B, M, frames × L), the newest last."""
    measured: Tensor
    """(B, M, frames)."""


class _Past(NamedTuple):
    belief: Tensor
    """The last ``p_active``: (B, N)."""
    score: Tensor
    """The log-likelihood of each pair of chances."""
    usual: Tensor
    """The running mean of the log of the doubt: (B,)."""
    noise: Tensor
    """And that of the noise variance. One frame with few sensors says little of it."""
    age: Tensor
    """Frames since the track was last lost, that one included: (B,)."""
    y: Tensor
    measured: Tensor
    """Those of ``_Frames``."""


class _Answer(NamedTuple):
    result: Result
    p_active: Tensor
    p_prior: Tensor
    noise: Tensor
    """The variance that the residual shows."""
    doubt: Tensor
    """The share of x's power that is error, plus the share of y's that is noise: (B,)."""
    call: Tensor
    """Which of this frame's calls gave it."""


def _chances(like: Tensor) -> Tensor:
    """The weights of a row's own state, its neighbours' and the mean state: (pairs, 3)."""
    rows = [((1 - f) * (1 - m), (1 - f) * m, f) for m in _MOVES for f in _FRESH]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)


def _sources(belief: Tensor, grid: tuple[int, int] | None) -> Tensor:
    """What those three weights multiply: (B, 3, N)."""
    mean = belief.mean(-1, keepdim=True).expand_as(belief)
    found = torch.stack([belief, neighbours(belief, grid), mean], 1)
    return found.clamp(_SURE, 1 - _SURE)


def _score(predicted: Tensor, answer: _Answer) -> Tensor:
    """The log-likelihood of each prediction, (B, pairs, N). The last one knows nothing."""
    after, before = (a.clamp(_SURE, 1 - _SURE)[:, None] for a in (answer.p_active, answer.p_prior))
    each = torch.lerp((1 - after) / (1 - before), after / before, predicted).log().sum(-1)
    return torch.logaddexp(each - each[:, -1:], each.new_tensor(math.log(_NEW_SCENE)))


class Tracker(nn.Module):
    """Solves one frame after another, and uses what the earlier ones say of the support.

    It learns how fast the support changes, and notices when it changes at once. Its ``state_dict``
    and its pickle hold the past. A gradient reaches the present frame alone.

    Args:
        H: (M, N), of any kind that ``RecoveryLayer`` takes.
        solver: a ``BayesDoLSBL``. By default it has its defaults.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> H, x = torch.randn(16, 100), torch.zeros(100)
        >>> tracker = Tracker(H)
        >>> for _ in range(8):
        ...     x[40:46] = 1 + torch.rand(6)
        ...     found = tracker(H @ x + 0.05 * torch.randn(16))
        >>> found.support.nonzero()[:, 0].tolist()
        [40, 41, 42, 43, 44, 45]
    """

    def __init__(self, H: Dictionary, solver: BayesDoLSBL | None = None) -> None:
        super().__init__()
        solver = BayesDoLSBL() if solver is None else solver
        if not isinstance(solver, BayesDoLSBL):
            raise TypeError(f"solver must be a BayesDoLSBL, which takes p_prior, got {solver!r}")
        if solver.wideband:
            raise ValueError("a Tracker has one H, so its solver cannot be wideband")
        self.layer = RecoveryLayer(H, solver)
        self.reset()

    def reset(self) -> None:
        """Forget the past. The next frame may have any shape."""
        self._shape: tuple[int, ...] = ()
        self._past: dict[str, Tensor] = {}

    def get_extra_state(self) -> dict[str, Any]:
        return {"shape": self._shape, "past": dict(self._past)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._shape, self._past = tuple(state["shape"]), dict(state["past"])

    def forward(
        self, y: Array, noise_var: Scalars | None = None, *, mask: Array | None = None
    ) -> Result:
        """The next frame's ``Result``.

        Args:
            y: (..., M, L) or (M,), in the same shape each time. Each batch entry is a stream.
            noise_var: the noise variance if it is known, a number or (...).
            mask: (..., M), true where this frame was measured.

        Returns:
            A ``Result``, whose ``x`` is (..., N, L), or (N,) if y was a vector.
        """
        y = self.layer._by_position(y, self.layer.H, {"mask": mask})
        batch = self._solver._batch(Given(y, self.layer.H, noise_var, mask))
        shape = (batch.y.shape[0],) if batch.vector else tuple(batch.y.shape)
        if self._past and shape != self._shape:
            raise ValueError(
                f"this frame has the shape {shape}, and the earlier ones had {self._shape}. "
                "Call reset() to start another stream"
            )
        with self.layer._remembering():
            found, past = self._advance(batch)
        self._shape, self._past = shape, {k: a.detach() for k, a in past._asdict().items()}
        result = records.mapped(lambda a: a.view(batch.shape + a.shape[1:]), found)
        return result._replace(x=result.x.squeeze(-1)) if batch.vector else result

    @property
    def _solver(self) -> BayesDoLSBL:
        assert isinstance(self.layer.solver, BayesDoLSBL)
        return self.layer.solver

    def _recalled(self, y: Tensor, N: int) -> _Past:
        """In this frame's precision and on its device."""
        if not self._past:
            zero, nothing = y.real.new_zeros(len(y)), y[..., :0]
            rows, pairs = (zero[:, None].expand(-1, n) for n in (N, len(_MOVES) * len(_FRESH)))
            return _Past(rows, pairs, zero, zero, zero.long(), nothing, nothing.real.bool())
        past = {name: a.to(y.device) for name, a in self._past.items()}
        real = {name: past[name].to(y.real.dtype) for name in ("belief", "score", "usual", "noise")}
        earlier = past["y"] if y.is_complex() else past["y"].real
        return _Past(**past | real | {"y": earlier.to(y.dtype)})

    def _advance(self, batch: Batch) -> tuple[Result, _Past]:
        y, N = flat(batch, batch.y, 2), batch.H.shape[-1]
        past, (B, M, L) = self._recalled(y, N), y.shape
        mask = y.new_ones(M, dtype=torch.bool) if batch.mask is None else flat(batch, batch.mask, 1)
        measured = torch.cat([past.measured, mask.expand(B, M).unsqueeze(-1)], -1)[..., -_WINDOW:]
        frames = _Frames(torch.cat([past.y, y], -1)[..., -_WINDOW * L :], measured)
        calls = _Calls(self._solver, self.layer.H, batch, frames)

        chances, sources = _chances(past.belief), _sources(past.belief, self._solver.grid)
        weights = past.score.softmax(-1).unsqueeze(1) @ chances
        seeking = (past.age < _WINDOW) | (past.usual > math.log(_POOR))
        # Where most rows are drawn afresh the past says little, and the frame is solved alone.
        calls.solve(~seeking & (weights[:, 0, 2] < 0.5), 1, (weights @ sources)[:, 0], past.noise)
        limit = (_LOST * past.usual.exp()).clamp_max(2 * _POOR)
        doubtful = ~seeking & (calls.doubt() > limit)
        calls.solve(seeking | doubtful, 1)
        tracked, ages = calls.doubt(), (past.age + 1).clamp_max(_WINDOW)
        for count in range(2, measured.shape[-1] + 1):
            calls.solve((seeking | (tracked > limit)) & (ages == count), count)
        found = calls.finish()

        with torch.no_grad():
            lost = doubtful & (found.doubt > limit)
            score = _MEMORY * past.score + _score(chances @ sources, found)
            doubt, afresh = found.doubt.clamp_min(1e-12).log(), seeking | doubtful
            usual = torch.lerp(past.usual, doubt, _RATE).where(~seeking, doubt)
            noise = torch.lerp(past.noise, found.noise, _RATE).where(~afresh, found.noise)
        age = ages.masked_fill(lost, 1)
        return found.result, _Past(found.p_active, score, usual, noise, age, *frames)


class _Calls:
    """One frame's calls of the solver. Each stream keeps its least doubtful answer."""

    def __init__(self, solver: BayesDoLSBL, H: Any, batch: Batch, frames: _Frames) -> None:
        self.solver, self.H, self.batch, self.frames = solver, H, batch, frames
        self.best: _Answer | None = None
        self.warnings: list[list[warnings.WarningMessage]] = []

    def doubt(self) -> Tensor:
        nothing = self.frames.y.real.new_full((len(self.frames.y),), torch.inf)
        return nothing if self.best is None else self.best.doubt

    def solve(
        self,
        streams: Tensor,
        count: int,
        p_prior: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> None:
        """The streams of this mask, on their last ``count`` frames."""
        if not len(index := streams.nonzero()[:, 0]):
            return
        L, noise_var = self.batch.y.shape[-1], self.batch.noise_var
        y, measured = self.frames.y[index, :, -count * L :], self.frames.measured[index]
        mask = measured[..., -count:].all(-1)
        mask = mask.where(mask.any(-1, keepdim=True), measured[..., -1])
        noise_var = noise if noise_var is None else noise_var.reshape(-1)
        noise_var = None if noise_var is None else noise_var[index]
        p_prior = None if p_prior is None else p_prior[index]
        given = Given(y, self.H, noise_var, None if mask.all() else mask, p_prior=p_prior)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcome = self.solver._call(given)
        result, p_active = outcome.result, outcome.details.p_active.detach()
        with torch.no_grad():
            error, power = result.x_var.sum(-1), (abs2(y).mean(-1) * mask).sum(-1) / mask.sum(-1)
            noise, signs = result.noise_var, outcome.details.diagnostics
            if noise_var is not None:  # what the residual shows, without a frame's reserve
                reserve = NOISE_RESERVE / (signs.noise_numbers + NOISE_RESERVE)
                noise = noise * signs.misfit / (1 + reserve)
            doubt = error / (error + abs2(result.x).mean(-1).sum(-1)) + noise / power
            doubt = doubt.nan_to_num(2.0).clamp_max(2) + (outcome.status != 0)
        if p_prior is None:
            p_prior = p_active.mean(-1, keepdim=True).expand_as(p_active)
        result, call = (
            result._replace(x=result.x[..., -L:]),
            torch.full_like(index, len(self.warnings)),
        )
        self.warnings.append(caught)
        self._keep(index, _Answer(result, p_active, p_prior, noise, doubt, call))

    def _keep(self, index: Tensor, new: _Answer) -> None:
        B = len(self.frames.y)
        if self.best is None and len(index) == B:
            self.best = new
            return
        better = new.doubt < self.doubt()[index]
        if self.best is None:
            empty = records.mapped(lambda a: a.new_zeros(B, *a.shape[1:]), new)
            self.best = empty._replace(doubt=self.doubt())
        place = (index[better],)
        self.best = records.mapped(lambda a, b: a.index_put(place, b[better]), self.best, new)

    def finish(self) -> _Answer:
        """The answers, with the warnings that concern them."""
        assert self.best is not None
        failed = self.best.call[~self.best.result.converged].tolist()
        for call, caught in enumerate(self.warnings):
            for found in caught:
                if call in failed or found.category is not ConvergenceWarning:
                    warn(str(found.message), found.category)
        return self.best

"""Expectation propagation unrolled into layers, with a learned denoiser as its prior.

The cavities and the sites are those of ``BayesDoLSBL``, and λ follows MacKay's update. A denoiser
in place of the prior is the scheme of D-AMP (Metzler, Maleki and Baraniuk, arXiv:1406.4175).

``fit`` may add the examples' second moment, which gives a linear estimate. That is blended with the
answer, or, if the examples are not sparse, the layers are those of ``corrector`` and start from it.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from .._bayes.ep import sites
from .._engine.inputs import checks
from .._engine.inputs.batch import Batch
from .._engine.outcome import Estimate, Outcome, Status, status_of
from .._engine.posing.chunks import Chunk
from .._engine.posing.problem import Needs, Problem
from .._engine.report import warn
from .._engine.routing.plan import Plan, Solved
from .._engine.runtime import memo
from .._engine.runtime.gradients import captured
from .._linalg.tensors import abs2, column_energy
from .._posterior.gaussian import Posterior, Prior
from . import weights
from .base import Network
from .corrector import Corrected, Corrector
from .denoiser import Denoised, Denoiser
from .wiener import MOST_ROWS, Linear, SecondMoment

OwnPrior: TypeAlias = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
"""From r, (B, N, L), its noise variance v, (B, N), and the layer to X's mean and variance."""

UNTRAINED = "this UnrolledBayes is untrained"
ERROR_RATE = 4.0
"""``log_error`` is the log of the factor on ``x_var`` over this, so that it learns sooner."""
_NOISE_CHANGE = 50.0
"""The largest factor by which λ is asked to move in a layer."""
_LEAST = 1e-12
"""Stands for a power of zero, as of a Y of zeros."""
_PLAIN_MATRIX = Needs("matrix", first_noise=False, distinct_rows=False, table=False)
"""For a ``Corrector``."""


class State(NamedTuple):
    sites: sites.Sites
    lam: Tensor
    unit: Tensor
    """Working units times this give the denoiser's: (B, 1, N)."""
    found: Denoised
    """In working units."""
    status: Tensor
    first: Linear | None
    """The linear estimate, if the answer is to be blended with it."""

    @property
    def prior(self) -> Prior:
        return Prior(self.sites.gamma, self.lam, self.sites.mean)


class UnrolledBayes(Network[Any]):
    """A network that learns what your signals look like. ``training.fit`` trains it.

    Each layer finds what the data and the other rows say of each row, r = x + noise of variance v,
    and denoises that. No weight depends on H or on the sizes. ``fit`` also gives it the examples'
    mean and covariance, where those help.

    Args:
        layers: the number of linear solves.
        grid: ``(rows, cols)`` if X's rows are the cells of an image, in row-major order.
        prior: your own denoiser, in place of the convolutions. ``prior(r, v, layer)`` gets r,
            (B, N, L), and v, (B, N), in the units of X, and returns X's mean and variance in those
            two shapes. If it is a module, it is trained and saved with the network.
        validate: ``False`` skips every check that reads values.

    Example:
        >>> def spikes(r, v, layer):  # a tenth of the rows have unit variance, and the rest none
        ...     r, gain = r[..., 0], 1 / (1 + v)
        ...     p = (gain * r * r / (2 * v) + (gain * v).log() / 2 - math.log(9)).sigmoid()
        ...     return (p * gain * r)[..., None], p * gain * (v + (1 - p) * gain * r * r)
        >>> _ = torch.manual_seed(0)
        >>> H = torch.randn(30, 60)
        >>> y = H[:, 7] - H[:, 40] + 0.1 * torch.randn(30)
        >>> (UnrolledBayes(prior=spikes)(y, H).x.abs() > 0.5).nonzero()[:, 0].tolist()
        [7, 40]
    """

    _needs = Needs(pools_its_prior=True, table=False)
    _accurate = True
    moment: SecondMoment | None
    prior: Denoiser | Corrector | OwnPrior

    def __init__(
        self,
        layers: int = 6,
        *,
        grid: Sequence[int] | None = None,
        prior: OwnPrior | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__(layers, validate)
        self.grid = None if grid is None else checks.grid(grid)
        if prior is not None and (isinstance(prior, type) or not callable(prior)):
            raise TypeError(f"prior must be a module or a function of (r, v, layer), got {prior!r}")
        self.prior = Denoiser(layers, on_grid=grid is not None) if prior is None else prior
        self.damping = nn.Parameter(torch.ones(layers))
        self.pace = nn.Parameter(torch.full((layers,), 0.7))
        self.log_noise = nn.Parameter(torch.zeros(layers))
        self.log_error = nn.Parameter(torch.zeros(()))
        self.register_module("moment", None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.setdefault("moment", None)

    def _rebuild(self, kind: type[Denoiser | Corrector], moment: SecondMoment | None) -> None:
        """Take this second moment, and new convolutions unless they are of this kind."""
        like = self.damping
        if isinstance(self.prior, Denoiser | Corrector) and not isinstance(self.prior, kind):
            new = kind(self.layers, on_grid=self.prior.on_grid).to(like).train(self.training)
            self.prior = new.requires_grad_(like.requires_grad)
        self.moment = None if moment is None else moment.to(like)

    def _load_from_state_dict(self, tensors: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The tensors say which parts the network has."""
        if any(name.startswith(f"{prefix}prior.") for name in tensors):
            root, corrects = tensors.get(f"{prefix}moment.root"), f"{prefix}prior.judge.bias"
            if root is not None and (root.ndim != 4 or root.shape[-1] > 2):
                raise ValueError(f"moment.root cannot have the shape {tuple(root.shape)}")
            with torch.random.fork_rng(devices=[]):
                self._rebuild(
                    Corrector if root is not None and corrects in tensors else Denoiser,
                    None if root is None else SecondMoment(torch.zeros_like(root), 0),
                )
        super()._load_from_state_dict(tensors, prefix, *rest)

    @classmethod
    def load(
        cls, path: str | PathLike[str], *, prior: OwnPrior | None = None, validate: bool = True
    ) -> "UnrolledBayes":
        """Build the network that ``save`` wrote, on the CPU.

        If it had a ``prior`` of your own, pass one of the same make. It gets the saved weights.

        Args:
            path: of the weights file.
            prior: your own denoiser, if the network had one.
            validate: ``False`` skips every check that reads values.

        Returns:
            The network, with trainable weights.
        """
        config, tensors = weights.read(Path(path), "UnrolledBayes")
        if bool(config.get("own_prior")) != (prior is not None):
            had = (
                "a prior of your own: pass one of its make to" if prior is None else "no prior for"
            )
            raise ValueError(f"{path} was saved with {had} UnrolledBayes.load(path, prior=...)")
        with weights.blamed(Path(path), "" if prior is None else ", or prior is of another make"):
            return cls._restore(config, tensors, prior=prior, validate=validate)

    @classmethod
    def _restore(
        cls, config: dict[str, Any], tensors: dict[str, Tensor], **options: Any
    ) -> "UnrolledBayes":
        if config["layers"] != len(tensors["damping"]):
            raise ValueError("its header and its weights differ in the number of layers")
        with torch.random.fork_rng(devices=[]):
            network = cls(config["layers"], grid=config["grid"], **options)
        weights.fill(
            network.double() if tensors["damping"].dtype == torch.float64 else network, tensors
        )
        return network

    def extra_repr(self) -> str:
        return f"layers={self.layers}, grid={self.grid}"

    def _config(self) -> dict[str, Any]:
        own = not isinstance(self.prior, Denoiser | Corrector)
        return {
            "network": "UnrolledBayes",
            "layers": self.layers,
            "grid": self.grid,
            "own_prior": own,
        }

    def _matrix_for(self) -> None:
        return None

    def _cells(self, N: int) -> tuple[int, int]:
        return self.grid or (1, N)

    def _moment_for(self, N: int) -> SecondMoment | None:
        """A ``Corrector`` cannot do without it, and a blend is only for the examples' own size."""
        if self.moment is None or self.moment.grid == self._cells(N):
            return self.moment
        return self.moment if isinstance(self.prior, Corrector) else None

    def _answer(self, batch: Batch, wanted: bool | None) -> Solved:
        if self._moment_for(N := batch.H.shape[-1]) is None:
            return super()._answer(batch, wanted)
        if N > MOST_ROWS:
            raise ValueError(
                f"this network works with its examples' covariance, so X may have at most "
                f"{MOST_ROWS} rows, and H has {N} columns. Solve a larger signal in blocks"
            )
        batch = batch.formed()
        with nullcontext() if captured() else memo.within_a_call():
            return super()._answer(batch, wanted)

    def _plan(self, batch: Batch, options: Any) -> Plan:
        plan = super()._plan(batch, options)
        if isinstance(self.prior, Corrector):
            plan = plan._replace(needs=_PLAIN_MATRIX)
        return plan if self._moment_for(batch.H.shape[-1]) is None else plan._replace(pools=False)

    def _footprint(self, batch: Batch) -> int:
        return (200 + 15 * batch.y.shape[-1]) * batch.H.shape[-1]

    def _options(self, batch: Batch) -> Any:
        checks.cells(self.grid, batch.H.shape[-1])
        if isinstance(self.prior, Denoiser | Corrector):
            if self.prior.on_grid != (self.grid is not None):
                raise ValueError(
                    "a network cannot change between a chain and a grid; build another"
                )
            if batch.validate and not self.prior.write.weight.any():
                warn(f"{UNTRAINED}: train it with training.fit, or use BayesDoLSBL", UserWarning)
        return super()._options(batch)

    def _pooling_faults(
        self, batch: Batch, chunk: Chunk, outcome: Outcome, room: int
    ) -> dict[str, Tensor]:
        """None, since a denoiser needs no γ of its own for each active row."""
        return {}

    def _reduce(self, problem: Problem) -> Problem:
        """The snapshots stay as they are, since their signs mean something."""
        if isinstance(self.prior, Corrector):
            return problem
        (M, N), L = problem.model.shape, problem.model.snapshots
        numbers, lam = L * (1 + problem.model.Yh.is_complex()), problem.lam
        facts = (lam.new_full(lam.shape, math.log(a)) for a in (numbers, M / N))
        overlap = problem.model.overlap(1).reshape(-1, 1).expand_as(lam)
        return problem._replace(constants=torch.cat([*facts, overlap], -1))

    def _start(self, problem: Problem) -> State | Corrected:
        moment = self._moment_for(N := problem.model.shape[1])
        if moment is not None and isinstance(self.prior, Corrector):
            return self.prior.start(moment.estimate(problem, self._cells(N), None))
        first, unit = sites.start(problem.model), _unit(problem)
        linear = None if moment is None else moment.estimate(problem, self._cells(N), unit)
        rows = first.gamma.unsqueeze(1)
        found, status = Denoised(first.mean, rows, rows, rows), torch.zeros_like(rows[:, 0, 0])
        return State(first, problem.lam, unit, found, status.long(), linear)

    def _advance(self, k: int, problem: Problem, state: Any) -> tuple[Any, Any]:
        if not isinstance(self.prior, Corrector):
            return super()._advance(k, problem, state)
        grid, keep = self._cells(problem.model.shape[1]), self.damping[k].to(state.lam) - 1
        return self.prior(k, state, grid, keep, noise_known=problem.noise_known), None

    def _step(self, k: int, problem: Problem, old: State, linear: Posterior) -> State:
        model, L = problem.model, problem.model.snapshots
        weight, seen = old.lam.new_full((1, L), 1 / L), model.column_energy > 0
        cavity = sites.cavity(linear, old.sites, weight, model.shape)
        x = old.sites.mean + linear.Ut * linear.gamma.unsqueeze(1)
        share, unit = linear.share.unsqueeze(1), old.unit
        if k == 0:
            # MacKay's estimate of one variance for all rows depends little on H.
            power = abs2(x * unit).mean(1, keepdim=True).sum(-1, keepdim=True) + _LEAST
            unit = unit * ((share.sum(-1, keepdim=True) + _LEAST) / power).sqrt()

        if isinstance(self.prior, Denoiser):
            facts = torch.cat([problem.constants, linear.lam.log() / 4], -1)
            given = cavity.r * unit, cavity.v * unit * unit, x * unit, share
            grid = self._cells(model.shape[1])
            mean, variance, error, memory = self.prior(k, *given, facts, old.found.memory, grid)
            found = Denoised(mean / unit, variance / unit**2, error / unit**2, memory)
        else:
            found = _by_own_prior(self.prior, k, cavity, problem)

        step, pace, log_noise = (a[k].to(x.real) for a in (self.damping, self.pace, self.log_noise))
        score, power = (cavity.r - found.mean) / cavity.v, found.variance
        room, seen = model.variances[0], seen.to(power).expand_as(linear.gamma).unsqueeze(1)
        new = sites.update(cavity, score, found.variance, power, step.sigmoid(), room, seen)
        new = new._replace(gamma=new.gamma.clamp_min(_LEAST))
        change = linear.residual / (L * linear.noise_share * linear.lam)
        change = change.clamp(1 / _NOISE_CHANGE, _NOISE_CHANGE).log()
        lam = problem.noise(linear.lam * (pace * change + log_noise).exp())
        return State(new, lam, unit, found, torch.maximum(old.status, status_of(linear)), old.first)

    def _conclude(self, problem: Problem, state: State | Corrected) -> Estimate:
        model = problem.model
        if isinstance(state, Corrected):
            x, error, lam = state.x, state.error, state.lam.squeeze(1)
            status = torch.where(x.sum((1, 2)).isfinite(), Status.NONE.value, Status.BROKEN.value)
        else:
            x, error, lam, status = state.found.mean, state.found.error, state.lam, state.status
            if self.moment is not None and state.first is not None:
                x, error = self.moment.blended(state.first, x, error, _unit(problem))
        energy, L = column_energy(x), model.snapshots
        x_var = error.squeeze(1) * (ERROR_RATE * self.log_error).exp()
        margin = (energy * model.column_energy - (L + 1) * lam) * problem.y_scale.sign()
        return Estimate(x, x_var, energy / L + x_var, lam, margin > 0, status)


def _unit(problem: Problem) -> Tensor:
    """Working units times this are the caller's, up to one factor: (B, 1, N)."""
    scale = problem.x_scale.unsqueeze(1)
    scale = scale.where(scale > 0, 1)
    return scale / scale.amax(-1, keepdim=True)


def _by_own_prior(prior: OwnPrior, k: int, cavity: sites.Cavity, problem: Problem) -> Denoised:
    """It works in the caller's units."""
    scale = problem.x_scale.where(problem.x_scale > 0, 1).unsqueeze(1)
    r, v = (cavity.r * scale).mT, (cavity.v * scale * scale).squeeze(1)
    found = prior(r.contiguous(), v, k)
    pair = found if isinstance(found, tuple | list) else [found]
    got = [(tuple(a.shape), a.is_complex()) if isinstance(a, Tensor) else type(a) for a in pair]
    if got != [(tuple(r.shape), r.is_complex()), (tuple(v.shape), False)]:
        raise ValueError(
            f"prior must return a mean like r, {tuple(r.shape)} of {r.dtype}, and a real variance "
            f"like v, {tuple(v.shape)}, but gave {[getattr(a, 'shape', type(a)) for a in pair]}"
        )
    variance = found[1].to(v).clamp_min(0).unsqueeze(1) / (scale * scale)
    return Denoised(found[0].to(r).mT / scale, variance, variance, variance)

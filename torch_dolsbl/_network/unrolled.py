"""The fast step unrolled into layers that learn their schedule."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._engine import checks
from .._engine.problem import Needs, Problem, compress
from .._engine.solver import Solver
from .._math.differences import Differences
from .._math.posterior import Posterior
from .._math.step import State, fast_step
from .._solvers.schedule import LENGTH, ramp, setting, start
from .._solvers.tuning import presets
from . import weights
from .prior import LearnedPrior, context

_SHIPPED = Path(__file__).parent.parent / "_weights"
CONFIG = ("layers", "learn_scalars", "learn_prior")
"""The options that decide which weights a network has."""


def _positive(log: Tensor) -> Tensor:
    """The value of a parameter, within a range in which the step stays finite."""
    return log.clamp(-12, 5).exp()


class UnrolledDoLSBL(Solver[State]):
    """A fixed number of ``DoLSBL`` steps, each with its own learnable tau and rho.

    Untrained, it equals ``DoLSBL(max_iter=layers, tol=0)``.

    Args:
        layers: the number of steps.
        learn_scalars: also learn each layer's hyperprior and step lengths.
        learn_prior: add a small convolutional correction to each layer.
        checkpoint: recompute each layer in the backward pass instead of keeping its activations.
        validate: ``False`` skips every check that reads values.
    """

    _needs = Needs(first_noise=False)

    def __init__(
        self,
        layers: int = 10,
        *,
        learn_scalars: bool = False,
        learn_prior: bool = False,
        checkpoint: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(checks.count("layers", layers), 0.0, validate)
        self.layers = self.max_iter
        self.learn_scalars = checks.flag("learn_scalars", learn_scalars)
        self.learn_prior = checks.flag("learn_prior", learn_prior)
        self.checkpoint = checks.flag("checkpoint", checkpoint)
        logs = ramp(*torch.tensor(presets(Differences())[0])).log()
        logs = logs[torch.arange(layers).clamp_max(LENGTH - 1)]
        self.log_tau = nn.Parameter(logs[:, 0].clone())
        # tau alone acts only where ADMM's dual is at its bound, which in the first layers is
        # nowhere. With rho as a multiple of it, every layer's tau has a gradient.
        self.log_rho_per_tau = nn.Parameter(logs[:, 1] - logs[:, 0])
        self.log_scalars: Tensor
        if learn_scalars:
            self.log_scalars = nn.Parameter(logs[:, 2:].clone())
        else:
            self.register_buffer("log_scalars", logs[:, 2:].clone())
        self.priors = nn.ModuleList(LearnedPrior() for _ in range(layers if learn_prior else 0))

    @property
    def tau(self) -> Tensor:
        """The weight of the total variation in each layer."""
        return _positive(self.log_tau)

    @property
    def rho(self) -> Tensor:
        """ADMM's penalty in each layer."""
        return _positive(self.log_tau + self.log_rho_per_tau)

    @classmethod
    def pretrained(cls, name: str = "default", *, validate: bool = True) -> "UnrolledDoLSBL":
        """A network that ships with the package, frozen; ``requires_grad_()`` thaws it."""
        names = sorted(path.stem for path in _SHIPPED.glob("*.npz"))
        if name not in names:
            raise ValueError(f"name must be one of {names}, got {name!r}; load() reads a file")
        return cls.load(_SHIPPED / f"{name}.npz", validate=validate).requires_grad_(False).eval()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights and the network's configuration to ``path``, whole or not at all."""
        config = {name: getattr(self, name) for name in CONFIG}
        weights.write(Path(path), config, self.state_dict())

    @classmethod
    def load(cls, path: str | PathLike[str], *, validate: bool = True) -> "UnrolledDoLSBL":
        """Build the network that ``save`` wrote to ``path``, on the CPU."""
        config, tensors = weights.read(Path(path))
        try:
            return cls._restore(config, tensors, validate=validate)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise weights.damaged(Path(path), error) from None

    @classmethod
    def _restore(
        cls, config: dict[str, Any], tensors: dict[str, Tensor], *, validate: bool = True
    ) -> "UnrolledDoLSBL":
        """The network with these ``CONFIG`` options and weights, in the weights' precision."""
        if config["layers"] != len(tensors["log_tau"]):
            raise ValueError("its header and its weights differ in the number of layers")
        # The random start is overwritten, so it must not move the caller's generator.
        with torch.random.fork_rng(devices=[]):
            network = cls(**config, validate=validate).to(tensors["log_tau"].dtype)
        network.load_state_dict(tensors)
        return network

    def extra_repr(self) -> str:
        return f"layers={self.layers}, learn_scalars={self.learn_scalars}"

    def _reduce(self, problem: Problem) -> Problem:
        return compress(problem._replace(options=context(problem)) if self.learn_prior else problem)

    def _start(self, problem: Problem) -> State:
        return start(problem, Differences())

    def _advance(self, k: int, problem: Problem, state: State) -> tuple[State, Posterior]:
        if not (self.checkpoint and torch.is_grad_enabled()):
            return super()._advance(k, problem, state)
        from torch.utils.checkpoint import checkpoint

        return checkpoint(super()._advance, k, problem, state, use_reentrant=False)

    def _step(self, k: int, problem: Problem, state: State, posterior: Posterior) -> State:
        log_tau = self.log_tau[k, None]
        logs = torch.cat([log_tau, log_tau + self.log_rho_per_tau[k], self.log_scalars[k]])
        scalars = setting(_positive(logs.to(state.z)), problem, posterior.lam)
        snapshots = problem.model.snapshots
        state = fast_step(state, posterior, scalars, Differences(), snapshots)
        if self.learn_prior:
            state = self.priors[k](state, posterior, problem.options, snapshots)
        return state._replace(lam=problem.noise(state.lam))

"""The fast step unrolled into layers that learn their schedule."""

from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn

from .._dolsbl import kernel
from .._dolsbl.constants import SCHEDULE_LENGTH
from .._dolsbl.differences import Differences
from .._dolsbl.guards import guarded_step
from .._dolsbl.schedule import ramp, setting, start
from .._dolsbl.step import State, fast_step
from .._dolsbl.tuning import presets
from .._engine.inputs import checks
from .._engine.inputs.batch import Batch
from .._engine.posing.problem import Needs, Problem, compress
from .._engine.runtime.gradients import differentiated
from .._native.call import Program
from .._posterior.gaussian import Posterior
from . import weights
from .base import Network
from .context import ContextPrior, Memory, constant_context, present_context
from .prior import LearnedPrior, context

_SHIPPED = Path(__file__).parent.parent / "_weights"
CONFIG = ("layers", "learn_scalars", "learn_prior")
"""The options that decide which weights a network has. ``learn_context`` shows in the weights."""
_FIRST_NEEDS = Needs(first_noise=False, distinct_rows=False)
"""Version 1 starts from a constant λ and keeps every row, as it did when it was released."""

Layer: TypeAlias = State | Memory


def _positive(log: Tensor) -> Tensor:
    """The value of a parameter, within a range in which the step stays finite."""
    return log.clamp(-12, 5).exp()


class UnrolledDoLSBL(Network[Layer]):
    """A fixed number of ``DoLSBL`` steps, each with its own learnable tau and rho.

    Untrained, it equals ``DoLSBL(max_iter=layers, tol=0)``. Without ``learn_prior`` it runs in the
    native kernel wherever no gradient is needed, as under ``torch.no_grad()``.

    Args:
        layers: the number of steps.
        learn_scalars: also learn each layer's hyperprior and step lengths.
        learn_prior: add a small convolutional correction to each layer.
        learn_context: with ``learn_prior``, let each layer read more of the problem, scale its
            scalars to it, and remember what the last layer saw.
        checkpoint: recompute each layer in the backward pass instead of keeping its activations.
        validate: ``False`` skips every check that reads values.
    """

    def __init__(
        self,
        layers: int = 10,
        *,
        learn_scalars: bool = False,
        learn_prior: bool = False,
        learn_context: bool = False,
        checkpoint: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(layers, validate)
        self.learn_scalars = checks.flag("learn_scalars", learn_scalars)
        self.learn_prior = checks.flag("learn_prior", learn_prior)
        if checks.flag("learn_context", learn_context) and not learn_prior:
            raise ValueError("learn_context needs learn_prior=True")
        self.checkpoint = checks.flag("checkpoint", checkpoint)
        logs = ramp(*torch.tensor(presets(Differences())[0])).log()
        logs = logs[torch.arange(layers).clamp_max(SCHEDULE_LENGTH - 1)]
        self.log_tau = nn.Parameter(logs[:, 0].clone())
        # tau alone acts only where ADMM's dual is at its bound, which in the first layers is
        # nowhere. With rho as a multiple of it, every layer's tau has a gradient.
        self.log_rho_per_tau = nn.Parameter(logs[:, 1] - logs[:, 0])
        self.log_scalars: Tensor
        if learn_scalars:
            self.log_scalars = nn.Parameter(logs[:, 2:].clone())
        else:
            self.register_buffer("log_scalars", logs[:, 2:].clone())
        kind = ContextPrior if learn_context else LearnedPrior
        self.priors = nn.ModuleList(kind() for _ in range(layers if learn_prior else 0))
        self._mark()

    def _mark(self) -> None:
        self.register_buffer(weights.MARK, self.log_tau.new_tensor(weights.VERSION))

    @property
    def _first_version(self) -> bool:
        return weights.MARK not in self._buffers

    @property
    def _needs(self) -> Needs:  # type: ignore[override]
        return _FIRST_NEEDS if self._first_version else Needs()

    @property
    def learn_context(self) -> bool:
        """Whether its learned prior has a context."""
        return self.learn_prior and isinstance(self.priors[0], ContextPrior)

    @property
    def tau(self) -> Tensor:
        """The weight of the total variation in each layer, before ``learn_context`` scales it."""
        return _positive(self.log_tau)

    @property
    def rho(self) -> Tensor:
        """ADMM's penalty in each layer."""
        return _positive(self.log_tau + self.log_rho_per_tau)

    @classmethod
    def pretrained(cls, name: str = "default", *, validate: bool = True) -> "UnrolledDoLSBL":
        """A network that ships with the package, frozen; ``requires_grad_()`` thaws it.

        Args:
            name: ``"default"``, or ``"v1"`` for the weights of release 0.1.0.
            validate: ``False`` skips every check that reads values.

        Returns:
            The network, on the CPU.
        """
        names = sorted(path.stem for path in _SHIPPED.glob("*.npz"))
        if name not in names:
            raise ValueError(f"name must be one of {names}, got {name!r}; load() reads a file")
        return cls.load(_SHIPPED / f"{name}.npz", validate=validate).requires_grad_(False).eval()

    @classmethod
    def load(cls, path: str | PathLike[str], *, validate: bool = True) -> "UnrolledDoLSBL":
        """Build the network that ``save`` wrote to ``path``, on the CPU.

        Args:
            path: of the weights file.
            validate: ``False`` skips every check that reads values.

        Returns:
            The network, with trainable weights.
        """
        config, tensors = weights.read(Path(path), "UnrolledDoLSBL")
        with weights.blamed(Path(path)):
            return cls._restore(config, tensors, validate=validate)

    def _config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in CONFIG}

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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Become the version and the kind of network that these weights were trained as."""
        if all(prefix + name in state_dict for name in ("log_tau", "log_scalars")):
            if prefix + weights.MARK in state_dict:
                self._mark()
            else:
                self._buffers.pop(weights.MARK, None)
        if self.learn_prior and f"{prefix}priors.0.read" in state_dict:
            with_context = f"{prefix}priors.0.recall" in state_dict
            if with_context != self.learn_context:
                self._exchange_priors(ContextPrior if with_context else LearnedPrior)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _exchange_priors(self, kind: type[nn.Module]) -> None:
        for k, old in enumerate(self.priors):
            with torch.random.fork_rng(devices=[]):
                new = kind().to(self.log_tau).train(self.training)
            new.requires_grad_(old.get_parameter("read").requires_grad)
            # An optimizer may already hold the old parameters, so they take the new shapes.
            for name, parameter in old.named_parameters():
                if hasattr(new, name):
                    parameter.data, parameter.grad = new.get_parameter(name).data, None
                    setattr(new, name, parameter)
            self.priors[k] = new

    def _continue_from(self, source: "UnrolledDoLSBL") -> None:
        """Take the weights of ``source``, and keep the context if it has none."""
        if source.learn_context or not self.learn_context:
            self.load_state_dict(source.state_dict())
            return
        for name in "log_tau", "log_rho_per_tau", "log_scalars":
            getattr(self, name).data.copy_(getattr(source, name))
        for new, old in zip(self.priors, source.priors, strict=True):
            assert isinstance(new, ContextPrior)
            assert isinstance(old, LearnedPrior)
            new.imitate(old)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, learn_scalars={self.learn_scalars}"

    def _logs(self) -> Tensor:
        """Of each layer's scalars, in the order of ``ramp``: (layers, 7)."""
        log_rho = self.log_tau + self.log_rho_per_tau
        return torch.column_stack([self.log_tau, log_rho, self.log_scalars])

    def _program(self, options: Any) -> Program | None:
        if self.learn_prior or self._first_version or differentiated([], self):
            return None
        return None if self.log_tau.is_meta else kernel.unrolled(_positive(self._logs().double()))

    def _footprint(self, batch: Batch) -> int:
        return 80 * batch.H.shape[-1] * self.learn_prior

    def _reduce(self, problem: Problem) -> Problem:
        if self.learn_context:
            problem = compress(problem)
            return problem._replace(constants=constant_context(problem))
        return compress(
            problem._replace(constants=context(problem)) if self.learn_prior else problem
        )

    def _start(self, problem: Problem) -> Layer:
        state = start(problem, Differences())
        return Memory.first(state) if self.learn_context else state

    def _advance(self, k: int, problem: Problem, state: Layer) -> tuple[Layer, Posterior]:
        if not (self.checkpoint and torch.is_grad_enabled()):
            return super()._advance(k, problem, state)
        from torch.utils.checkpoint import checkpoint

        return checkpoint(super()._advance, k, problem, state, use_reentrant=False)

    def _step(self, k: int, problem: Problem, state: Layer, posterior: Posterior) -> Layer:
        logs, snapshots = self._logs()[k], problem.model.snapshots

        def stepped(logs: Tensor) -> State:
            scalars, plain = setting(_positive(logs), problem, posterior.lam), State(*state[:4])
            if self._first_version or problem.noise_known:
                return fast_step(plain, posterior, scalars, Differences(), snapshots)
            return guarded_step(k, problem, plain, posterior, scalars, Differences())

        new: Layer
        logs = logs.to(state.z)
        if isinstance(state, Memory):
            prior, kind = cast(ContextPrior, self.priors[k]), present_context(problem, posterior)
            plain = stepped(logs + prior.log_factors(kind, state.limits))
            new = prior(plain, state, posterior, kind, snapshots)
        elif self.learn_prior:
            new = self.priors[k](stepped(logs), posterior, problem.constants, snapshots)
        else:
            new = stepped(logs)
        return new._replace(lam=problem.noise(new.lam))

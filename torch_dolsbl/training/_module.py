"""The Lightning module: a network, its loss and its optimizer."""

import copy
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from .._engine.inputs import checks
from .._engine.runtime import memo
from .._engine.runtime.devices import MPS_LACKS
from .._layer import RecoveryLayer, held
from .._unrolled.bayes import UNTRAINED, UnrolledBayes
from .._unrolled.corrector import Corrector
from .._unrolled.files import Either, named
from .._unrolled.network import CONFIG, UnrolledDoLSBL
from . import _losses
from ._samples import of_loader
from ._soap import SOAP

_MAX_SKIPPED_IN_A_ROW = 50
_WARM_UP = 50
"""Steps over which the rates of an ``UnrolledBayes`` rise, or a tenth of a shorter run."""
_OTHER_H_FROM, _OTHER_H_EVERY = 100, 6
"""The steps at which a network that has no x is tried on its own estimates."""
_CLIP = 1.0
_START = "network_at_start"
_TO_DB = 10 / math.log(10)


def _described(network: Either) -> dict[str, Any]:
    """The options of ``UnrolledTraining`` that would build a network like this."""
    if isinstance(network, UnrolledBayes):
        return {"network": "bayes", "layers": network.layers, "grid": network.grid}
    return {**network._config(), "network": "dolsbl", "learn_context": network.learn_context}


def _continue(network: Either, start_from: str) -> None:
    source = named(start_from)
    wanted, given = _described(source), _described(network)
    needs = {k: wanted[k] for k in ("network", "layers", "learn_prior", "grid") if k in wanted}
    if any(given.get(name) != value for name, value in needs.items()):
        if needs["network"] == given["network"]:
            del needs["network"]
        listed = " and ".join(f"{name}={value}" for name, value in needs.items())
        raise ValueError(
            f"start_from={start_from!r} needs {listed}; set it to null to start afresh"
        )
    if isinstance(network, UnrolledDoLSBL) and isinstance(source, UnrolledDoLSBL):
        network._continue_from(source)
    else:
        network.load_state_dict(source.state_dict())


class UnrolledTraining(LightningModule):
    """Trains ``network`` on the mean of log NSE.

    A loader gives batches of ``(y, x)``, ``(y, H, x)`` or ``y``, or is that of ``SyntheticData``.
    Without x, the network learns to predict sensors that it is not shown.

    Args:
        layers: as in either network.
        learn_scalars: as in ``UnrolledDoLSBL``.
        learn_prior: as in ``UnrolledDoLSBL``.
        checkpoint: as in ``UnrolledDoLSBL``.
        lr: the rate for each layer's scalars, such as tau and rho. Setting the attribute
            ``lr``, as Lightning's learning-rate finder does, sets both rates.
        prior_lr: the rate for the learned prior, and for H relative to its entries.
        decay_steps: the rates fall along a cosine, to 1% at this step.
        noise_weight: weight of the error in log λ.
        gamma_weight: weight of the error in the profile of γ, which sharpens extended sources.
        start_from: ``pretrained``, ``v1`` or a weights file to fine-tune. It must match ``layers``
            and ``learn_prior``, and brings its context along if it has one.
        learn_context: as in ``UnrolledDoLSBL``.
        network: ``dolsbl`` or ``bayes`` to build one from these options, or a network to train in
            place.
        grid: as in ``UnrolledBayes``.
        H: the dictionary, for batches that hold none.
        learn_H: learn a copy of it too, which is then the attribute ``H``.
    """

    def __init__(
        self,
        layers: int = 10,
        learn_scalars: bool = False,
        learn_prior: bool = False,
        checkpoint: bool = False,
        lr: float = 0.02,
        prior_lr: float = 0.004,
        decay_steps: int = 2000,
        noise_weight: float = 0.1,
        gamma_weight: float = 0.0,
        start_from: str | None = None,
        learn_context: bool = False,
        network: Literal["dolsbl", "bayes"] | nn.Module = "dolsbl",
        grid: Sequence[int] | None = None,
        H: Any = None,
        learn_H: bool = False,
    ) -> None:
        super().__init__()
        # A checkpoint holds all its weights, so it must not depend on the file they started from.
        self.save_hyperparameters(ignore=["start_from", "network", "H"])
        options = {"learn_scalars": learn_scalars, "learn_prior": learn_prior}
        options |= {"learn_context": learn_context, "checkpoint": checkpoint}
        self.network: Either
        if network == "dolsbl":
            self.network = UnrolledDoLSBL(layers, **options, validate=False)
        elif network == "bayes":
            self.network = UnrolledBayes(layers, grid=grid, validate=False)
        elif isinstance(network, UnrolledDoLSBL | UnrolledBayes):
            self.network = network
        else:
            raise ValueError(f"network must be 'dolsbl', 'bayes' or a network, got {network!r}")
        foreign = options if network == "bayes" else {"grid": grid} if network == "dolsbl" else {}
        if name := next((name for name, value in foreign.items() if value), None):
            raise ValueError(f"{name} does not apply to network={network!r}")
        self.hparams.update(_described(self.network))
        self.learn_H = checks.flag("learn_H", learn_H)
        self.dictionary = None if H is None else RecoveryLayer(H, nn.Identity(), learnable=learn_H)
        self.rates = checks.number("lr", lr), checks.number("prior_lr", prior_lr)
        self.decay_steps = checks.count("decay_steps", decay_steps)
        self.noise_weight = checks.number("noise_weight", noise_weight)
        self.gamma_weight = checks.number("gamma_weight", gamma_weight)
        self._at_start: dict[str, Tensor] | None = None
        self._memo: memo.Memo = {}
        self.skipped = self.skipped_in_a_row = 0
        if start_from is not None:
            _continue(self.network, start_from)

    @property
    def H(self) -> Any:
        """The dictionary as it now is, (M, N), or None if the batches bring theirs."""
        return None if self.dictionary is None else self.dictionary.H

    @property
    def lr(self) -> float:
        """The rate for each layer's scalars. Setting it sets both rates."""
        return self.rates[0]

    @lr.setter
    def lr(self, rate: float) -> None:
        rate = checks.number("lr", rate)
        self.rates = rate, rate
        self.hparams.update(lr=rate, prior_lr=rate)

    @property
    def working_precision(self) -> torch.dtype:
        """The real dtype that batches are cast to."""
        return torch.promote_types(next(self.network.parameters()).dtype, torch.float32)

    def before(self) -> Either:
        """The network as it was at the first step, also in a run that was resumed."""
        network = copy.deepcopy(self.network)
        network.load_state_dict(self._at_start or self.network.state_dict())
        return network

    def _remember_start(self) -> None:
        if self._at_start is None:
            self._at_start = {k: a.cpu().clone() for k, a in self.network.state_dict().items()}

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(f"{MPS_LACKS}; set trainer.accelerator to cpu")
        if self.learn_H and self.dictionary is None:
            raise ValueError("learn_H needs an H to start from")
        precision = self.trainer.precision
        if stage == "fit" and precision == "16-true":
            raise ValueError(
                "trainer.precision 16-true makes the weights infinite, since Adam's averages "
                "underflow; use 32, for the solvers compute in single precision anyway"
            )
        if stage == "fit" and precision == "bf16-true":
            warnings.warn("trainer.precision bf16-true rounds most updates away", stacklevel=1)
        if precision == "64-true":
            self.double()  # Lightning would do it only after a checkpoint was rounded to single

    def on_train_start(self) -> None:
        self._remember_start()
        # A checkpoint brings its optimizer's rates along, over those that were asked for.
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(decay := config.scheduler, LambdaLR):
                decay.base_lrs = [group["lr"] for group in self._groups()]
                for group, rate in zip(decay.optimizer.param_groups, decay.base_lrs, strict=True):
                    group["initial_lr"], group["lr"] = rate, rate * self._factor(decay.last_epoch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name, tensor in checkpoint["state_dict"].items():
            if not tensor.isfinite().all():
                raise FloatingPointError(
                    f"{name} is not finite at step {self.global_step}, so no checkpoint was "
                    "written; lower the rates, and resume from the last one"
                )
        checkpoint[_START] = self._at_start
        checkpoint["hyper_parameters"].update(_described(self.network))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._at_start = checkpoint.get(_START)
        if (
            self.dictionary is None
            and (H := held(checkpoint["state_dict"], "dictionary.")) is not None
        ):
            self.dictionary = RecoveryLayer(H, nn.Identity(), learnable=self.learn_H)
        with_context = getattr(self.network, "learn_context", False)
        if with_context and not checkpoint["hyper_parameters"].get("learn_context"):
            warnings.warn("the checkpoint has no context, so learn_context is off", stacklevel=1)

    def _loss(self, batch: object, stage: str, seed: int) -> Tensor:
        """``seed`` picks the sensors to hide."""
        sample = of_loader(batch, H := self.H)
        if self.learn_H and sample.H is not H:
            raise ValueError("learn_H needs batches that hold no H of their own")
        own_H, sample = sample.H is H, sample.at(self.working_precision)
        corrects = isinstance(getattr(self.network, "prior", None), Corrector)
        with warnings.catch_warnings(), memo.kept_in(self._memo if corrects and own_H else None):
            warnings.filterwarnings("ignore", UNTRAINED)
            if sample.x is None and stage == "train" and self._tries_another(sample.H):
                found = _losses.consistent(self.network, sample, seed)
            elif sample.x is None:
                found = _losses.blind(self.network, sample, seed)
            else:
                weights = self.noise_weight, self.gamma_weight
                found = _losses.supervised(self.network, sample, *weights)
        loss = found.total + (
            _losses.misfit(sample) if self.learn_H and sample.x is not None else 0
        )
        shared: dict[str, Any] = {"batch_size": len(sample.y), "sync_dist": stage != "train"}
        self.log(f"{stage}_loss", loss, **shared)
        self.log(f"{stage}_nse_db", _TO_DB * found.log_nse, prog_bar=True, **shared)
        if found.drift is not None:
            self.log(f"{stage}_noise_error_db", _TO_DB * found.drift.abs().mean(), **shared)
        return loss

    def _tries_another(self, H: Any) -> bool:
        step, dense = self.global_step, isinstance(H, Tensor) and H.layout == torch.strided
        return dense and step >= _OTHER_H_FROM and step % _OTHER_H_EVERY == 0

    def training_step(self, sample: Any) -> Tensor:
        # DDP waits for the gradient of every weight, whether this batch has used it or not.
        loss: Any = 0 * sum(a.sum().real for a in self.parameters() if a.requires_grad)
        try:
            seed = self.global_step * self.trainer.world_size + self.global_rank
            loss = loss + self._loss(sample, "train", seed)
        except FloatingPointError:
            loss = loss + torch.nan
        # The learning-rate finder stops at a multiple of the least loss, so the value is made
        # positive. The gradient stays that of the logarithms.
        loss = loss - loss.detach() + loss.detach().clamp_max(50).exp()
        # A bad loss spoils its gradient on purpose: then every rank sees it, and skips the step.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def validation_step(self, sample: Any, batch_idx: int = 0) -> None:
        self._loss(sample, "val", batch_idx)

    def test_step(self, sample: Any, batch_idx: int = 0) -> None:
        self._loss(sample, "test", batch_idx)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Gradients through a linear solve have spikes, so they are clipped unless that is off."""
        clip = _CLIP if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, clip, gradient_clip_algorithm)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        weights = (a for group in optimizer.param_groups for a in group["params"])
        gradients = [a.grad.flatten() for a in weights if a.grad is not None]
        if torch.cat(gradients).norm().isfinite():
            self.skipped_in_a_row = 0
        else:
            optimizer.zero_grad(set_to_none=True)
            self.skipped += 1
            self.skipped_in_a_row += 1
            if self.skipped_in_a_row >= _MAX_SKIPPED_IN_A_ROW:
                raise FloatingPointError(
                    f"the loss or its gradient was not finite for {self.skipped_in_a_row} steps "
                    "in a row; check the data, or lower the rates"
                )
        self.log("skipped_steps", float(self.skipped))
        if self.trainer.loggers:
            self._log_schedule(optimizer)

    def _log_schedule(self, optimizer: torch.optim.Optimizer) -> None:
        """The rates, and each layer's tau and rho."""
        for name, group in zip(("lr", "prior_lr"), optimizer.param_groups, strict=False):
            if group["params"]:
                self.log(name, group["lr"])
        if isinstance(self.network, UnrolledDoLSBL):
            for name in "tau", "rho":
                values = getattr(self.network, name).detach()
                self.log_dict({f"{name}_{k}": value for k, value in enumerate(values, 1)})

    def _factor(self, step: int) -> float:
        rise = (
            min(_WARM_UP, self.decay_steps / 10) if isinstance(self.network, UnrolledBayes) else 1
        )
        fall = math.cos(math.pi / 2 * min(1, step / self.decay_steps)) ** 2
        return min(1, (step + 1) / rise) * (0.01 + 0.99 * fall)

    def _groups(self) -> list[dict[str, Any]]:
        """The scalars, the prior's weights, and any of H."""
        scalars = list(self.network.parameters(recurse=False))
        groups = [
            (scalars, self.rates[0]),
            ([*self.network.parameters()][len(scalars) :], self.rates[1]),
        ]
        for entries in self.dictionary.parameters() if self.dictionary and self.learn_H else ():
            groups.append(
                ([entries], self.rates[1] * float(entries.detach().square().mean()) ** 0.5)
            )
        return [{"params": weights, "lr": rate} for weights, rate in groups]

    def configure_optimizers(self) -> Any:
        optimizer: torch.optim.Optimizer
        if isinstance(self.network, UnrolledBayes):
            optimizer = SOAP(self._groups())
        else:
            optimizer = torch.optim.Adam(self._groups(), betas=(0.9, 0.99), foreach=True)
        decay = LambdaLR(optimizer, lambda step: self._factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def network_of(checkpoint: Path) -> Either:
    """The network in a Lightning checkpoint. Reading it runs no code."""
    if not checkpoint.is_file():
        raise ValueError(f"{checkpoint}: no such file")
    try:
        saved = torch.load(checkpoint, map_location="cpu", weights_only=True)
        options, tensors = saved["hyper_parameters"], saved["state_dict"].items()
        tensors = {k.removeprefix("network."): a for k, a in tensors if k.startswith("network.")}
        if options.get("network") == "bayes":
            return UnrolledBayes._restore(options, tensors)
        return UnrolledDoLSBL._restore({name: options[name] for name in CONFIG}, tensors)
    except Exception:  # torch.load raises a dozen types for a broken file
        raise ValueError(f"{checkpoint} is damaged or is not a checkpoint of a training") from None

"""The loss and the optimizer of the unrolled network."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from .._engine import checks
from .._math.linalg import row_energy
from .._network.unrolled import CONFIG, UnrolledDoLSBL
from .._problems.scores import nse
from ._scenes import Sample

_MAX_SKIPPED_IN_A_ROW = 50


class UnrolledTraining(LightningModule):
    """Trains ``network``, an ``UnrolledDoLSBL``, on the mean of log NSE.

    Args:
        layers: as in ``UnrolledDoLSBL``.
        learn_scalars: as in ``UnrolledDoLSBL``.
        learn_prior: as in ``UnrolledDoLSBL``.
        checkpoint: as in ``UnrolledDoLSBL``.
        lr: Adam's rate for tau, rho and the other scalars.
        prior_lr: Adam's rate for the learned prior.
        decay_steps: the rates fall along a cosine, to 1% at this step.
        noise_weight: weight of the error in log λ.
        gamma_weight: weight of the error in the profile of γ, which sharpens extended sources.
        start_from: ``pretrained`` or a weights file to fine-tune; it must match the options above.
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
    ) -> None:
        super().__init__()
        # A checkpoint holds all its weights, so it must not depend on the file they started from.
        self.save_hyperparameters(ignore="start_from")
        self.network = UnrolledDoLSBL(
            layers,
            learn_scalars=learn_scalars,
            learn_prior=learn_prior,
            checkpoint=checkpoint,
            validate=False,
        )
        self.rates = checks.number("lr", lr), checks.number("prior_lr", prior_lr)
        self.decay_steps = checks.count("decay_steps", decay_steps)
        self.noise_weight = checks.number("noise_weight", noise_weight)
        self.gamma_weight = checks.number("gamma_weight", gamma_weight)
        self.skipped = self.skipped_in_a_row = 0
        if start_from is not None:
            shipped = start_from == "pretrained"
            source = UnrolledDoLSBL.pretrained() if shipped else UnrolledDoLSBL.load(start_from)
            if (source.layers, source.learn_prior) != (layers, learn_prior):
                raise ValueError(
                    f"start_from={start_from!r} needs layers={source.layers} and "
                    f"learn_prior={source.learn_prior}"
                )
            self.network.load_state_dict(source.state_dict())

    def _loss(self, sample: Sample, stage: str) -> Tensor:
        precision = torch.promote_types(self.network.log_tau.dtype, torch.float32)
        y, H, x, gamma, noise_var = (
            a.to(precision.to_complex() if a.is_complex() else precision) for a in sample[:5]
        )
        result = self.network(y, H, noise_var if sample.noise_known else None)
        log_nse = (nse(result.x, x) + 1e-12).log().mean()
        drift = (result.noise_var / noise_var).log()
        total = gamma.sum(-1, keepdim=True)
        profile = row_energy((result.gamma / total + 1e-8).sqrt() - (gamma / total + 1e-8).sqrt())
        loss = (
            log_nse
            + self.noise_weight * (drift * drift + 0.04).sqrt().mean()
            + self.gamma_weight * (profile + 0.02).log().mean()
        )
        to_db = 10 / math.log(10)
        shared: dict[str, Any] = {"batch_size": len(y), "sync_dist": stage != "train"}
        self.log(f"{stage}_loss", loss, **shared)
        self.log(f"{stage}_nse_db", to_db * log_nse, prog_bar=True, **shared)
        self.log(f"{stage}_noise_error_db", to_db * drift.abs().mean(), **shared)
        return loss

    def training_step(self, sample: Sample) -> Tensor:
        loss = self._loss(sample, "train")
        # A bad loss spoils its gradient on purpose: then every rank sees it, and skips the step.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def validation_step(self, sample: Sample) -> None:
        self._loss(sample, "val")

    def test_step(self, sample: Sample) -> None:
        self._loss(sample, "test")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad.flatten() for p in self.parameters() if p.grad is not None]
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

    def configure_optimizers(self) -> Any:
        groups = self.network.parameters(recurse=False), self.network.priors.parameters()
        optimizer = torch.optim.Adam(
            [{"params": list(g), "lr": lr} for g, lr in zip(groups, self.rates, strict=True)],
            betas=(0.9, 0.99),
            foreach=True,
        )
        decay_steps = self.decay_steps

        def factor(step: int) -> float:
            return 0.01 + 0.99 * math.cos(math.pi / 2 * min(1, step / decay_steps)) ** 2

        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def network_of(checkpoint: Path) -> UnrolledDoLSBL:
    """The network in a Lightning checkpoint. Reading it runs no code."""
    if not checkpoint.is_file():
        raise ValueError(f"{checkpoint}: no such file")
    try:
        saved = torch.load(checkpoint, map_location="cpu", weights_only=True)
        config = {name: saved["hyper_parameters"][name] for name in CONFIG}
        tensors = {name.removeprefix("network."): a for name, a in saved["state_dict"].items()}
        return UnrolledDoLSBL._restore(config, tensors)
    except Exception:  # torch.load raises a dozen types for a broken file
        raise ValueError(f"{checkpoint} is damaged or is not a checkpoint of a training") from None

"""Training on a user's examples, in one call."""

import copy
import logging
import math
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from torch import Tensor

from .._engine.inputs import checks, labels
from .._engine.inputs.batch import Batch
from .._engine.inputs.checks import Array, Dictionary
from .._engine.runtime.devices import home, moved
from .._posterior.products import Operator
from .._unrolled.base import Network
from .._unrolled.bayes import UnrolledBayes
from .._unrolled.files import Either, only_scalars
from . import _devices, _start
from ._curves import watched
from ._data import EXPECTED_WARNINGS, SyntheticData
from ._examples import Examples
from ._losses import calibrate
from ._module import UnrolledTraining
from ._samples import Sample, of_loader
from ._verdict import Verdict, judge

_SECONDS, _VERDICT_SECONDS = 255.0, 15.0
_MOST_STEPS, _STEPS_AN_EXAMPLE = 6000, 20
"""Without ``steps``, a run ends at the first of these limits."""
_ROWS_IN_A_BATCH, _LARGEST_BATCH = 2304, 16
_ON_A_GPU = 8
"""Its batches are so many times as large. This is a guess, and has not been measured."""
_SCALAR_STEPS, _SCALAR_BATCH, _SCALAR_RATE = 500, 12, 0.04
"""For a network that learns only scalars."""
_DENSE_ROWS_IN_A_BATCH, _DENSE_RATE, _DENSE_OTHER_H = 8192, 0.008, 0.1
"""For signals that are not sparse, whose layers are cheaper, but pay for each new H."""
_LAST_TRIALS = 6
"""So many held-out batches say how far to lean on the linear estimate."""
_PLANS_EVERY = 10


class _Clock(Callback):
    """Shortens the run, and the fall of its rates, to what fits into the time."""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.started = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *rest: object) -> None:
        step = trainer.global_step
        if step and (step < _PLANS_EVERY or step % _PLANS_EVERY == 0):
            fits = int(step * _SECONDS / (time.monotonic() - self.started))
            module.decay_steps = trainer.strategy.broadcast(max(1, min(fits, trainer.max_steps)))
            if isinstance(bar := trainer.progress_bar_callback, TQDMProgressBar):
                bar.train_progress_bar.total = module.decay_steps * trainer.accumulate_grad_batches
        trainer.should_stop |= step >= module.decay_steps


class _LastFinite(Callback):
    """Keeps the last weights that were finite, and what ended the run."""

    def __init__(self, network: Either) -> None:
        self.network, self.interrupted = network, False
        self.weights = {name: a.clone() for name, a in network.state_dict().items()}

    def _finite(self) -> bool:
        sums = [a.sum().isfinite() for a in self.network.state_dict().values()]
        return bool(torch.stack(sums).all())

    def on_train_batch_end(self, trainer: Trainer, *rest: object) -> None:
        if trainer.global_step % _PLANS_EVERY == 0 and self._finite():
            self.weights = {name: a.clone() for name, a in self.network.state_dict().items()}

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        self.interrupted = isinstance(error, KeyboardInterrupt)

    def restore(self) -> None:
        if not self._finite():
            self.network.load_state_dict(self.weights)


@contextmanager
def _lent(network: Either) -> Iterator[None]:
    """Thaw a network that is frozen whole, and give it back in the state that it came in."""
    first, training = next(network.parameters()), network.training
    device = first.device
    frozen = not any(a.requires_grad for a in network.parameters())
    if frozen:
        network.requires_grad_()
    network.train()
    try:
        with torch.enable_grad():
            yield
    finally:
        network.zero_grad()
        network.to(device).train(training)
        if frozen:
            network.requires_grad_(False)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Without its notices. It also leaves Ctrl-C switched off after one."""
    log, on_interrupt = logging.getLogger("lightning.pytorch"), signal.getsignal(signal.SIGINT)
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for message in EXPECTED_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        log.setLevel(level)
        if threading.current_thread() is threading.main_thread() and on_interrupt is not None:
            signal.signal(signal.SIGINT, on_interrupt)


def _dictionary(network: Either, H: Any, wanted: torch.device) -> tuple[Any, Tensor]:
    """H, checked and formed once if it is small; and a tensor of the precision, on its device."""
    H = H if hasattr(H, "shape") and not hasattr(H, "iloc") else checks.tensor("H", H)
    if len(H.shape) != 2:
        raise ValueError(f"H must have shape (M, N), got {tuple(H.shape)}")
    first = next(network.parameters())
    device, dtype = home(None, H) or first.device, torch.promote_types(first.dtype, torch.float32)
    device = _devices.home_of(H, wanted, dtype) if isinstance(H, Operator) else device
    like = torch.zeros(H.shape[0], dtype=dtype, device=device)
    batch = Batch(like, H, None, matrix_for=network._matrix_for())
    checks.cells(getattr(network, "grid", None), H.shape[1])
    return batch.H.detach() if batch.operator is None else H, like


def _steps(steps: int | None, trainer: Trainer | None, batches: float) -> int | None:
    """What the caller has asked for, where one pass over the examples is so many batches."""
    if steps is not None or trainer is None:
        return steps
    limits = [trainer.max_steps]
    if trainer.max_epochs:
        each = batches / (trainer.world_size * trainer.accumulate_grad_batches)
        limits.append(trainer.max_epochs * math.ceil(each))
    return min((a for a in limits if a > 0), default=None)


def _batch_size(N: int, *, scalars: bool, dense: bool, on_cpu: bool) -> int:
    rows = _DENSE_ROWS_IN_A_BATCH if dense else _ROWS_IN_A_BATCH
    size = _SCALAR_BATCH if scalars else max(1, min(_LARGEST_BATCH, rows // N))
    return size if on_cpu else _ON_A_GPU * size


def _chosen(module: UnrolledTraining, batch_size: int, *, fixed: bool) -> str:
    steps = f"{module.decay_steps:,} steps"
    length = steps if fixed else f"{steps}, or fewer if those take over five minutes"
    scalars, prior = module.rates
    rate = f"lr={prior:g}" + (
        f" ({scalars:g} for each layer's scalars)" if scalars != prior else ""
    )
    return f"Training with batch_size={batch_size} and {rate}, for {length}."


def _calibrate(network: UnrolledBayes, samples: list[Sample], device: torch.device) -> None:
    trained = copy.deepcopy(network).to(device).eval()
    with warnings.catch_warnings(), suppress(FloatingPointError):  # the verdict says if it failed
        warnings.simplefilter("ignore")
        calibrate(trained, (a.to(device) for a in samples))
    if trained.log_error.isfinite():
        network.log_error.data.copy_(trained.log_error.data)


def fit(
    network: Either,
    H: Dictionary,
    *,
    x: Array | None = None,
    y: Array | None = None,
    snr_db: float | Sequence[float] = 30,
    steps: int | None = None,
    trainer: Trainer | None = None,
    batch_size: int | None = None,
    lr: float | None = None,
) -> Verdict:
    """Train a network in place, and print and return how it does on examples that were held out.

    No file is written unless ``trainer`` writes it. After Ctrl-C the network holds its last finite
    weights.

    Args:
        network: an ``UnrolledBayes`` or an ``UnrolledDoLSBL``.
        H: (M, N), of any kind that the network takes.
        x: signals, (examples, N) or (examples, N, L). Without ``y`` they are measured by H.
        y: measurements, (examples, M) or (examples, M, L). Without ``x`` the network learns to
            predict sensors that it is not shown.
        snr_db: of the noise that is added where there is no ``y``: a number or ``(least, most)``.
        steps: by default the trainer's limit, or else what fits into five minutes.
        trainer: a Lightning ``Trainer`` that has not run yet, for its devices, loggers and so on.
        batch_size: examples in a step, on each device. By default it goes by N and the device.
        lr: the highest learning rate of all weights. By default it differs among them.

    Returns:
        The verdict: a text, with the attributes ``paid`` and ``nse_db``, each solver's
        median.
    """
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be an UnrolledBayes or an UnrolledDoLSBL, got {type(network)}"
        )
    if trainer is not None and trainer.global_step:
        raise ValueError(f"trainer has already run {trainer.global_step} steps; make a new one")
    steps = None if steps is None else checks.count("steps", steps)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    lr = None if lr is None else checks.number("lr", lr, strict=True)
    if torch.is_inference_mode_enabled():
        raise RuntimeError("fit needs gradients, so it cannot run under torch.inference_mode()")
    for name, given, axis, along in ("x", x, -1, "H.columns"), ("y", y, 0, "H.index"):
        labels.agree({along: labels.of(H, axis)} | labels.last_axis(name, given))
    labels.agree({"x.index": labels.of(x, 0), "y.index": labels.of(y, 0)})
    device = _devices.usable()[0] if trainer is None else trainer.strategy.root_device
    H, like = _dictionary(network, H, device)
    if isinstance(H, Operator) and trainer is None:
        device = like.device
    examples, scalars = Examples(H, x, y, snr_db, like), only_scalars(network)
    moment, dense = None, False
    if isinstance(network, UnrolledBayes):
        moment = _start.second_moment(network, examples, H, like)
        dense = _start.begin(network, moment, examples)
    if dense and moment is not None:
        H, examples.other_H = _start.formed(H, like), _DENSE_OTHER_H
    examples.other_H *= not scalars  # so few weights cannot learn H by heart
    size = batch_size or _batch_size(
        H.shape[1], scalars=scalars, dense=dense, on_cpu=device.type == "cpu"
    )
    steps, last = _steps(steps, trainer, len(examples.kept) / size), _LastFinite(network)
    most = steps or min(
        _SCALAR_STEPS if scalars else _MOST_STEPS, _STEPS_AN_EXAMPLE * len(examples.kept)
    )
    rates: dict[str, Any] = {"prior_lr": _DENSE_RATE} if dense else {}
    # The trainer moves a matrix. An operator computes where it lives, wherever that trains.
    there = (
        moved(H, device, like.device) if isinstance(H, Operator) and device != like.device else H
    )
    module = UnrolledTraining(network=network, H=there, decay_steps=most, **rates)
    if lr is not None or scalars:
        module.lr = lr or _SCALAR_RATE
    module._remember_start()  # here, whatever process trains
    seed = int(torch.randint(1 << 31, ()))
    data = SyntheticData([examples], size, math.ceil(len(examples.held_out) / size), seed)  # type: ignore[list-item]

    with _lent(network), _quiet_lightning():
        trainer = trainer or Trainer(
            **_devices.placed_on(device),
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=watched(),
            limit_val_batches=0,
        )
        if trainer.is_global_zero:
            print(_chosen(module, size, fixed=bool(steps)), flush=True)
        trainer.fit_loop.epoch_loop.max_steps, trainer.fit_loop.max_epochs = most, 1
        trainer.callbacks += [last] if steps else [last, _Clock()]  # type: ignore[attr-defined]
        try:
            trainer.fit(module, data)
        except SystemExit:  # which is what Lightning makes of Ctrl-C
            if last.interrupted:
                raise KeyboardInterrupt from None
            raise
        finally:
            last.restore()

    held_out = [of_loader(sample, H) for sample in examples.each_held_out(size)]
    if isinstance(network, UnrolledBayes):
        _start.end(network, moment, [a.to(like.device) for a in held_out[:_LAST_TRIALS]])
        some = examples.for_error_bars(size, trainer.global_step // 40 + 1)
        _calibrate(network, [of_loader(sample, H) for sample in some], like.device)
    known = (examples.y if examples.x is None else examples.x)[examples.kept]
    verdict = judge(
        module,
        held_out,
        lambda _: known,
        like.device,
        _VERDICT_SECONDS,
        "add examples",
        blind=x is None,
    )
    if trainer.is_global_zero:
        print(verdict, flush=True)
    return verdict

"""Full precision for a solver's products and convolutions, whatever the program around it has set.

Σ is as ill-conditioned as the SNR is high, so TF32 or bfloat16 products ruin the answer.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor


class _Setting:
    """One of torch's, for all threads. The first holder raises it, and the last resets it.

    It has an older, single form, which ``get`` and ``put`` reach, and a switch for each back end.
    """

    def __init__(
        self,
        switches: tuple[Any, ...],
        get: Callable[[], Any],
        put: Callable[[Any], None],
        exact: Any,
    ) -> None:
        self.switches, self.get, self.put, self.exact = switches, get, put, exact
        self.lock, self.holders = threading.RLock(), 0
        self.name: Any = None
        self.values: list[str] = []

    def reduced(self) -> bool:
        with self.lock:
            rounds = (a.fp32_precision not in ("ieee", "none") for a in self.switches)
            return self.holders > 0 or any(rounds)

    def hold(self) -> None:
        with self.lock:
            if not self.holders:
                self.name, self.values = None, [a.fp32_precision for a in self.switches]
                with suppress(RuntimeError):  # it has no name once the switches were set singly
                    self.name = self.get()
                self.put(self.exact)
                for switch in self.switches:
                    switch.fp32_precision = "ieee"
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders:
                return
            if self.name is not None:
                self.put(self.name)
            for switch, value in zip(self.switches, self.values, strict=True):
                if switch.fp32_precision != value:
                    switch.fp32_precision = "none"  # follow torch.backends, if that gives it
                if switch.fp32_precision != value:
                    switch.fp32_precision = value


_backends: Any = torch.backends
_products = _Setting(
    (_backends.cuda.matmul, _backends.mkldnn.matmul),
    torch.get_float32_matmul_precision,
    torch.set_float32_matmul_precision,
    "highest",
)
_convolutions = _Setting(
    (_backends.cudnn.conv, _backends.cudnn.rnn, _backends.mkldnn.conv),
    torch._C._get_cudnn_allow_tf32,
    torch._C._set_cudnn_allow_tf32,
    False,
)
"""cuDNN rounds by default."""


def reduced() -> bool:
    """Whether the program has allowed products of single precision to round their factors."""
    return _products.reduced()


# What torch.compiler.assume_constant_result does, without importing the compiler.
reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]


@contextmanager
def _held(setting: _Setting) -> Iterator[None]:
    setting.hold()
    try:
        yield
    finally:
        setting.release()


def exact_products() -> AbstractContextManager[None]:
    """Hold the setting at its highest. A compiled graph cannot: see ``least``."""
    return _held(_products) if not torch.compiler.is_compiling() and reduced() else nullcontext()


def exact_convolutions(wanted: bool) -> AbstractContextManager[None]:
    rounds = wanted and not torch.compiler.is_compiling() and _convolutions.reduced()
    return _held(_convolutions) if rounds else nullcontext()


def least() -> torch.dtype:
    """The least precision that is safe to compute in."""
    captured = torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]
    return torch.float64 if captured and reduced() else torch.float32


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, where the device has it."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class _Lease:
    """Holds the setting until it is called, or is dropped by a backward pass that failed."""

    def __init__(self, setting: _Setting) -> None:
        setting.hold()
        self.end: Callable[[], object] = weakref.finalize(self, setting.release)

    def __call__(self) -> None:
        self.end()


def _hold_until_backward_ends(setting: _Setting, gradient: Tensor) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(_Lease(setting))


def exact_backward(outputs: Iterable[Tensor], *, convolutions: bool = False) -> None:
    """Hold a setting in any backward pass too, from the moment that it reaches ``outputs``."""
    if torch.compiler.is_compiling():
        return
    setting = _convolutions if convolutions else _products
    for output in outputs if setting.reduced() else ():
        if output.requires_grad:
            output.register_hook(_hook(setting))


def _hook(setting: _Setting) -> Callable[[Tensor], None]:
    """Marked so that saving an output does not warn that the hook is left out."""
    hook: Callable[[Tensor], None] = torch.utils.hooks.unserializable_hook(
        partial(_hold_until_backward_ends, setting)
    )
    return hook

"""Full precision for a solver's products, whatever the program around it has set.

Σ is as ill-conditioned as the SNR is high, so TF32 or bfloat16 products ruin the answer.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

_SWITCHES: tuple[Any, ...] = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def _rounding() -> bool:
    return any(switch.fp32_precision not in ("ieee", "none") for switch in _SWITCHES)


class _Setting:
    """torch's one setting for all threads. The first holder raises it, and the last resets it."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.RLock(), 0
        self.name: str | None = None
        self.values: list[str] = []

    def hold(self) -> None:
        with self.lock:
            if not self.holders:
                self.name, self.values = None, [switch.fp32_precision for switch in _SWITCHES]
                with suppress(RuntimeError):  # it has no name once the switches were set singly
                    self.name = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders:
                return
            if self.name is not None:
                torch.set_float32_matmul_precision(self.name)
            for switch, value in zip(_SWITCHES, self.values, strict=True):
                if switch.fp32_precision != value:
                    switch.fp32_precision = "none"  # follow torch.backends, if that gives it
                if switch.fp32_precision != value:
                    switch.fp32_precision = value


_setting = _Setting()


def reduced() -> bool:
    """Whether the program has allowed products of single precision to round their factors."""
    with _setting.lock:
        return _setting.holders > 0 or _rounding()


# What torch.compiler.assume_constant_result does, without importing the compiler.
reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]


@contextmanager
def _held() -> Iterator[None]:
    _setting.hold()
    try:
        yield
    finally:
        _setting.release()


def exact_products() -> AbstractContextManager[None]:
    """Hold the setting at its highest. A compiled graph cannot: see ``least``."""
    return _held() if not torch.compiler.is_compiling() and reduced() else nullcontext()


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

    def __init__(self) -> None:
        _setting.hold()
        self.end: Callable[[], object] = weakref.finalize(self, _setting.release)

    def __call__(self) -> None:
        self.end()


def _hold_until_backward_ends(gradient: Tensor) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(_Lease())


def exact_backward(outputs: Iterable[Tensor]) -> None:
    """Hold the setting in any backward pass too, from the moment that it reaches ``outputs``."""
    if not torch.compiler.is_compiling() and reduced():
        for output in outputs:
            if output.requires_grad:
                output.register_hook(_hold_until_backward_ends)

"""Which of Lightning's devices the solvers can run on, and where an operator lives."""

from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch.accelerators import CUDAAccelerator

from .._engine.inputs import operators
from .._posterior.products import Operator


def working_accelerator() -> str:
    """What ``accelerator="auto"`` should mean here: Lightning itself prefers MPS and TPUs."""
    return "cuda" if CUDAAccelerator.is_available() else "cpu"


def usable() -> list[torch.device]:
    """The best first."""
    cards = torch.cuda.device_count() if working_accelerator() == "cuda" else 0
    return [*(torch.device("cuda", n) for n in range(cards)), torch.device("cpu")]


def placed_on(device: torch.device) -> dict[str, Any]:
    """The options of a ``Trainer`` for one device."""
    return {"accelerator": device.type, "devices": 1 if device.type == "cpu" else [device.index]}


def home_of(H: Operator, first: torch.device, dtype: torch.dtype) -> torch.device:
    """A device on which the operator's functions work: ``first`` if they do there."""
    for device in dict.fromkeys([first, *usable()]):
        with suppress(ValueError, RuntimeError), torch.no_grad():
            like = torch.zeros(1, dtype=dtype, device=device)
            products = operators.adopt(H, like)
            if products.forward(like.expand(1, H.shape[1])).device == device:
                return device
    return first  # the solver then says what is wrong

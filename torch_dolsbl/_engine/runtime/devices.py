"""Solving on another device than the one that holds the tensors."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..._posterior.products import Operator
from ..inputs.kronecker import Kronecker

M = TypeVar("M", bound=nn.Module)
MPS_LACKS = "Apple's MPS has no double precision and lacks complex operations that the solvers need"


def home(y: object, H: object) -> torch.device | None:
    """Where the caller's tensors are, if there are any."""
    given = y, H.A if isinstance(H, Kronecker) else H
    return next((a.device for a in given if isinstance(a, Tensor)), None)


def detour(device: torch.device | None) -> tuple[torch.device, str] | None:
    """Where to solve instead, and why, if the solvers cannot run on this device."""
    if device is None or device.type != "mps":
        return None
    return torch.device("cpu"), f"{MPS_LACKS}; solving on the CPU"


def moved(given: Any, device: torch.device, origin: torch.device | None = None) -> Any:
    """An argument of a solver on ``device``. An ``Operator`` still computes on its ``origin``."""
    if isinstance(given, Kronecker):
        return Kronecker(given.A.to(device), given.B.to(device))
    if isinstance(given, Operator) and origin is not None:
        return Operator(
            lambda X: given.forward(X.to(origin)).to(device),
            lambda Y: given.adjoint(Y.to(origin)).to(device),
            given.shape,
        )
    return given.to(device) if isinstance(given, Tensor) else given


def twin(module: M, device: torch.device) -> M:
    """The module with its tensors on ``device``. Gradients go back to the original's."""
    new = copy.copy(module)
    own = vars(new)
    own |= {name: a.to(device) for name, a in own.items() if isinstance(a, Tensor)}
    for table in "_parameters", "_buffers":
        own[table] = {name: moved(a, device) for name, a in own[table].items()}
    own["_modules"] = {
        name: None if a is None else twin(a, device) for name, a in own["_modules"].items()
    }
    return new

"""Whether a call must keep a graph, and the cheapest mode to run in if it need not."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def captured() -> bool:
    """Whether this call is being recorded by ``torch.compile``, ``export`` or ``jit.trace``."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]


def transformed() -> bool:
    """Whether this call runs under ``grad``, ``vmap`` or another transform of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()


def vmapped() -> bool:
    stack = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in stack)


def without_graph() -> AbstractContextManager[Any]:
    """Inference mode, which makes small operations cheaper, wherever it is safe."""
    return torch.no_grad() if captured() or transformed() else torch.inference_mode()


def weights(module: nn.Module) -> Iterator[Tensor]:
    """Every tensor that a module can read. Those of a ``DataParallel`` replica are attributes."""
    for part in module.modules():
        for table in part._parameters, part._buffers, part.__dict__:
            yield from (value for value in table.values() if isinstance(value, Tensor))


def differentiated(inputs: Iterable[Tensor | None], module: nn.Module | None = None) -> bool:
    """Whether a derivative of either mode may flow from these inputs or the module's tensors."""
    if captured() or transformed():
        return True
    used = [*(a for a in inputs if a is not None), *(() if module is None else weights(module))]
    if torch.is_grad_enabled() and any(a.requires_grad for a in used):
        return True
    in_forward_mode = forward_ad._current_level >= 0
    return in_forward_mode and any(forward_ad.unpack_dual(a).tangent is not None for a in used)

"""A solver as a layer from tensor to tensor."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from ._dolsbl.solver import DoLSBL
from ._engine.inputs import checks, labels, operators
from ._engine.inputs.checks import Array, Dictionary
from ._engine.inputs.known import Given
from ._engine.inputs.kronecker import Kronecker
from ._engine.runtime import memo
from ._engine.runtime.gradients import captured
from ._posterior.products import Operator

_memos: "WeakKeyDictionary[RecoveryLayer, memo.Memo]" = WeakKeyDictionary()
"""Outside the layers, so that no copy or pickle of one carries its memo along."""


def _owners(H: Operator) -> list[nn.Module]:
    """The modules that an operator's functions are, or are methods of."""
    owners = (getattr(function, "__self__", function) for function in (H.forward, H.adjoint))
    return list({id(a): a for a in owners if isinstance(a, nn.Module)}.values())


def _matrix(weight: Tensor) -> Tensor:
    weight = weight.to(torch.promote_types(weight.dtype, torch.float32))
    return torch.view_as_complex(weight) if weight.ndim == 3 else weight


def held(state: Mapping[str, Tensor], prefix: str) -> Tensor | Kronecker | None:
    """The dense matrix or the factors in a layer's ``state_dict``."""
    if f"{prefix}weight" not in state or f"{prefix}indices" in state:
        return None
    H = _matrix(state[f"{prefix}weight"])
    return Kronecker(_matrix(state[f"{prefix}left"]), H) if f"{prefix}left" in state else H


class RecoveryLayer(nn.Module):
    """Holds a dictionary and maps y to x, as ``nn.Sequential`` needs.

    What the solver derives from a large H is kept for the next call, as long as H stays the same.

    Args:
        H: (M, N), real or complex. A matrix is copied, and a large sparse one stays sparse. A
            ``Kronecker``'s factors become ``left`` and ``weight``. If an ``Operator``'s functions
            are modules or their methods, those become submodules.
        solver: any solver; ``DoLSBL()`` by default.
        learnable: make the entries of a matrix, or of the factors, parameters.
        vectors: map (..., M) to (..., N), like ``nn.Linear``, and not (..., M, L) to (..., N, L).

    Example:
        >>> model = nn.Sequential(RecoveryLayer(torch.eye(4, 9), vectors=True), nn.Linear(9, 3))
        >>> model(torch.eye(2, 4)).shape
        torch.Size([2, 3])
    """

    weight: Tensor
    left: Tensor
    indices: Tensor
    _operator: Any = None
    _labels: tuple[labels.Labels, labels.Labels] = None, None
    """Of H's rows and columns."""
    _sparse_shape: tuple[int, ...] | None = None

    def __init__(
        self,
        H: Dictionary,
        solver: nn.Module | None = None,
        *,
        learnable: bool = False,
        vectors: bool = False,
    ) -> None:
        super().__init__()
        self.solver = DoLSBL() if solver is None else solver
        self.vectors = checks.flag("vectors", vectors)
        learnable = checks.flag("learnable", learnable)
        self._labels = labels.of(H, 0), labels.of(H, -1)
        if isinstance(H, Kronecker):
            self._hold("left", H.A, learnable)
            self._hold("weight", H.B, learnable)
        elif operators.is_operator(H):
            if learnable:
                raise ValueError("learnable needs a matrix; an Operator learns through its modules")
            self._operator = H
            self.owners = nn.ModuleList(_owners(H) if isinstance(H, Operator) else [])
        else:
            self._hold("weight", self._entries(H), learnable)

    def _hold(self, name: str, entries: Tensor, learnable: bool) -> None:
        entries = entries.detach()
        # Complex entries are kept as pairs: .to(torch.float64) would drop an imaginary part.
        weight = (
            torch.view_as_real(entries.resolve_conj()) if entries.is_complex() else entries * 1.0
        )
        weight = weight.clone(memory_format=torch.contiguous_format)
        if learnable:
            self.register_parameter(name, nn.Parameter(weight))
        else:
            self.register_buffer(name, weight)

    def _entries(self, H: Dictionary) -> Tensor:
        """The matrix, or the stored entries of a large sparse one as a single row."""
        H = operators.sparse_tensor(H, None) if operators.is_sparse(H) else checks.tensor("H", H)
        if H.ndim != 2 or not H.numel():
            raise ValueError(f"H must have shape (M, N), got {tuple(H.shape)}")
        if not H.is_sparse or math.prod(H.shape) <= operators.DENSE_UP_TO:
            return H.to_dense()
        self._sparse_shape = tuple(H.shape)
        self.register_buffer("indices", H.indices().clone())
        return H.values().unsqueeze(0)

    @property
    def H(self) -> Any:
        """The dictionary. Gradients reach ``weight`` through it."""
        if self._operator is not None:
            return self._operator
        H = _matrix(self.weight)
        if hasattr(self, "left"):
            return Kronecker(_matrix(self.left), H)
        if self._sparse_shape is None:
            return H
        return torch.sparse_coo_tensor(
            self.indices, H[0], self._sparse_shape, check_invariants=True
        )

    def _by_position(self, y: Array, H: Any, known: Mapping[str, Any]) -> Array:
        """y, once any labels are seen to agree with those that H had."""
        given = Given(y, H, **{k: a for k, a in known.items() if k in Given._fields})
        groups = getattr(self.solver, "_column_labels", None)
        return given.by_position(groups, self._labels, vectors=self.vectors).y

    def _remembering(self) -> AbstractContextManager[None]:
        return nullcontext() if captured() else memo.kept_in(_memos.setdefault(self, {}))

    def forward(self, y: Array, **known: Array | None) -> Tensor:
        """Solve with this layer's H.

        Args:
            y: (..., M, L), or with ``vectors`` (..., M).
            **known: the solver's ``mask``, ``noise_cov``, ``covariates`` and ``p_prior``.

        Returns:
            x, (..., N, L), or with ``vectors`` (..., N).
        """
        H = self.H
        y = y if captured() else self._by_position(y, H, known)
        device = self.weight.device if self._operator is None else None
        given: Any = np.ma.asarray(y) if checks.is_masked(y) else checks.tensor("y", y, device)
        with self._remembering():
            x = self.solver(given[..., None] if self.vectors else given, H, **known).x
        kept = self._operator is not None or given.dtype == self.weight.dtype
        if kept and given.dtype in (torch.float16, torch.bfloat16) and not x.is_complex():
            x = x.to(given.dtype)  # a half-precision model stays in half precision
        return x.squeeze(-1) if self.vectors else x

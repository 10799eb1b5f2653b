"""A tensor, or a dict of tensors, written by torch.save."""

import pickle
import zipfile
from functools import partial
from typing import Any

import numpy as np

from ..errors import Refusal
from ..location import Location
from ..memory import require_array, require_memory, require_sparse
from ..variables import Found, Members, Variable, read_variable


def read_pt(location: Location, limit: int) -> Found:
    import torch

    with zipfile.ZipFile(location.path) as archive:
        require_memory(sum(member.file_size for member in archive.infolist()), limit, "its content")
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"wrong checksum of {damaged}")
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(location.path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Refusal(
            "holds Python objects, which are not safe to read; save a tensor or a dict of tensors"
        ) from None

    if isinstance(content, dict):
        return read_variable(location, _members(content, "", limit), prefer_top=True)
    if not torch.is_tensor(content):
        raise Refusal(f"holds a {type(content).__name__}; save a tensor or a dict of tensors")
    location.require_unnamed()
    return None, _values(content, limit)


def _members(content: dict[Any, Any], joint: str, limit: int) -> Members:
    import torch

    for key, item in content.items():
        if isinstance(item, dict):
            yield f"{joint}{key}", partial(_members, item, ".", limit)
        elif torch.is_tensor(item):
            shape = () if item.is_nested else tuple(item.shape)
            yield f"{joint}{key}", Variable(shape, partial(_values, item, limit))


def _values(tensor: Any, limit: int) -> Any:
    import torch

    if tensor.is_quantized or tensor.is_nested or tensor.is_meta:
        raise Refusal("holds a quantized, nested or meta tensor; save a plain tensor")
    if tensor.is_complex():
        dtype = "complex128" if tensor.element_size() > 8 else "complex64"
    else:
        single = tensor.is_floating_point() and tensor.element_size() <= 4
        dtype = "float32" if single else "float64"

    def numbers(values: Any) -> np.ndarray:
        return np.asarray(values.to(getattr(torch, dtype)).contiguous().numpy(force=True))

    if tensor.layout != torch.strided and tensor.ndim == 2 and not tensor.dense_dim():
        from scipy.sparse import coo_matrix

        require_sparse(tensor.shape, tensor._nnz(), limit)
        entries = tensor.detach().to_sparse_coo()
        indices = tuple(entries._indices().numpy())
        return coo_matrix((numbers(entries._values()), indices), tuple(tensor.shape))
    require_array(tensor.shape, np.dtype(dtype), limit)
    return numbers(tensor.detach().to_dense())

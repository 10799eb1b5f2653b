"""A tensor, or a dict of tensors, written by torch.save."""

import pickle
import zipfile

import numpy as np

from .errors import Refusal
from .memory import require_array, require_memory
from .source import Source


def read_pt(source: Source, limit: int) -> np.ndarray:
    import torch

    with zipfile.ZipFile(source.path) as archive:
        require_memory(sum(member.file_size for member in archive.infolist()), limit, "its content")
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"wrong checksum of {damaged}")
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(source.path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Refusal(
            "holds Python objects, which are not safe to read; save a tensor or a dict of tensors"
        ) from None

    if isinstance(content, dict):
        tensors = {str(key): item for key, item in content.items() if torch.is_tensor(item)}
        tensor = tensors[source.choose(tensors)]
    elif torch.is_tensor(content):
        source.require_unnamed()
        tensor = content
    else:
        raise Refusal(f"holds a {type(content).__name__}; save a tensor or a dict of tensors")

    if tensor.is_quantized or tensor.is_nested or tensor.is_meta:
        raise Refusal("holds a quantized, nested or meta tensor; save a plain tensor")
    if tensor.is_complex():
        dtype = "complex128" if tensor.element_size() > 8 else "complex64"
    else:
        single = tensor.is_floating_point() and tensor.element_size() <= 4
        dtype = "float32" if single else "float64"
    require_array(tensor.shape, np.dtype(dtype), limit)
    dense = tensor.detach().to(getattr(torch, dtype)).to_dense()
    return np.asarray(dense.resolve_conj().resolve_neg().contiguous().numpy())

"""The weights file: an .npz of a JSON header and one array for each tensor. It holds no code."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._atomic import atomic

FORMAT = "torch-dolsbl weights"
VERSION = 2
"""Of ``UnrolledDoLSBL``."""
MARK = "version"
"""The tensor that it has from version 2 on."""
_NAMED = 3
"""The least version of files whose configuration names another ``network``."""
_NEWEST, _MOMENT = 4, "moment.root"
"""Files of that version, and no others, have this tensor."""

_MAX_BYTES = 256 << 20


def write(path: Path, config: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """A file gets the lowest version that holds it, so that earlier releases read what they can."""
    arrays: dict[str, Any] = {}
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"cannot save {path}: the weights {name!r} are not finite")
        tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        arrays[name] = tensor.to("cpu", torch.promote_types(tensor.dtype, torch.float32)).numpy()
    version = _NAMED if "network" in config else VERSION if MARK in tensors else 1
    version = _NEWEST if _MOMENT in tensors else version
    header = json.dumps({"format": FORMAT, "version": version, "config": config})
    with atomic(path) as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def _arrays(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError("it is too large")
        if archive.testzip() is not None:
            raise ValueError("a checksum is wrong")
        if "header.npy" not in archive.namelist():
            raise ValueError("it has no header; `dolsbl export` converts a Lightning checkpoint")
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    if header["format"] != FORMAT or not isinstance(header["version"], int):
        raise ValueError("its header is of another format")
    return header, arrays


def _damaged(path: Path, cause: object, or_else: str = "") -> ValueError:
    reason = " ".join(str(cause).split())[:200]
    return ValueError(f"{path} is damaged or is not a weights file{or_else}: {reason}")


@contextmanager
def blamed(path: Path, or_else: str = "") -> Iterator[None]:
    """Put down to the file whatever keeps a network from being built of it."""
    try:
        yield
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise _damaged(path, error, or_else) from None


def fill(network: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Load tensors, of which complex ones may come as real pairs."""
    pairs = {k for k, a in network.state_dict().items() if a.is_complex()}
    network.load_state_dict(
        {
            k: torch.view_as_complex(a) if k in pairs and not a.is_complex() else a
            for k, a in tensors.items()
        }
    )


def kind(config: Mapping[str, Any]) -> str:
    """The name of the network's class."""
    return str(config.get("network", "UnrolledDoLSBL"))


def read(path: Path, wanted: str | None = None) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The network's configuration and its tensors, if it is of the ``wanted`` kind."""
    if not path.is_file():
        raise FileNotFoundError(f"no weights file at {path}")
    try:
        header, arrays = _arrays(path)
    except Exception as error:  # zipfile and NumPy raise a dozen types for a broken file
        raise _damaged(path, error) from None
    if header["version"] > _NEWEST:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than this release's "
            f"{_NEWEST}; upgrade torch-dolsbl"
        )
    marks = (MARK, VERSION), (_MOMENT, _NEWEST)
    if any((name in arrays) != (header["version"] == version) for name, version in marks):
        raise _damaged(path, "its header and its weights differ in their version")
    for name, array in arrays.items():
        if array.dtype not in (np.float32, np.float64) or not np.isfinite(array).all():
            raise _damaged(path, f"{name!r} does not hold finite real numbers")
    config = header.get("config", {})
    if not isinstance(config, dict) or ("network" in config) != (header["version"] >= _NAMED):
        raise _damaged(path, "its configuration does not fit its version")
    if wanted not in (None, kind(config)):
        raise ValueError(f"{path} holds an {kind(config)}; read it with {kind(config)}.load")
    return config, {name: torch.tensor(a) for name, a in arrays.items()}

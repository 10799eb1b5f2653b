"""A second torch device that computes on the CPU and refuses what CUDA refuses.

Inside ``with running():``, ``tensor.to(DEVICE)`` and ``device=DEVICE`` work as they do for a card.
A tensor on the device is a shell around a CPU tensor. Each operation is checked against CUDA's
rules, and then run on the contents. There are no sparse tensors, streams or device generators.

The device borrows the type "lazy", which every build of torch knows and leaves unused. Registering
a new type cannot be undone, and would make it the accelerator of every later test in the process.
"""

import re
from contextlib import ExitStack, contextmanager
from functools import cache
from unittest import mock

import torch
from torch._C import DispatchKey
from torch._C import _SetExcludeDispatchKeyGuard as _exclude
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("lazy", 0)
CPU = torch.device("cpu")

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FILLS = {"fill", "masked_fill", "index_fill"}
_NO_DETERMINISTIC_FORM = re.compile(
    r"histc|put_?|max_unpool.d|nll_loss2d_forward|(avg_pool3d|_?adaptive_(avg|max)_pool.d|"
    r"fractional_max_pool.d|reflection_pad.d|grid_sampler_.d|upsample_(\w*linear|bicubic).d)_backward"
)
_PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addmv"}


class DeviceTensor(torch.Tensor):
    """Reports ``DEVICE``, and keeps its values in the CPU tensor ``contents``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, contents):
        if contents.layout != torch.strided:
            raise NotImplementedError("the second device has no sparse tensors, though CUDA does")
        shell = torch.Tensor._make_wrapper_subclass(
            cls,
            contents.shape,
            strides=contents.stride(),
            storage_offset=contents.storage_offset(),
            dtype=contents.dtype,
            device=DEVICE,
        )
        if contents.is_conj():
            torch._C._set_conj(shell, True)
        if contents.is_neg():
            torch._C._set_neg(shell, True)
        shell.contents = contents
        return shell

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        # Inside running(), the mode takes every operation first.
        raise RuntimeError(f"{op} on the second device, outside of `with running():`")

    # The methods below read memory without dispatching an operation, and a shell has none.

    def tolist(self):
        return self.contents.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert a tensor on {DEVICE} to numpy; use Tensor.cpu() first")
        return self.contents.numpy(force=True).copy()

    def __repr__(self):
        return f"DeviceTensor({self.contents!r})"

    def __format__(self, spec):
        return format(self.contents, spec)


@contextmanager
def running():
    """Make the device usable in this thread. Torch is left as it was found."""
    with ExitStack() as stack:
        # With this flag, torch.tensor(data, device=...) builds on the CPU and then visibly moves.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        # Autograd has no worker thread for this device, so backward passes run in the caller's.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        stack.enter_context(mock.patch.object(torch, "is_autocast_enabled", _is_autocast_enabled))
        # So that every test on the device also refuses what CUDA cannot do deterministically.
        stack.callback(
            torch._C._set_deterministic_algorithms, torch.are_deterministic_algorithms_enabled()
        )
        torch._C._set_deterministic_algorithms(True)
        stack.enter_context(_Dispatcher())
        yield DEVICE


def _is_autocast_enabled(*device_type, ask_torch=torch.is_autocast_enabled):
    """Autocast is always off on the device. Torch itself would raise at the question."""
    return device_type != (DEVICE.type,) and ask_torch(*device_type)


class _Dispatcher(TorchDispatchMode):
    """Sees every operation, including those that make a device tensor out of nothing."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and the guard against it slows every operation.

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        # Torch ignores lazy conjugates, negations and zeros inside a mode. Switch them back on.
        with (
            _exclude(DispatchKey.Conjugate, False),
            _exclude(DispatchKey.Negative, False),
            _exclude(DispatchKey.ZeroTensor, False),
        ):
            if not _is_composite(op):
                return _run(op, args, kwargs or {})
            # These arrive whole in inference mode, and CUDA's rules are those of their parts.
            with self:
                return op._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs or {})


def _run(op, args, kwargs):
    tensors, target = _tensors([*args, *kwargs.values()]), kwargs.get("device")
    reads_device = any(map(_on_device, tensors))
    ends_on_device = reads_device if target is None else target.type == DEVICE.type
    if not (reads_device or ends_on_device):
        return op(*args, **kwargs)
    _check(op, args, kwargs, tensors, ends_on_device)
    result = op(*_unwrap(args), **{key: _unwrap(a) for key, a in kwargs.items()})
    return _wrap(result, op, tensors) if ends_on_device else result


def _check(op, args, kwargs, tensors, ends_on_device):
    """Raise where CUDA would."""
    name = op.overloadpacket.__name__
    if ends_on_device and kwargs.get("generator") is not None:
        raise RuntimeError(f"{name}: expected a generator on {DEVICE}, but found one on the CPU")
    if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {args[0].dtype} on {DEVICE}")
    if torch.are_deterministic_algorithms_enabled() and _not_deterministic(op, name, args):
        raise RuntimeError(f"{name} does not have a deterministic implementation on {DEVICE}")
    if len({_on_device(a) for a in tensors}) > 1 and not _may_mix(op, name, args, kwargs, tensors):
        found = ", ".join(f"{tuple(a.shape)} on {a.device}" for a in tensors)
        raise RuntimeError(f"{name}: expected all tensors on the same device, but found {found}")


def _not_deterministic(op, name, args):
    """By the list in the manual of ``torch.use_deterministic_algorithms``."""
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point() or args[0].is_complex()
    if name in ("median", "nanmedian"):
        return op._overloadname == "dim"
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    return bool(_NO_DETERMINISTIC_FORM.fullmatch(name))


def _may_mix(op, name, args, kwargs, tensors):
    """Whether CUDA takes these CPU tensors together with device tensors."""
    if name == "copy_":
        return True
    if name in _INDEXING:
        # Indices may come from the CPU, and a single value from anywhere.
        indexed, indices, values = args[0], _tensors(args[1]), _tensors(args[2:])
        if not _on_device(indexed) and any(map(_on_device, indices)):
            return False
        return all(a.ndim == 0 or a.device == indexed.device for a in values)

    # All that is left to allow is a CPU tensor of no dimensions that is only read.
    written = args[0] if name.endswith("_") else kwargs.get("out")
    if any(a.ndim > 0 or a is written for a in tensors if not _on_device(a)):
        return False
    if name.removesuffix("_") in _FILLS:
        return all(map(_on_device, _tensors(args[:-1])))
    binary = torch.Tag.pointwise in op.tags and len(_tensors(args)) == 2
    return name == "where" or (binary and name.removesuffix("_") != "clamp")


def _on_device(a):
    return isinstance(a, DeviceTensor)


def _tensors(values):
    """The tensors among an operation's arguments, which may hold lists."""
    found = []
    for a in values:
        if isinstance(a, torch.Tensor):
            found.append(a)
        elif isinstance(a, (list, tuple)):
            found += _tensors(a)
    return found


def _unwrap(a):
    """An argument as the CPU's kernel needs it."""
    if _on_device(a):
        return a.contents
    if isinstance(a, (list, tuple)):
        return [_unwrap(item) for item in a]
    return CPU if isinstance(a, torch.device) and a.type == DEVICE.type else a


def _wrap(result, op, inputs):
    """The result of the CPU's kernel, on the device."""
    if isinstance(result, (list, tuple)):
        return type(result)(_wrap(item, op, inputs) for item in result)
    if not isinstance(result, torch.Tensor):
        return result
    if op._schema.is_mutable:
        for given in inputs:
            if _unwrap(given) is result:
                return _in_step(given)
    if op.is_view and inputs[0].is_inference() != torch.is_inference_mode_enabled():
        # A view is an inference tensor exactly if its base is one.
        with torch.inference_mode(inputs[0].is_inference()):
            return DeviceTensor(result)
    return DeviceTensor(result)


def _in_step(tensor):
    """A tensor that was written to, with the shape and strides that its contents now have."""
    contents = _unwrap(tensor)
    if (tensor.shape, tensor.stride()) != (contents.shape, contents.stride()):
        with torch._C._DisableTorchDispatch():
            tensor.data = DeviceTensor(contents)
    return tensor


@cache
def _is_composite(op):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    return op.namespace == "aten" and has_kernel(op.name(), DispatchKey.CompositeImplicitAutograd)

"""A device with the limits of Apple's MPS, for machines that have only a CPU.

    with mimicked_mps() as device:
        field = fl.LocalLinear()(x.to(device), y.to(device))

Its tensors keep their values on the CPU. They refuse float64, `eigh`, `qr`, `svd`, non-blocking
copies, `.numpy()`, CPU generators, and operations that mix devices. Torch cannot name "mps" in a
build without it, so the device's type is "lazy". It shows nothing of speed or of Metal's kernels.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
DEVICE = torch.device("lazy", 0)
MISSING = ("eig", "linalg_qr", "geqrf", "svd", "lstsq", "matrix_exp", "cholesky_inverse")


@contextmanager
def mimicked_mps():
    """Yields the device. Its tensors can be used only inside the block."""
    autocast_enabled = torch.is_autocast_enabled
    with (
        patch("torch.is_autocast_enabled", lambda *on: on != ("lazy",) and autocast_enabled(*on)),
        patch("lightning.fabric.utilities.apply_func._BLOCKING_DEVICE_TYPES", ("cpu", "lazy")),
        _Constructors(),
        _Operators(),
    ):
        yield DEVICE


def strategy():
    """For `Trainer(strategy=strategy(), accelerator="auto")`, inside `mimicked_mps`."""
    return SingleDeviceStrategy(DEVICE, accelerator=_Accelerator())


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class OnDevice(torch.Tensor):
    """Says that it is on the device, and holds a CPU tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("MPS does not support float64.")
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update(vars(self) | {"held": copy.held})
        return copy

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def untyped_storage(self):
        return self.held.untyped_storage()

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("Cannot convert an MPS tensor to numpy. Use Tensor.cpu() first.")
        return self.held.numpy(force=True)


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "flowlayers":  # The rules apply inside the library's operators too.
            with self:
                return func.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args)
        if func.overloadpacket is aten.to:  # Where autograd is off, it arrives undecomposed.
            with self:
                return func.decompose(*args, **(kwargs or {}))
        return _run(func, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Torch turns Python lists into tensors below the dispatcher, so that is done on the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        on_device = bool(args) and isinstance(args[0], OnDevice)
        if func is torch.Tensor.new_tensor and on_device:
            kwargs = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            return self.__torch_function__(torch.tensor, types, args[1:], kwargs)
        if func in (torch.tensor, torch.as_tensor) and _is_ours(kwargs.get("device")):
            kwargs["device"] = None
            return func(*args, **kwargs).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and on_device:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(i) if isinstance(i, list) else i for i in index)
            value = [torch.as_tensor(item, dtype=args[0].dtype) for item in args[2:]]
            return func(args[0], index, *value)
        return func(*args, **kwargs)


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _run(func, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    ours = {id(t.held): t for t in tensors if isinstance(t, OnDevice)}
    stays = bool(ours) if kwargs.get("device") is None else _is_ours(kwargs["device"])
    if not ours and not stays:
        return func(*args, **kwargs)
    _check(func, args, kwargs, [t for t in tensors if not isinstance(t, OnDevice)])
    held_args, held_kwargs = tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
    if kwargs.get("device") is not None:
        held_kwargs["device"] = torch.device("cpu")
    result = func(*held_args, **held_kwargs)
    if func is aten.copy_.default:
        return args[0]
    if not stays:
        return result

    def wrap(held):
        if func._schema.is_mutable and id(held) in ours:
            return _with_layout_of(held, ours[id(held)])
        inference = args[0].is_inference() if func.is_view else torch.is_inference_mode_enabled()
        with torch.inference_mode(inference):
            return OnDevice(held)

    return tree_map_only(torch.Tensor, wrap, result)


def _with_layout_of(held, tensor):
    """An in-place operation such as `squeeze_` has to reshape the wrapper too."""
    if (held.shape, held.stride()) != (tensor.shape, tensor.stride()):
        with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            aten.as_strided_(tensor, held.shape, held.stride(), held.storage_offset())
    return tensor


def _check(func, args, kwargs, on_cpu):
    name = func.overloadpacket.__name__
    if any(word in name.replace("weight", "") for word in MISSING):
        raise NotImplementedError(f"{func} is not implemented for MPS.")
    if kwargs.get("dtype") == torch.float64:
        raise TypeError(f"{func}: MPS does not support float64.")
    if kwargs.get("non_blocking"):
        raise RuntimeError("A non-blocking copy to or from MPS races with its source.")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{func}: expected a generator on MPS, but found one on the CPU.")
    if name in ("_to_copy", "copy_", "_has_compatible_shallow_copy_type"):
        return
    if name.startswith(("index_put", "_index_put")) or name == "index":  # Indices may be anywhere.
        on_cpu = [t for t in on_cpu if not any(t is index for index in args[1])]
    if any(t.ndim or (t is args[0] and func._schema.is_mutable) for t in on_cpu):
        raise RuntimeError(f"{func}: expected all tensors on one device, but found MPS and CPU.")

"""Bringing a torch Distribution, which has no `to`, to the device of the rows that it meets."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.utils.weak import WeakTensorKeyDictionary

from flowlayers._base.devices import capturing

# Copies of constant tensors, since a host-to-device copy syncs, and no CUDA graph can capture it.
_copies = WeakTensorKeyDictionary()


def placed(target: Any, device: torch.device) -> Any:
    """A Distribution on `device`; the given one stays as it is. Anything else is returned.

    In a CUDA graph it checks none of its arguments, since that would wait.
    """
    if isinstance(target, Distribution) and (device.type != "cpu" or capturing()):
        return _placed(target, device, {})
    return target


def _placed(value: Any, device: torch.device, seen: dict[int, Any]) -> Any:
    if isinstance(value, Tensor):
        return value if value.device == device else _copy_of(value, device)
    if type(value) in (list, tuple):
        return type(value)(_placed(item, device, seen) for item in value)
    if isinstance(value, weakref.ref):  # a transform's inverse, which it builds again
        return None
    if isinstance(value, nn.Module) or not isinstance(value, Distribution | Transform | Constraint):
        return value
    if id(value) in seen:
        return seen[id(value)]
    copy = seen[id(value)] = object.__new__(type(value))
    vars(copy).update({name: _placed(part, device, seen) for name, part in vars(value).items()})
    if isinstance(copy, Distribution) and capturing():
        vars(copy)["_validate_args"] = False
    return copy


def _copy_of(tensor: Tensor, device: torch.device) -> Tensor:
    if tensor.requires_grad or tensor.is_inference() or not tensor.is_cpu:
        return tensor.to(device)
    if not any(
        stride and size > 1 for stride, size in zip(tensor.stride(), tensor.shape, strict=True)
    ):
        return torch.full(
            tensor.shape, tensor.flatten()[0].item(), dtype=tensor.dtype, device=device
        )
    key = device, tensor._version  # noqa: SLF001
    if _copies.get(tensor, (None,))[0] != key:
        with torch.inference_mode(False):
            _copies[tensor] = key, tensor.to(device)
    return _copies[tensor][1]

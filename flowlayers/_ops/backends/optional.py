"""Loading Triton kernels, which are optional, and checking them on first use."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import capturing
from flowlayers._base.notices import warn

OLDEST_TRITON = (3, 6)  # The kernels use tuples, and were compiled with nothing older.
_OLDEST_GPU = 8  # the major compute capability. The kernels' products need TF32.
_AGREEMENT = 4e-3  # TF32 moves the steps of an unfinished solver by a quarter of this.
_INSTALLED = importlib.util.find_spec("triton") is not None

_verdicts: dict[Any, bool] = {}
faults: list[str] = []  # Why Triton has been passed over. Only the first gives a warning.


def wants_triton(backend: str, like: Tensor) -> bool:
    """Whether `backend` asks for Triton on this tensor, and Triton can run there. No host sync."""
    asked = backend == "triton" or (backend == "auto" and like.is_cuda and _INSTALLED)
    return asked and like.dtype == torch.float32 and _can_run(like.device)


def triton_module(name: str, backend: str, like: Tensor) -> ModuleType | None:
    """`backends.triton.<name>`, if `wants_triton`. Only backend="triton" warns if it cannot run."""
    if wants_triton(backend, like):
        return importlib.import_module(f"flowlayers._ops.backends.triton.{name}")
    if backend == "triton" and like.dtype == torch.float32:
        _fall_back(_obstacle(like.device))
    return None


def passes_check(
    variant: Any, ours: Callable[[], Sequence[Tensor]], reference: Callable[[], Sequence[Tensor]]
) -> bool:
    """Whether a kernel builds, and agrees with the reference on a small problem.

    `variant` names the compiled code and its device. Each is tried once, and a failure warns.
    """
    if variant not in _verdicts:
        if capturing():
            return False  # The check syncs the GPU. A warm-up call would have made it.
        try:
            fault = None if agree(ours(), reference()) else "gave a wrong result"
        except Exception as error:  # Triton has no one type for a failing compiler or driver.
            if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error):
                raise  # That says nothing of the kernel, which is tried again in the next call.
            first_line = str(error).strip().partition("\n")[0]
            fault = f"failed ({first_line})"
        _verdicts[variant] = fault is None
        if fault is not None:
            _fall_back(f"a kernel {fault} on its first use")
    return _verdicts[variant]


def agree(ours: Sequence[Tensor], reference: Sequence[Tensor]) -> bool:
    """Whether every single number is right, to a small part of the largest in its result."""
    pairs = [(a, b) for a, b in zip(ours, reference, strict=True) if b.numel()]
    close = [(a - b).abs().amax() <= _AGREEMENT * b.abs().amax() for a, b in pairs]
    return bool(torch.stack(close).all())


@torch.compiler.assume_constant_result
def _can_run(device: torch.device) -> bool:
    return not _obstacle(device)


@cache
def _obstacle(device: torch.device) -> str:
    """Why the kernels cannot run on this device; empty if they can."""
    try:
        version = importlib.import_module("triton").__version__
    except ImportError:
        return 'Triton is missing; pip install "flowlayers[triton]"'
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_TRITON:
        return f"Triton {version} is too old; upgrade to torch 2.11 or later"
    if os.environ.get("TRITON_INTERPRET") == "1":
        return ""
    if device.type != "cuda":
        return f"Triton needs tensors on a CUDA device, and these are on {device}"
    if torch.version.hip or torch.cuda.get_device_capability(device)[0] < _OLDEST_GPU:
        return "the kernels need an NVIDIA GPU of compute capability 8.0 or later"
    return ""


def _fall_back(reason: str) -> None:
    if not faults:
        warn(
            "triton",
            f"flowlayers falls back from Triton to its slower torch path: {reason}. The results "
            "are the same. Pass backend='fused' to choose that path yourself.",
        )
    if reason not in faults:
        faults.append(reason)

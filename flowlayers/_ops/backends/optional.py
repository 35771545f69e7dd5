"""Loading Triton kernels, which are optional, and checking them on first use."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import capturing
from flowlayers._base.notices import warn

OLDEST_TRITON = (3, 6)  # The kernels use tuples, and were compiled with nothing older.
_OLDEST_CARD = (8, 0)  # Their products need TF32.
_AGREEMENT = 4e-3  # TF32 moves the steps of an unfinished solver by a quarter of this.
_INSTALLED = importlib.util.find_spec("triton") is not None

_modules: dict[tuple[str, torch.device], ModuleType | None] = {}
_verdicts: dict[Any, bool] = {}
faults: list[str] = []  # Why Triton has been passed over. Only the first gives a warning.


def wants_triton(backend: str, like: Tensor) -> bool:
    """Whether `backend` asks for Triton on this tensor. It reads nothing, and imports nothing."""
    wanted = backend == "triton" or (backend == "auto" and like.is_cuda and _INSTALLED)
    return wanted and like.dtype == torch.float32


def triton_module(name: str, backend: str, like: Tensor) -> ModuleType | None:
    """`backends.triton.<name>`, if `backend` wants it. Warns once if it then cannot run."""
    if not wants_triton(backend, like):
        return None
    if (name, like.device) not in _modules:
        try:
            _require_triton(like.device)
            module = importlib.import_module(f"flowlayers._ops.backends.triton.{name}")
        except ImportError as error:
            module = None
            _fall_back(str(error))
        _modules[name, like.device] = module
    return _modules[name, like.device]


def passes_check(
    variant: Any, ours: Callable[[], Sequence[Tensor]], reference: Callable[[], Sequence[Tensor]]
) -> bool:
    """Whether a kernel builds, and agrees with the reference on a small problem.

    `variant` names the compiled code and its device. Each is tried once, and a failure warns.
    """
    if variant not in _verdicts:
        if capturing():
            return False  # The check has to read its result. A warm-up call would have made it.
        try:
            fault = None if agree(ours(), reference()) else "gave a wrong result"
        except Exception as error:  # Triton has no one type for a failing compiler or driver.
            if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error):
                raise  # That says nothing of the kernel, which is tried again in the next call.
            fault = f"failed ({str(error).strip().partition(chr(10))[0]})"
        _verdicts[variant] = fault is None
        if fault is not None:
            _fall_back(f"a kernel {fault} on its first use")
    return _verdicts[variant]


def agree(ours: Sequence[Tensor], reference: Sequence[Tensor]) -> bool:
    """Whether every single number is right, to a small part of the largest in its result."""
    pairs = [(a, b) for a, b in zip(ours, reference, strict=True) if b.numel()]
    return bool(
        torch.stack([(a - b).abs().amax() <= _AGREEMENT * b.abs().amax() for a, b in pairs]).all()
    )


def _require_triton(device: torch.device) -> None:
    try:
        version = importlib.import_module("triton").__version__
    except ImportError as error:
        raise ImportError('Triton is missing; pip install "flowlayers[triton]"') from error
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_TRITON:
        raise ImportError(f"Triton {version} is too old; upgrade to torch 2.11 or later")
    if os.environ.get("TRITON_INTERPRET") == "1":
        return
    if device.type != "cuda":
        raise ImportError(f"Triton needs tensors on a CUDA device, and these are on {device}")
    if torch.cuda.get_device_capability(device) < _OLDEST_CARD:
        raise ImportError("the kernels need a card of compute capability 8.0 or later")


def _fall_back(reason: str) -> None:
    faults.append(reason)
    if len(faults) == 1:
        warn(
            "triton",
            f"flowlayers falls back from Triton to its slower torch path: {reason}. The results "
            "are the same. Pass backend='fused' to choose that path yourself.",
        )

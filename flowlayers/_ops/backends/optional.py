"""Loading Triton kernels, which are optional, and checking them on first use."""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

OLDEST_TRITON = (3, 6)  # The kernels use tuples, and were compiled with nothing older.
_OLDEST_CARD = (8, 0)  # Their products need TF32.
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
    variant: Any, ours: Callable[[], Sequence[Any]], reference: Callable[[], Sequence[Any]]
) -> bool:
    """Whether a kernel builds, and agrees with the reference on a small problem.

    `variant` names the compiled code and its device. Each is tried once, and a failure warns.
    """
    if variant not in _verdicts:
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            return False  # The check has to read its result. A warm-up call would have made it.
        try:
            results = zip(ours(), reference(), strict=True)
            errors = [((a - b).norm() / b.norm()).float() for a, b in results if _is_real(b)]
            fault = None if torch.stack(errors).max() < 1e-3 else "gave a wrong result"
        except Exception as error:  # Triton has no one type for a failing compiler or driver.
            fault = f"failed ({str(error).strip().partition(chr(10))[0]})"
        _verdicts[variant] = fault is None
        if fault is not None:
            _fall_back(f"a kernel {fault} on its first use")
    return _verdicts[variant]


def _is_real(result: Any) -> bool:
    return isinstance(result, Tensor) and result.is_floating_point() and bool(result.any())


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
        warnings.warn(
            f"flowlayers falls back from Triton to its slower torch path: {reason}. The results "
            "are the same. Pass backend='fused' to choose that path yourself.",
            stacklevel=2,
        )

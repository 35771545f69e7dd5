"""What may be assumed about a tensor's device and precision."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def exact(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which autocast leaves arithmetic on `device` alone."""
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def readable(tensor: Tensor) -> bool:
    """Whether `tensor` has values at all. Reading them waits for an accelerator: not in loops."""
    return not tensor.is_meta


def on_host(tensor: Tensor) -> bool:
    """Whether reading `tensor` is free, so that a loop may branch on its values."""
    return tensor.device.type == "cpu"


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype to compute in: float64 if any input has it, else float32."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def result_dtype(points: Tensor) -> torch.dtype:
    """The dtype that results for `points` come back in."""
    return points.dtype if points.is_floating_point() else torch.float32


def noise_like(points: Tensor, seed: int) -> Tensor:
    """Standard normal noise from a private generator, the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(points.shape, generator=generator, dtype=torch.float32, device="cpu")
    return noise.to(points)

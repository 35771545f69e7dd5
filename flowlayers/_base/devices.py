"""What may be assumed about a tensor's device and precision."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

TRACEABLE = torch.__version__ >= "2.10"
"""Whether torch's compiler can follow the library's Python. An older one takes a graph break."""


def exact(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which neither autocast nor TF32 lowers the precision of arithmetic.

    A backward pass runs outside it, and a compiled graph keeps only its effect on autocast. So a
    product that is differentiated or compiled must be an operation of `_ops`, or `matmul`.
    """
    if device.type == "meta":
        return nullcontext()
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False)
    return _exact(device.type)


@contextmanager
def _exact(device: str) -> Iterator[None]:
    lowered = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    with torch.autocast(device, enabled=False) if lowered else nullcontext(), _full_products():
        yield


@contextmanager
def _full_products() -> Iterator[None]:
    """Float32 products at full precision. Torch has two sets of flags, and both are put back."""
    libraries = (torch.backends.cuda, torch.backends.mkldnn)
    flags: list[Any] = [getattr(library, "matmul", None) for library in libraries]
    newer = [(flag, flag.fp32_precision) for flag in flags if hasattr(flag, "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # It refuses to answer once only the newer flags have been set.
        older = "highest"
    if older == "highest" and all(value in ("none", "ieee") for _, value in newer):
        yield
        return
    if older != "highest":
        torch.set_float32_matmul_precision("highest")
    for flag, _ in newer:
        flag.fp32_precision = "ieee"
    try:
        yield
    finally:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for flag, value in newer:
            flag.fp32_precision = value


def has_float64(device: torch.device) -> bool:
    """Whether the device is known to have float64 and all of `torch.linalg`, unlike Apple's MPS."""
    return device.type in ("cpu", "cuda", "meta")


def widened(tensor: Tensor) -> Tensor:
    """In float64, where the device has it. TF32 and autocast leave that alone, backward too."""
    return tensor.double() if has_float64(tensor.device) else tensor


def matmul(first: Tensor, second: Tensor) -> Tensor:
    """first @ second, exact under every setting and in every mode. Not for all pairs of rows."""
    return (widened(first) @ widened(second)).to(first.dtype)


def running_shares(weights: Tensor) -> Tensor:
    """Cumulative sums of non-negative `weights` over their total, along the last dimension.

    They are added as integers, since CUDA promises no deterministic cumulative sum of floats.
    """
    weights = weights.detach()
    shares = weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
    totals = (shares.nan_to_num() * 2.0**60).long().cumsum(-1)
    return totals.to(weights.dtype) / totals[..., -1:].clamp_min(1).to(weights.dtype)


def traced() -> bool:
    """Whether torch is compiling, exporting, transforming or capturing this call."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():  # noqa: SLF001
        return True
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def capturing() -> bool:
    """Whether this call is being recorded into a CUDA graph."""
    if torch.compiler.is_compiling():
        return False
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def transformed() -> bool:
    """Whether this call is inside `torch.vmap` or another transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001


def readable(tensor: Tensor) -> bool:
    """Whether `tensor` has values to read. On a GPU, reading them is a host sync."""
    return not tensor.is_meta and not traced()


def on_host(tensor: Tensor) -> bool:
    """Whether reading `tensor` is free, so that a loop may branch on its values."""
    return tensor.device.type == "cpu" and not traced()


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype to compute in: float64 if any input has it, else float32."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def result_dtype(points: Tensor) -> torch.dtype:
    """The dtype that results for `points` come back in."""
    return points.dtype if points.is_floating_point() else torch.float32


def constants(values: Sequence[float], like: Tensor) -> Tensor:
    """A few numbers as a vector. An accelerator fills them in, since a copy would make it wait."""
    if like.is_cpu:
        return like.new_tensor(values)
    return torch.cat([like.new_full((1,), value) for value in values])


def noise_like(points: Tensor, seed: int) -> Tensor:
    """Standard normal noise from a private generator, the same on every device."""
    if capturing():  # CUDA graphs cannot capture a host-to-device copy, so a hash stands in.
        places = torch.arange(points.numel(), device=points.device).view(points.shape) + seed * 7919
        uniform = ((widened(places).sin() * 43758.5453) % 1).clamp(1e-7, 1 - 1e-7)
        return torch.special.ndtri(uniform).to(points.dtype)
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(points.shape, generator=generator, dtype=torch.float32, device="cpu")
    return noise.to(points)

"""Launching a kernel with a tile shape from a table. Nothing is tuned at run time."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

ALIGNMENT = 16  # bytes. A pointer that is not aligned would make Triton compile another variant.


class Shape(NamedTuple):
    """One compiled variant of a kernel, whose last parameters are these constants."""

    kernel: Any
    constants: tuple[int, ...]
    warps: int
    stages: int

    def options(self) -> dict[str, int]:
        """For the compiler. Some releases leave registers unused, and spill, unless told."""
        return {"num_warps": self.warps, "num_stages": self.stages, "maxnreg": 255}


def launch(shape: Shape, programs: int | tuple[int, ...], *arguments: Any) -> None:
    """Run a kernel on the device of its first argument. Results must be new tensors."""
    first = arguments[0]
    grid = (programs,) if isinstance(programs, int) else programs
    ready = [_aligned(item) if isinstance(item, Tensor) else item for item in arguments]
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        shape.kernel[grid](*ready, *shape.constants, **shape.options())


def padded(rows: Tensor, width: int) -> Tensor:
    """With zeros up to this many columns."""
    extra = width - rows.shape[-1]
    return torch.nn.functional.pad(rows, (0, extra)) if extra else rows


def _aligned(tensor: Tensor) -> Tensor:
    if tensor.is_contiguous() and tensor.data_ptr() % ALIGNMENT == 0:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)

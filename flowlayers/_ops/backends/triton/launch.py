"""The compiled variants for each job and width, and launching one. Nothing is autotuned."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._ops.backends.tiled import NARROW_WIDTH, STREAMED_WIDTH
from flowlayers._ops.backends.triton import backward, narrow, stored, streamed, wide


class Shape(NamedTuple):
    """One compiled variant of a kernel, whose last parameters are these constants."""

    kernel: Any
    constants: tuple[int, ...]
    warps: int
    stages: int

    def options(self) -> dict[str, int]:
        """For the compiler. Some releases leave registers unused, and spill, unless told."""
        return {"num_warps": self.warps, "num_stages": self.stages, "maxnreg": 255}


ALIGNMENT = 16  # bytes. A pointer that is not aligned would make Triton compile another variant.
NARROW = range(2, NARROW_WIDTH + 1)  # the widths of the kernels in `narrow`
WIDTHS = (32, 64, STREAMED_WIDTH)  # the widths that other rows are padded to
MANY = 8192  # From this many queries, tall tiles still give every multiprocessor work.
JOBS = ("moments", "fit", "solve", "linked", "gradients")
SOFTMAX = Shape(stored.softmax, (2, 1024), 4, 1)
STORED_SOLVER = Shape(stored.solve, (64, 16, 64), 8, 2)

# For each of the `WIDTHS`: (queries, rows, warps, stages), for few queries and then for many.
# A tile of 64 queries would compile to chained `wgmma` products, which Triton can miscompile.
_MOMENTS = (
    [(16, 64, 4, 2), (32, 64, 4, 2)],
    [(16, 64, 4, 2), (32, 32, 4, 2)],
    [(16, 32, 4, 2)],
)
_SOLVER = [(16, 64, 4, 2)], [(16, 64, 8, 2), (32, 64, 8, 1)], [(16, 32, 8, 2)]
_HEAVY = [(16, 32, 4, 1)], [(16, 32, 4, 1)], [(16, 32, 8, 1)]
_KERNELS = {
    "moments": [(wide.moments, _MOMENTS)],
    "fit": [(streamed.fit, _SOLVER)],
    "solve": [(streamed.solve, _SOLVER)],
    "linked": [(wide.linked, _HEAVY)],
    "gradients": [
        (wide.moments, _MOMENTS),
        (backward.to_queries, _HEAVY),
        (backward.to_rows, _HEAVY),
    ],
}


def variant_for(job: str, width: int, many: bool, of_points: bool = True) -> tuple[Shape, ...]:
    """The kernels that a job launches. The `narrow` ones average only the points."""
    solves = job in ("fit", "solve")
    if width > STREAMED_WIDTH:
        return (SOFTMAX, STORED_SOLVER) if solves else (SOFTMAX,)
    if width <= NARROW_WIDTH and of_points and (solves or job == "moments"):
        kernel = narrow.fit if solves else narrow.moments
        rows = 512 if width < NARROW_WIDTH else 256
        return (Shape(kernel, (max(width, NARROW[0]), 2, rows), 1, 1),)
    column = sum(width > padded for padded in WIDTHS)
    variant = []
    for kernel, table in _KERNELS[job]:
        queries, rows, warps, stages = table[column][-1 if many else 0]
        variant.append(Shape(kernel, (WIDTHS[column], queries, rows), warps, stages))
    return tuple(variant)


def shapes() -> list[Shape]:
    """Every variant that can be picked."""
    widths = (*NARROW, *WIDTHS, 2 * STREAMED_WIDTH)
    variants = (variant_for(job, w, many) for job in JOBS for w in widths for many in (False, True))
    return list(dict.fromkeys(shape for variant in variants for shape in variant))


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

"""Exchanging samples between ranks. Every function here must be called by all of them."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples

Result = TypeVar("Result")


def world_size(wanted: bool = True) -> int:
    """How many ranks work together: 1 with no process group, or if they are not `wanted`."""
    return dist.get_world_size() if wanted and dist.is_available() and dist.is_initialized() else 1


def even_shares(rows: int, wanted: bool = True) -> list[slice]:
    """`rows` rows cut into one run for each rank."""
    ranks = world_size(wanted)
    return [slice(rows * rank // ranks, rows * (rank + 1) // ranks) for rank in range(ranks)]


def own(shares: list[slice]) -> slice:
    """This rank's run among `shares`."""
    return shares[dist.get_rank()] if len(shares) > 1 else shares[0]


def gather_rows(part: Tensor, shares: list[slice], dim: int = 1) -> Tensor:
    """Join each rank's run of rows, without gradients. The runs may be unequal or empty."""
    if len(shares) == 1:
        return part
    sizes = [share.stop - share.start for share in shares]
    part = part.detach().movedim(dim, 0)
    padded = part.new_zeros(max(*sizes, 1), *part.shape[1:])
    padded[: len(part)] = part
    parts = [torch.empty_like(padded) for _ in sizes]
    dist.all_gather(parts, padded)
    return torch.cat([p[:size] for p, size in zip(parts, sizes, strict=True)]).movedim(0, dim)


def broadcast(tensor: Tensor) -> Tensor:
    """Rank 0's `tensor`, as a new tensor: under spawn, ranks may share the old one's memory."""
    tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
    dist.broadcast(tensor, 0)
    return tensor


def together(work: Callable[[], Result], summary: Callable[[Result], Any]) -> tuple[Result, list]:
    """This rank's `work()`, and every rank's summary of its own.

    Bad input on one rank raises on all, instead of leaving the others waiting.
    """
    try:
        result = work()
        report = summary(result)
    except (TypeError, ValueError) as error:
        report = error
    reports = [None] * world_size()
    with torch.inference_mode(False):
        dist.all_gather_object(reports, report)
    for rank, item in enumerate(reports):
        if isinstance(item, Exception):
            raise type(item)(f"On rank {rank}: {item}")
    return result, reports


def mean_over_ranks(tensor: Tensor) -> Tensor:
    """Without gradients."""
    total = tensor.detach().clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total)
    return total / world_size()


def gather_samples(
    name: str, produce: Callable[[], Samples | None], device: torch.device, *, images: bool = False
) -> tuple[Samples | None, list[slice]]:
    """The rows that all ranks `produce`, without gradients, and where each rank's rows stand.

    A rank with nothing gives None or zero rows; if all do, the result is None. With `images`, the
    first dimension counts rows whatever follows it.
    """
    sample, layouts = together(produce, lambda sample: _layout(sample, images))
    common = _common(name, layouts)
    ends = [0, *accumulate(0 if layout is None else layout["rows"] for layout in layouts)]
    shares = [slice(start, stop) for start, stop in pairwise(ends)]
    if common is None:
        return None, shares

    dim, dtype = common["dim"], common["dtype"]
    lead = (*common["shape"][:dim], own(shares).stop - own(shares).start)

    def joined(part: Tensor | None, tail: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if part is None or lead[-1] == 0:
            part = torch.ones(*lead, *tail)
        return gather_rows(part.to(device, dtype).expand(*lead, *tail), shares, dim)

    points, weights, labels = vars(sample).values() if sample else (None, None, None)
    classes = common["classes"]
    return Samples(
        joined(points, common["shape"][dim:], dtype),
        joined(weights, (), dtype) if common["weighted"] else None,
        None if classes is None else joined(labels, classes, dtype if classes else torch.long),
    ), shares


def _layout(sample: Samples | None, images: bool) -> dict[str, Any] | None:
    if sample is None or sample.points.numel() == 0:
        return None
    points, labels = sample.points, sample.labels
    if points.ndim == 0:
        raise ValueError("A sample must have shape (n, d); got a scalar.")
    dim = 1 if points.ndim == 3 and not images else 0
    classes = None
    if labels is not None:
        classes = (labels.shape[-1],) if labels.is_floating_point() else ()
    return {
        "rows": points.shape[dim],
        "dim": dim,
        "shape": (*points.shape[:dim], *points.shape[dim + 1 :]),
        "dtype": working_dtype(points),
        "weighted": sample.weights is not None,
        "classes": classes,
    }


def _common(name: str, layouts: list[Any]) -> dict[str, Any] | None:
    present = [layout for layout in layouts if layout is not None]
    kinds = {(layout["shape"], layout["classes"]) for layout in present}
    if len(kinds) > 1:
        raise ValueError(
            f"The ranks disagree on the width or the labels of {name}: (shape of a row, shape of a "
            f"label) is {sorted(kinds, key=str)}. Only the number of rows may differ between ranks."
        )
    if not present:
        return None
    double = any(layout["dtype"] == torch.float64 for layout in present)
    return present[0] | {
        "dtype": torch.float64 if double else torch.float32,
        "weighted": any(layout["weighted"] for layout in present),
    }

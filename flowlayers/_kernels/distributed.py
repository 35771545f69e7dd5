"""Exchanging samples between ranks. Every function here must be called by all of them."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples, as_samples


def world_size(wanted: bool = True) -> int:
    """How many ranks work together: 1 with no process group, or if they are not `wanted`."""
    return dist.get_world_size() if wanted and dist.is_available() and dist.is_initialized() else 1


def even_shares(rows: int) -> list[slice]:
    """`rows` rows cut into one run for each rank."""
    ranks = world_size()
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


def gather_objects(value: Any) -> list[Any]:
    """Every rank's small, picklable `value`."""
    values = [None] * world_size()
    with torch.inference_mode(False):
        dist.all_gather_object(values, value)
    return values


def gather_samples(
    name: str, value: Any, device: torch.device, *, images: bool = False
) -> tuple[Samples, list[slice]]:
    """The rows of all ranks, without gradients, and where each rank's rows stand among them.

    A rank with nothing passes None or zero rows. Layouts are compared first, so that a fault on
    one rank raises on all instead of leaving the others waiting. With `images`, the first
    dimension counts rows whatever follows it.
    """
    sample, layout = None, None
    try:
        sample = None if value is None else as_samples(name, value)
        layout = _layout(sample, images)
    except (TypeError, ValueError) as error:
        layout = str(error)
    layouts = gather_objects(layout)
    common = _common(name, layouts)
    sizes = torch.tensor([0] + [0 if item is None else item["rows"] for item in layouts])
    ends = sizes.cumsum(0).tolist()
    shares = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
    if common is None:
        return Samples(torch.empty(0, 1, device=device)), shares

    dim, dtype = common["dim"], common["dtype"]
    lead = (*common["shape"][:dim], own(shares).stop - own(shares).start)

    def joined(part: Tensor | None, tail: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if part is None or layout is None:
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
    for rank, layout in enumerate(layouts):
        if isinstance(layout, str):
            raise ValueError(f"On rank {rank}: {layout}")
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

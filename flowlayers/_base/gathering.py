"""Joining the samples of several ranks."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Samples


def gather_samples(
    name: str, sample: Samples | None, ranks: Ranks, *, images: bool = False
) -> tuple[Samples | None, list[slice]]:
    """The rows of all the guarded `ranks`, without gradients, and where each rank's rows stand.

    A rank with nothing gives None or zero rows; if all do, the result is None. With `images`, the
    first dimension counts rows whatever follows it.
    """
    if ranks.size == 1:
        return sample if _report(sample, images) else None, [slice(None)]
    reports, device = ranks.reports(_report(sample, images)), ranks.device
    ends = [0, *accumulate(report[0] if report else 0 for report in reports)]
    shares = [slice(start, stop) for start, stop in pairwise(ends)]
    layouts = [_Layout._make([*report[1:6], tuple(report[6:])]) for report in reports if report]
    if not layouts:
        return None, shares
    _require_agreement(name, layouts)

    dim, _, _, classes, conditions, shape = layouts[0]
    dtype = torch.float64 if any(layout.double for layout in layouts) else torch.float32
    lead = (*shape[:dim], shares[ranks.rank].stop - shares[ranks.rank].start)

    def joined(key: str, tail: tuple[int, ...], dtype: torch.dtype = dtype) -> Tensor:
        part = getattr(sample, key, None)
        if part is None or lead[-1] == 0:
            part = torch.ones(*lead, *tail)
        return ranks.all_gather(part.detach().to(device, dtype).expand(*lead, *tail), shares, dim)

    parts = {"points": joined("points", shape[dim:])}
    if any(layout.weighted for layout in layouts):
        parts["weights"] = joined("weights", ())
    if classes >= 0:
        parts["labels"] = (
            joined("labels", (classes,)) if classes else joined("labels", (), torch.long)
        )
    if conditions:
        parts["context"] = joined("context", (conditions,))
    return Samples.unchecked(**parts), shares


class _Layout(NamedTuple):
    dim: int  # along which the rows run
    double: int
    weighted: int
    classes: int  # −1 without labels, 0 for integers
    conditions: int  # the width of the context
    shape: tuple[int, ...]  # of the points, without the rows


def _report(sample: Samples | None, images: bool) -> list[int]:
    """The number of rows, and then a `_Layout` written out."""
    if sample is None or sample.points.numel() == 0:
        return []
    points, labels = sample.points, sample.labels
    if points.ndim == 0:
        raise ValueError("A sample must have shape (n, d); got a scalar.")
    dim = int(points.ndim == 3 and not images)
    shape = list(points.shape)
    return [
        shape.pop(dim),
        dim,
        working_dtype(points) == torch.float64,
        sample.weights is not None,
        -1 if labels is None else labels.shape[-1] * labels.is_floating_point(),
        0 if sample.context is None else sample.context.shape[-1],
        *shape,
    ]


def _require_agreement(name: str, layouts: list[_Layout]) -> None:
    kinds = {
        (layout.shape, {-1: None, 0: ()}.get(layout.classes, (layout.classes,)), layout.conditions)
        for layout in layouts
    }
    if len(kinds) > 1:
        raise ValueError(
            f"The ranks disagree on the width, the labels or the context of {name}: (shape of a "
            f"row, shape of a label, width of the context) is {sorted(kinds, key=str)}. Only the "
            "number of rows may differ between ranks."
        )

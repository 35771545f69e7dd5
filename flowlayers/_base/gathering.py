"""Joining the samples of several ranks: one exchange of their layouts, and one of their bytes."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.ranks import Ranks, as_bytes
from flowlayers._base.samples import Samples, row_dtype

Gathered = tuple[Samples | None, list[slice]]  # all rows, and where each rank's stand


def gather_samples(
    name: str, sample: Samples | None, ranks: Ranks, *, images: bool = False
) -> Gathered:
    """The rows of all the guarded `ranks`, without gradients, and where each rank's rows stand.

    A rank with nothing gives None or zero rows; if all do, the result is None. With `images`, the
    first dimension counts rows whatever follows it. A group's id means the same on every rank.
    """
    return gather_together({name: sample}, ranks, images=images)[0]


def gather_together(
    samples: dict[str, Samples | None], ranks: Ranks, *, images: bool = False
) -> list[Gathered]:
    """`gather_samples` for several named samples, in two collectives and one host sync in all."""
    ours = [_layout_of(sample, images) for sample in samples.values()]
    if ranks.size == 1:
        present = zip(samples.values(), ours, strict=True)
        return [(sample if layout.rows else None, [slice(None)]) for sample, layout in present]

    by_rank = [_parsed(report) for report in ranks.reports(_written(ours))]
    common = [_common_layout(name, [r[i] for r in by_rank]) for i, name in enumerate(samples)]
    by_rank = [[c._replace(rows=r[i].rows) for i, c in enumerate(common)] for r in by_rank]

    sizes = [sum(layout.bytes() for layout in layouts) for layouts in by_rank]
    pieces = [torch.empty(0, dtype=torch.uint8, device=ranks.device)]
    for sample, layout in zip(samples.values(), by_rank[ranks.rank], strict=True):
        pieces += _packed(sample, layout, ranks.device)
    received = ranks.unguarded().all_gather(torch.cat(pieces), _runs(sizes), 0)

    messages = [
        message.split([layout.bytes() for layout in layouts])
        for message, layouts in zip(received.split(sizes), by_rank, strict=True)
    ]
    return [
        _unpacked([message[i] for message in messages], [layouts[i] for layouts in by_rank])
        for i in range(len(samples))
    ]


def pooled(name: str, sample: Samples, ranks: Ranks, *, images: bool = False) -> Samples:
    """A data set from the guarded `ranks`: their shards together, or one copy if all hold it."""
    if ranks.all_equal(*(part for part in vars(sample).values() if part is not None)):
        return sample
    return gather_samples(name, sample, ranks, images=images)[0] or sample


class _Layout(NamedTuple):
    """What the other ranks must know to read a sample's bytes."""

    rows: int = 0
    dim: int = 0  # along which the rows run
    double: int = 0
    weighted: int = 0
    grouped: int = 0
    classes: int = -1  # −1 without labels, 0 for integers
    conditions: int = 0  # the width of the context
    shape: tuple[int, ...] = ()  # of the points, without the rows

    def parts(self) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        """The shape and dtype of each tensor of the sample."""
        dtype = torch.float64 if self.double else torch.float32
        lead = (*self.shape[: self.dim], self.rows)
        parts = {"points": ((*lead, *self.shape[self.dim :]), dtype)}
        if self.weighted:
            parts["weights"] = (lead, dtype)
        if self.classes == 0:
            parts["labels"] = (lead, torch.long)
        if self.classes > 0:
            parts["labels"] = ((*lead, self.classes), dtype)
        if self.conditions:
            parts["context"] = ((*lead, self.conditions), dtype)
        if self.grouped:
            parts["groups"] = (lead, torch.long)
        return parts

    def bytes(self) -> int:
        """Of all its tensors."""
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.parts().values())


def _layout_of(sample: Samples | None, images: bool) -> _Layout:
    if sample is None or sample.points.numel() == 0:
        return _Layout()
    if sample.points.ndim == 0:
        raise ValueError("A sample must have shape (n, d); got a scalar.")
    dim = int(sample.points.ndim == 3 and not images)
    shape = list(sample.points.shape)
    rows = shape.pop(dim)
    classes = -1
    if sample.labels is not None:
        classes = sample.labels.shape[-1] if sample.labels.is_floating_point() else 0
    return _Layout(
        rows,
        dim,
        double=row_dtype(sample.points) == torch.float64,
        weighted=sample.weights is not None,
        grouped=sample.groups is not None,
        classes=classes,
        conditions=0 if sample.context is None else sample.context.shape[-1],
        shape=tuple(shape),
    )


def _written(layouts: list[_Layout]) -> list[int]:
    """Layouts as integers, each after its length."""
    numbers = []
    for *fields, shape in layouts:
        numbers += [len(fields) + len(shape), *fields, *shape]
    return numbers


def _parsed(numbers: list[int]) -> list[_Layout]:
    """The inverse of `_written`."""
    layouts = []
    fixed = len(_Layout._fields) - 1
    while numbers:
        length, *numbers = numbers
        layouts.append(_Layout._make([*numbers[:fixed], tuple(numbers[fixed:length])]))
        numbers = numbers[length:]
    return layouts


def _common_layout(name: str, layouts: list[_Layout]) -> _Layout:
    """The layout in which every rank sends. Precision and weights are those of the richest."""
    layouts = [layout for layout in layouts if layout.rows] or [_Layout()]
    described = sorted({_described(layout) for layout in layouts})
    if len(described) > 1:
        raise ValueError(
            f"The ranks disagree on {name}: they have {' and '.join(described)}. Only the number "
            "of rows may differ between ranks."
        )
    return layouts[0]._replace(
        double=any(layout.double for layout in layouts),
        weighted=any(layout.weighted for layout in layouts),
    )


def _described(layout: _Layout) -> str:
    labels = {-1: "no", 0: "integer"}.get(layout.classes, f"{layout.classes} soft")
    groups = "groups" if layout.grouped else "no groups"
    return f"(width {layout.shape}, {labels} labels, {groups}, {layout.conditions} conditions)"


def _packed(sample: Samples | None, layout: _Layout, device: torch.device | None) -> list[Tensor]:
    if sample is None or not layout.rows:
        return []
    pieces = []
    for key, (shape, dtype) in layout.parts().items():
        part = getattr(sample, key)
        if part is None:  # Another rank has weights.
            part = sample.points.new_ones(())
        pieces.append(as_bytes(part.detach().to(device, dtype).expand(shape)))
    return pieces


def _unpacked(messages: list[Tensor], layouts: list[_Layout]) -> Gathered:
    shares = _runs([layout.rows for layout in layouts])
    pieces: dict[str, list[Tensor]] = {key: [] for key in layouts[0].parts()}
    for message, layout in zip(messages, layouts, strict=True):
        start = 0
        for key, (shape, dtype) in layout.parts().items():
            stop = start + math.prod(shape) * dtype.itemsize
            if stop > start:  # The clone aligns the bytes for their dtype.
                pieces[key].append(message[start:stop].clone().view(dtype).view(shape))
            start = stop
    if not pieces["points"]:
        return None, shares
    parts = {key: torch.cat(tensors, layouts[0].dim) for key, tensors in pieces.items()}
    return Samples.unchecked(**parts), shares


def _runs(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(sizes)])]

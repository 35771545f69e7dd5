"""Joining the samples of several ranks: one exchange of their shapes, and one of their bytes."""

import math
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from flowlayers._base.queue import concatenated, tensors_of
from flowlayers._base.ranks import Ranks, as_bytes
from flowlayers._base.samples import Samples

Gathered = tuple[Samples | None, list[slice]]  # all rows, and where each rank's stand
Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]  # of a sample's tensors, by name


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
    present = [s if s is not None and s.points.numel() else None for s in samples.values()]
    if ranks.size == 1:
        return [(sample, [slice(None)]) for sample in present]

    ours = [{} if s is None else tensors_of(s, row_dim(s.points, images)) for s in present]
    layouts = ranks.reports([{k: (tuple(t.shape), t.dtype) for k, t in s.items()} for s in ours])
    sizes = [[_size(layout) for layout in of_rank] for of_rank in layouts]

    pieces = [as_bytes(part).to(ranks.device) for parts in ours for part in parts.values()]
    message = torch.cat([torch.empty(0, dtype=torch.uint8, device=ranks.device), *pieces])
    totals = [sum(of_rank) for of_rank in sizes]
    received = ranks.unguarded().all_gather(message, _runs(totals), 0).split(totals)

    by_rank = [
        list(map(_unpacked, message.split(lengths), of_rank))
        for message, lengths, of_rank in zip(received, sizes, layouts, strict=True)
    ]
    return [_joined(name, [r[i] for r in by_rank], images) for i, name in enumerate(samples)]


def pooled(name: str, sample: Samples, ranks: Ranks, *, images: bool = False) -> Samples:
    """A data set from the guarded `ranks`: their shards together, or one copy if all hold it."""
    if ranks.all_equal(*(part for part in vars(sample).values() if part is not None)):
        return sample
    return gather_samples(name, sample, ranks, images=images)[0] or sample


def row_dim(points: Tensor, images: bool) -> int:
    """1 for a batch of problems, and otherwise 0."""
    return int(points.ndim == 3 and not images)


def _size(layout: Layout) -> int:
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in layout.values())


def _unpacked(message: Tensor, layout: Layout) -> Samples | None:
    parts = {}
    for name, (shape, dtype) in layout.items():
        piece, message = message.tensor_split([math.prod(shape) * dtype.itemsize])
        parts[name] = piece.clone().view(dtype).view(shape)  # The clone aligns the bytes.
    return Samples.unchecked(**parts) if parts else None


def _joined(name: str, samples: list[Samples | None], images: bool) -> Gathered:
    present = [sample for sample in samples if sample is not None]
    if not present:
        return None, _runs([0] * len(samples))
    dim = row_dim(present[0].points, images)
    whole = concatenated(present, dim, f"The ranks disagree on {name}")
    return whole, _runs([0 if sample is None else sample.points.shape[dim] for sample in samples])


def _runs(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(sizes)])]

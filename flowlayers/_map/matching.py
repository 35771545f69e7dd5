"""Whether the target has a new row's cluster: as it has that of the source's rows nearby."""

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._map.alignment import counts_of, partition_for
from flowlayers._ops.neighbours import square_distances
from flowlayers._stats.landmarks import Partition

_REACH = 4.0  # times a cell's radius, beyond which a row is unlike any that the fit saw


def marks_of(source: Cloud, matched: Tensor, view: Tensor) -> dict[str, Tensor]:
    """Landmarks of the standardised source, with the mean of `matched` and the radius at each."""
    rows, counts = source.points[0] * view, counts_of(source)
    partition = partition_for(rows, counts)
    squares, cells = square_distances(rows[None], partition.landmarks[None])[0].min(1)
    terms = counts[:, None] * torch.stack([matched, squares, torch.ones_like(squares)], 1)
    sums = terms.new_zeros(len(partition.landmarks), 3).index_add(0, cells, terms)
    sums = sums + terms.mean(0) * torch.finfo(sums.dtype).eps  # for a cell with no row
    means = sums[:, :2] / sums[:, 2:]
    least = (rows.var(0).sum() / len(rows)).maximum(squares.mean()) + torch.finfo(sums.dtype).eps
    return partition._asdict() | {"matched": means[:, 0], "squares": means[:, 1].maximum(least)}


def matched_at(marks: dict[str, Tensor], rows: Tensor) -> Tensor:
    """From 0 to 1, for standardised source rows in the `view`: (n, d) to (n,)."""
    partition = Partition(marks["landmarks"], marks["bandwidth"] / 2)
    squares = square_distances(rows[None], partition.landmarks[None])[0] / marks["squares"]
    nearness = 1 / (1 + (squares.amin(1) / _REACH**2) ** 4)
    return (partition.memberships(rows) @ marks["matched"]).clamp(0, 1) * nearness

"""Moving source rows that arrive after the flow has run."""

import torch
from torch import Tensor

from flowlayers._ops.neighbours import nearest
from flowlayers._stats.landmarks import FEWEST_ROWS, partition_of

_NEIGHBOURS = 5
_LANDMARKS = 64  # of a class, in a summary


def nearest_labels(rows: Tensor, source: Tensor, labels: Tensor) -> Tensor:
    """The label of the source row nearest to each of `rows`."""
    return labels[nearest(rows[None], source[None], 1)[1][0, :, 0]]


def interpolate(
    rows: Tensor, row_labels: Tensor, source: Tensor, labels: Tensor, displacements: Tensor
) -> Tensor:
    """The displacements of `rows`, (k, d), from those of the source rows of their class.

    The nearest few count by inverse squared distance, so a source row gets its own again.
    """
    result = torch.zeros_like(rows)
    for label in row_labels.unique():
        asking = row_labels == label
        kin = labels == label
        if not kin.any():  # A summary lacks the classes with very few rows.
            kin = ~kin
        result[asking] = _inverse_distance_mean(rows[asking], source[kin], displacements[kin])
    return result


def summary(source: Tensor, labels: Tensor, displacements: Tensor) -> dict[str, Tensor]:
    """The same arguments of `interpolate` for means of several rows, which give no row away."""
    parts = []
    for label in labels.unique():
        distinct = source[labels == label].unique(dim=0)
        if len(distinct) >= FEWEST_ROWS:
            landmarks = partition_of(distinct, _LANDMARKS).landmarks
            parts.append((landmarks, label.expand(len(landmarks))))
    if not parts:
        parts.append((source.mean(0, keepdim=True), labels[:1]))
    points, classes = (torch.cat(part) for part in zip(*parts, strict=True))
    moves = interpolate(points, classes, source, labels, displacements)
    return {"source": points, "labels": classes, "displacements": moves}


def _inverse_distance_mean(queries: Tensor, points: Tensor, values: Tensor) -> Tensor:
    neighbours = nearest(queries[None], points[None], min(_NEIGHBOURS, len(points)))[1][0].T
    # The search's own distances come from a product, which rounds too coarsely near zero.
    squares = torch.stack([(queries - points[rows]).square().sum(1) for rows in neighbours])
    weights = squares.clamp_min(torch.finfo(squares.dtype).tiny).log().neg().softmax(0)
    mean = values.new_zeros(len(queries), values.shape[1])
    for rows, weight in zip(neighbours, weights, strict=True):
        mean.addcmul_(weight[:, None], values[rows])
    return mean

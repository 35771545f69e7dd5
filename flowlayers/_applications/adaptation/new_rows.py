"""Moving source rows that arrive after the flow has run."""

import torch
from torch import Tensor

from flowlayers._ops.neighbours import nearest

_NEIGHBOURS = 5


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
        asking, kin = row_labels == label, labels == label
        result[asking] = _inverse_distance_mean(rows[asking], source[kin], displacements[kin])
    return result


def _inverse_distance_mean(queries: Tensor, points: Tensor, values: Tensor) -> Tensor:
    neighbours = nearest(queries[None], points[None], min(_NEIGHBOURS, len(points)))[1][0].T
    # The search's own distances come from a product, which rounds too coarsely near zero.
    squares = torch.stack([(queries - points[rows]).square().sum(1) for rows in neighbours])
    weights = squares.clamp_min(torch.finfo(squares.dtype).tiny).log().neg().softmax(0)
    mean = values.new_zeros(len(queries), values.shape[1])
    for rows, weight in zip(neighbours, weights, strict=True):
        mean.addcmul_(weight[:, None], values[rows])
    return mean

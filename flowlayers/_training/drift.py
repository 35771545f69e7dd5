"""Whether rows change along the order in which they arrived."""

import math

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud, Samples, as_cloud
from flowlayers._base.subsets import row_numbers
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.outliers import without_outliers

_COLUMNS = 256  # Evenly spaced columns that are watched. All of an image's would cost too much.
_MARGIN = 12.0  # on a squared z-score: a steady target is taken for changing once in 1,000
_BLOCKS = 8  # of an epoch. Two halves can agree in every column, and hold other classes.


def watched_rows(sample: Samples, dim: int) -> Cloud:
    """The columns that are watched, of rows that run along `dim`."""
    points = sample.points.flatten(dim + 1)
    points = points[..., :: math.ceil(points.shape[-1] / _COLUMNS)]
    return as_cloud("target", sample.with_points(points))


def recurs(rows: Cloud, newest: int) -> Tensor:
    """Whether most of the `newest` rows came before, as a data set's do in any order."""
    first = find_groups(Cloud(rows.points, rows.weights), search=None)[:, -newest:]
    earlier = first < rows.points.shape[1] - newest
    return 2 * earlier.sum() > earlier.numel()


def drifts(rows: Cloud) -> Tensor:
    """Whether a column's mean or spread differs between the older and the newer half."""
    newer = row_numbers(rows.points) >= rows.points.shape[1] // 2
    return _differ(_features(rows), rows, [newer])


def is_sorted(rows: Cloud) -> Tensor:
    """Whether some run of rows differs from the others, in a column or in its labels."""
    features = _features(rows)
    if rows.labels is not None:
        labels = rows.labels.reshape(*features.shape[:2], -1)
        features = torch.cat([features, labels.to(features.dtype)], -1)
    blocks = row_numbers(features) * _BLOCKS // features.shape[1]
    return _differ(features, rows, [blocks == block for block in range(_BLOCKS)])


def _features(rows: Cloud) -> Tensor:
    """Each entry's offset from its column's mean, and the size of that offset."""
    rows = without_outliers(rows, clip=True)
    offsets = rows.points - rows.mean()
    return torch.cat([offsets, offsets.abs()], -1)


def _differ(features: Tensor, rows: Cloud, selections: list[Tensor]) -> Tensor:
    """Whether a feature's mean differs between any selection of rows, (batch, n), and the rest.

    The difference is a sum of terms, one for each group, so z² = (Σ term)² / Σ term².
    """
    batch, n, width = features.shape
    features = features - rows._replace(points=features).mean()
    groups = find_groups(rows, search=None)
    tiny = torch.finfo(features.dtype).tiny
    squares = []
    for selected in selections:
        inside = rows.masses() * selected
        outside = rows.masses() * ~selected
        masses = inside * outside.sum(1, keepdim=True) - outside * inside.sum(1, keepdim=True)
        places = (groups + n * selected)[..., None].expand_as(features)
        terms = features.new_zeros(batch, 2 * n, width)
        terms = terms.scatter_add(1, places, masses[..., None] * features)
        terms = terms / terms.abs().amax(1, keepdim=True).clamp_min(tiny)
        squares.append(terms.sum(1).square() / terms.square().sum(1).clamp_min(1))
    scores = torch.stack(squares)
    return scores.amax() > _MARGIN + 2 * math.log(scores.numel())

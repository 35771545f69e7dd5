"""Subsets and summaries of plain tensors of rows, (n, d)."""

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._ops.neighbours import median_square_distance


def some_rows(points: Tensor, size: int) -> Tensor:
    """The indices of at most `size` rows that stand in for all."""
    return subset(Cloud(points[None]), size)[1][0]


def median_distance(points: Tensor) -> float:
    """The median distance between unequal rows, or 1 if all are equal."""
    return float(median_square_distance(subset(Cloud(points[None]), 512)[0]).sqrt()) or 1.0


def directions(points: Tensor) -> float:
    """The number of directions in which the rows spread: (Σ variance)² / Σ variance², or 1."""
    variances = widened(torch.linalg.svdvals(points - points.mean(0))).square()
    return float((variances.sum().square() / variances.square().sum()).nan_to_num(1))


def class_means(points: Tensor, classes: Tensor) -> Tensor:
    """(classes, d), from one-hot `classes`, (n, classes). A class with no rows gets zero."""
    return classes.T @ points / classes.sum(0)[:, None].clamp_min(1)

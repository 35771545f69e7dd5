"""Coordinates in which the loss sees every column, whatever its unit.

Columns of about one size are left as they are. Otherwise each is divided by its scale in the
target, and multiplied by the geometric mean of those scales, so that lengths keep a unit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import class_means, hard_labels
from flowlayers._base.samples import Cloud
from flowlayers._ops.registry import operation
from flowlayers._stats.outliers import without_outliers
from flowlayers._stats.scales import column_scales


class Balanced(NamedTuple):
    """The target without its outliers, and what to divide both sides by."""

    target: Tensor  # (batch, m, d + conditions)
    divisors: Tensor  # (batch, 1, d + conditions); 1 for a context


def has_uneven_columns(target: Cloud, conditions: int) -> Tensor:
    """A quick look, (batch, 1, 1). An outlier makes its column wider than the others, too."""
    points = target.points[..., : target.points.shape[-1] - conditions]
    return _is_uneven(target.average((points - target.average(points)).square_()), target)


@operation(
    lambda target, _: [torch.empty_like(target.points), torch.empty_like(target.points[:, :1])]
)
def balanced(target: Cloud, conditions: int) -> Balanced:
    """The last `conditions` columns are a context. With labels, the scales are within classes."""
    points, context = target.points.tensor_split([target.points.shape[-1] - conditions], -1)
    uneven = has_uneven_columns(target, conditions)
    cloud = without_outliers(Cloud(points, target.weights))
    points = cloud.points.where(uneven, points)

    labels = hard_labels(target)
    if labels is not None:
        offsets = points - points[:, :1]
        offsets = offsets - class_means(offsets, target.masses(), labels, labels)
        cloud = cloud._replace(points=offsets * (target.masses() > 0)[..., None])
    _, scale, varies = column_scales(cloud, clean=True)
    log_mean = (scale.log() * varies).sum(-1, keepdim=True) / varies.sum(-1, keepdim=True)
    divisors = (scale / log_mean.exp()).where(varies, 1)
    divisors = divisors.where(uneven & _is_uneven(divisors.square(), target), 1)
    return Balanced(
        torch.cat([points, context], -1), torch.cat([divisors, torch.ones_like(context[:, :1])], -1)
    )


def _is_uneven(variances: Tensor, target: Cloud) -> Tensor:
    """Whether the widest column is over twice the narrowest, by more than few rows explain."""
    least, most = variances.aminmax(dim=-1, keepdim=True)
    if target.weights is None:
        return ~(most / least <= 4 * math.exp(8 / target.points.shape[1] ** 0.5))
    rows = (target.weights > 0).sum(1)[:, None, None]
    return ~(most / least <= 4 * (8 / rows.sqrt()).exp())

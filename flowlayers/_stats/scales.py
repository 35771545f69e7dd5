"""A centre and a scale for each column, so that no result depends on units or offsets."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._stats.outliers import without_outliers

_WIDE = 16  # columns. In fewer, like scales are no evidence of a common unit.
_ALIKE = 3.0  # Columns within this factor of the median column may be in its unit,
_MOST = 0.75  # and are if this proportion of all columns is.
_LOW_QUANTILE = 0.05  # of a column's positive entries. Below it, a logarithm would stretch noise.


class Scales(NamedTuple):
    """Standard coordinates z = (x − centre) / scale. Each is (batch, 1, d), with no gradient."""

    centre: Tensor
    scale: Tensor  # positive
    varies: Tensor  # False in a column that is constant but for rounding

    def standardise(self, points: Tensor) -> Tensor:
        """z for x. Cast to float32 only after this, or a large offset takes the digits."""
        return (points - self.centre) / self.scale

    def restore(self, points: Tensor) -> Tensor:
        """x for z, in the wider of the two dtypes."""
        return points * self.scale + self.centre


@torch.no_grad()
def column_scales(*clouds: Cloud, clean: bool = False) -> Scales:
    """Of these samples together, each with equal weight. It can be traced, and syncs no GPU.

    The scale is the standard deviation without outliers; `clean` says that there are none. A
    sparse column is measured by the size of its entries instead, so that it is not blown up. The
    columns of pixels, embeddings and principal components share one scale, and so their geometry.
    """
    if not clean:
        clouds = tuple(without_outliers(cloud) for cloud in clouds)
    centre = torch.stack([cloud.mean() for cloud in clouds]).mean(0)
    distances = [(cloud.points - centre).abs() for cloud in clouds]
    # Squares are taken relative to the largest distance, so that they cannot overflow.
    span = torch.stack([part.amax(1, keepdim=True) for part in distances]).amax(0)
    span = span.clamp_min(torch.finfo(span.dtype).tiny)
    first = second = torch.zeros_like(span)
    for cloud, part in zip(clouds, distances, strict=True):
        part = part / span
        first = first + cloud.average(part) / len(clouds)
        second = second + cloud.average(part.square()) / len(clouds)
    std = span * second.sqrt()
    varies = std > 2 * torch.finfo(std.dtype).eps * centre.abs()

    # E d² / E|d| is half the step of a two-valued column, however rare one value is. The factor
    # makes it the standard deviation of a Gaussian column.
    size = span * second / first * math.sqrt(2 / math.pi)
    scale = scale_from(std, size.where(varies, torch.inf))
    return Scales(centre, scale.where(varies, centre.abs().clamp_min(1)), varies)


def standardised(*clouds: Cloud, clip: bool = False) -> tuple[Scales, list[Cloud]]:
    """Their `column_scales`, and each in those coordinates and `without_outliers`."""
    cleaned = [without_outliers(cloud, clip=clip) for cloud in clouds]
    scales = column_scales(*cleaned, clean=True)
    return scales, [cloud._replace(points=scales.standardise(cloud.points)) for cloud in cleaned]


def scale_from(std: Tensor, size: Tensor) -> Tensor:
    """Each column's scale, from its standard deviation and the size of its entries: (batch, 1, d).

    If most columns' entries are of about one size, those share their root mean variance. So do
    the columns that join them with no step of a factor of two, as leading principal components
    do. One beyond such a step is in another unit, unless it is small and sparse, as faint ink in an
    image's corner is. A constant column has an infinite size.
    """
    scale = std.maximum(size / 4)
    if std.shape[-1] < _WIDE:
        return scale
    varying = size.isfinite().sum(-1, keepdim=True)
    rising, order = size.sort(-1)
    median = rising.gather(-1, varying // 2)
    alike = (size < _ALIKE * median) & (median < _ALIKE * size)
    shared = (alike.sum(-1, keepdim=True) >= _MOST * varying) & (varying >= _WIDE)

    runs = (rising > 2 * rising.roll(1, -1)).cumsum(-1)
    alike |= alike.scatter(-1, order, runs == runs.gather(-1, varying // 2))
    relative = (std / median).where(alike, 0)
    unit = (relative.square().sum(-1, keepdim=True) / alike.sum(-1, keepdim=True)).sqrt()
    widest = relative.amax(-1, keepdim=True) / unit
    own = std.maximum(size) / widest.where(size > median, 1)
    alike |= (size < median) & (2 * std < size)
    return torch.where(shared, torch.where(alike, median * unit, own), scale)


class Logarithms(NamedTuple):
    """z = asinh(x / knee) in the skewed columns: a logarithm that is linear near zero.

    It keeps zeros and signs, and has an inverse everywhere. Both are (batch, 1, d).
    """

    skewed: Tensor
    knee: Tensor

    def take(self, points: Tensor) -> Tensor:
        """z for x."""
        return torch.where(self.skewed, (points / self.knee).asinh(), points)

    def undo(self, points: Tensor) -> Tensor:
        """x for z."""
        return torch.where(self.skewed, points.where(self.skewed, 0).sinh() * self.knee, points)


@torch.no_grad()
def logarithms(*clouds: Cloud) -> Logarithms:
    """For the columns that are never negative, and less skewed as logarithms.

    The samples must be `without_outliers`. Each is judged alone, since their mixture is skewed if
    they merely differ. Zeros do not count, since no logarithm draws them in.
    """
    points = torch.cat([cloud.points for cloud in clouds], 1)
    positive = points > 0
    low = (_LOW_QUANTILE * positive.sum(1, keepdim=True)).long()
    knee = points.where(positive, torch.inf).sort(1).values.gather(1, low).nan_to_num(posinf=1)
    before = sum(_skewness(cloud, cloud.points) for cloud in clouds) / len(clouds)
    after = sum(_skewness(cloud, (cloud.points / knee).asinh()) for cloud in clouds) / len(clouds)
    gain = torch.as_tensor(before) - torch.as_tensor(after).abs()
    return Logarithms((points >= 0).all(1, keepdim=True) & (gain > 0.5), knee)


def _skewness(cloud: Cloud, points: Tensor) -> Tensor:
    """Of the entries of `points` that are positive in `cloud`."""
    weights = cloud.masses()[..., None] * (cloud.points > 0)
    weights = weights / weights.sum(1, keepdim=True)
    z = points / points.abs().amax(1, keepdim=True)
    z = z - (weights * z).sum(1, keepdim=True)
    second, third = ((weights * z**power).sum(1, keepdim=True) for power in (2, 3))
    return (third / second**1.5).nan_to_num(0, 0, 0)

"""Entries far beyond their column's tail, such as a code of −9999 for a missing value.

Sort a column by distance from its median. The entries beyond a leap in that distance are outliers
if they are few, and if neither a heavy tail nor a rare mode explains the leap. Shapes are fixed and
nothing syncs a GPU, so all of this can be traced.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, running_shares
from flowlayers._base.samples import Cloud

_LEAP = 20.0  # times as far as the next entry. A Cauchy tail leaps so in one column of 20.
_TAIL = 10  # entries below a leap show how heavy the tail is. With fewer, a column has no scale.
_PROPORTION = 0.1  # of the weight. More is a part of the distribution, however far it lies.
_MEDIAN_ROWS = 8192  # are enough to place the median


class Fences(NamedTuple):
    """Where each column's ordinary entries lie. Each is (batch, 1, d), and has no gradient."""

    median: Tensor
    reach: Tensor  # the distance from the median of the farthest ordinary entry
    limit: Tensor  # the distance beyond which an entry is an outlier; infinite in a sparse column

    def outliers(self, points: Tensor) -> Tensor:
        """Which entries of `points`, (batch, k, d), are outliers. They may be new rows."""
        return (points - self.median).abs() > self.limit

    def filled(self, points: Tensor) -> Tensor:
        """With the median for each outlier, as for a missing value."""
        return torch.where(self.outliers(points), self.median, points)

    def clipped(self, points: Tensor) -> Tensor:
        """With each outlier at the edge of the ordinary entries, where it still counts as odd."""
        edge = self.median + (points - self.median).sign() * self.reach
        return torch.where(self.outliers(points), edge, points)


@torch.no_grad()
def fences(cloud: Cloud) -> Fences:
    """The fences of a sample's columns. Rows of weight 0 do not count."""
    n = cloud.points.shape[1]
    masses = cloud.masses().detach()[..., None].expand_as(cloud.points)
    median = _median(cloud, _MEDIAN_ROWS)
    distances = _distances(cloud, median)
    if n <= _TAIL:
        return Fences(median, distances.amax(1, keepdim=True), torch.full_like(median, torch.inf))

    # Cut k takes the k farthest entries for outliers.
    cuts = min(_most_outliers(n), n - _TAIL) + 1
    farthest, rows = distances.topk(cuts + _TAIL - 1, dim=1)
    reach = farthest[:, :cuts]
    leap = (reach / farthest[:, _TAIL - 1 :]).pow(3).nan_to_num(torch.inf, torch.inf)
    leap = leap.clamp_min(_LEAP)
    # A column with one value off its median, such as a flag, says little about its tail.
    least = distances.where(distances > 0, torch.inf).amin(1, keepdim=True)
    limit = (reach * leap.where(reach > least, leap * _LEAP)).nan_to_num(torch.inf, torch.inf)

    beyond = farthest[:, : cuts - 1]
    leaps = beyond > limit[:, 1:] * _close_values(beyond).square()
    if cloud.weights is not None:
        taken = masses.gather(1, rows[:, : cuts - 1])
        weight = running_shares(taken.mT).mT * taken.sum(1, keepdim=True)
        present = (masses > 0).sum(1, keepdim=True)
        leaps &= weight <= (4.5 / present).clamp(_PROPORTION, 0.25)
    numbers = torch.arange(1, cuts, device=leaps.device)[:, None]
    cut = (leaps * numbers).amax(1, keepdim=True)
    return Fences(median, reach.gather(1, cut), limit.gather(1, cut))


def without_outliers(cloud: Cloud, *, clip: bool = False) -> Cloud:
    """The sample with its outliers `filled`, or else `clipped`. The other entries are untouched.

    Clean rows on a CPU cost a few passes, and come back as the same object.
    """
    if not on_host(cloud.points):
        return cloud._replace(points=_replaced(cloud, clip))
    suspects = _suspect_columns(cloud)
    if len(suspects) == 0:
        return cloud
    part = cloud._replace(points=cloud.points.index_select(-1, suspects))
    replaced = _replaced(part, clip)
    if torch.equal(replaced, part.points):
        return cloud
    return cloud._replace(points=cloud.points.index_copy(-1, suspects, replaced))


def _replaced(cloud: Cloud, clip: bool) -> Tensor:
    found = fences(cloud)
    points = found.clipped(cloud.points) if clip else found.filled(cloud.points)
    if cloud.weights is None:
        return points
    # Padding holds a mean, which the outliers were part of.
    spoilt = (points != cloud.points).any(1, keepdim=True) & (cloud.weights[..., None] == 0)
    return torch.where(spoilt, found.median, points)


def _most_outliers(n: int) -> int:
    return min(max(4, int(_PROPORTION * n)), n // 4)


def _median(cloud: Cloud, rows: int) -> Tensor:
    """Of about so many rows, at even steps: (batch, 1, d)."""
    points = cloud.points.detach()
    if cloud.weights is None:
        points = points[:, :: max(points.shape[1] // rows, 1)]
        return points.sort(1).values[:, points.shape[1] // 2, None]
    present = cloud.weights[..., None] > 0
    middle = (present.sum(1, keepdim=True) // 2).expand(-1, -1, points.shape[-1])
    return points.where(present, torch.inf).sort(1).values.gather(1, middle)


def _distances(cloud: Cloud, centre: Tensor) -> Tensor:
    distances = (cloud.points.detach() - centre).abs()
    if cloud.weights is None:
        return distances
    return distances.where(cloud.weights[..., None] > 0, 0)


def _suspect_columns(cloud: Cloud) -> Tensor:
    """The columns with few entries near their farthest, and enough below them to show a tail."""
    distances = _distances(cloud, _median(cloud, _TAIL))
    far = distances > distances.amax(1, keepdim=True) * (2 / _LEAP)
    counts = far.sum(1, dtype=torch.int32)
    suspect = (counts > 0) & (counts <= _most_outliers(far.shape[1]))
    if suspect.any():
        suspect &= distances.count_nonzero(1) > _TAIL
    return suspect.any(0).nonzero()[:, 0]


def _close_values(distances: Tensor) -> Tensor:
    """For each of the falling `distances`, how many different ones lie from it to twice it.

    A code repeats one value. Many different values in one place are a rare mode.
    """
    rising = distances.flip(1).mT.contiguous()  # (batch, d, cuts)
    ranks = (rising != rising.roll(1, -1)).cumsum(-1)
    last = (torch.searchsorted(rising, 2 * rising, right=True) - 1).clamp_min(0)
    return (ranks.gather(-1, last) - ranks + 1).mT.flip(1)

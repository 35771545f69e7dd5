"""Distances between rows: nearest neighbours, and the median and mean over pairs."""

import torch
from torch import Tensor

from flowlayers._base.devices import exact
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset, take
from flowlayers._ops.tiles import ABSENT, logit_tiles, map_tiles


def distance_factors(queries: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is the squared distances. Centred, to keep their precision."""
    centre = keys.detach().mean(1, keepdim=True)
    x, y = queries - centre, keys - centre
    xx, yy = x.square().sum(-1, keepdim=True), y.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * x, xx, torch.ones_like(xx)], -1)
    return left, torch.cat([y, torch.ones_like(yy), yy], -1)


def nearest(
    queries: Tensor, keys: Tensor, k: int, skip: Tensor | None = None, absent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Distances to the k nearest keys in rising order, and their rows: both (batch, n, k).

    Each query leaves out its key `skip`, (batch, n), and all leave out the keys marked `absent`,
    (batch, m). Where too few keys remain, the distances are huge.
    """
    left, right = distance_factors(queries.detach(), keys.detach())
    if absent is not None:
        right[..., -1].masked_fill_(absent, -ABSENT)
    distances = queries.new_empty(*queries.shape[:2], k)
    indices = torch.empty_like(distances, dtype=torch.long)
    with exact(queries.device):
        for rows, tile in logit_tiles(-left, right, skip):
            distances[:, rows], indices[:, rows] = tile.topk(k, dim=-1)
    return distances.neg_().clamp_min_(0).sqrt_(), indices


def neighbour_distance(cloud: Cloud, k: int) -> Tensor:
    """The median distance from a row to its k-th nearest other row, (batch,)."""
    probes, rows = subset(cloud, 256)
    k = min(k, cloud.points.shape[1])
    distances = nearest(probes.points, cloud.points, k, rows, cloud.masses() == 0)[0]
    return weighted_median(distances[..., -1], probes.masses().detach())[0][:, 0]


def mean_distance(first: Cloud, second: Cloud) -> Tensor:
    """E|x − y| over all pairs, (batch,). Equal rows add nothing to its gradient."""

    def sums(squares: Tensor, weights: Tensor, rounding: Tensor) -> Tensor:
        apart = squares > rounding
        return (torch.where(apart, squares, 1).sqrt() * apart) @ weights

    left, right = distance_factors(first.points, second.points)
    weights = second.masses()[..., None]
    means = map_tiles(sums, left, right, None, weights, _rounding(left), softmax=False)
    return first.average(means)[:, 0, 0]


def median_square_distance(first: Cloud, second: Cloud | None = None) -> Tensor:
    """The weighted median squared distance between unequal rows, (batch,); 0 if there are none.

    The pairs are those within `first`, or those across the two. All of them are held, so pass
    subsets. The gradient is that of the median pair.
    """
    other = first if second is None else second
    left, right = distance_factors(first.points.detach(), other.points.detach())
    squares = left @ right.mT
    squares = torch.where(squares > _rounding(left), squares, torch.nan).flatten(1)
    if first.weights is None and other.weights is None:
        middle, index = squares.nanmedian(-1, keepdim=True)
    else:
        mass = (first.masses()[..., None] * other.masses()[:, None]).detach().flatten(1)
        middle, index = weighted_median(squares, mass)
    m = other.points.shape[1]
    gap = take(first.points, index // m) - take(other.points, index % m)
    return torch.where(middle[:, 0].isnan(), 0, gap.square().sum((1, 2)))


def weighted_median(values: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """The lower median of each row of `values` that is not NaN, and its index: both (batch, 1)."""
    values, order = values.sort(-1)
    mass = torch.where(values.isnan(), 0, mass.gather(-1, order)).cumsum(-1)
    half = mass[:, -1:] * (0.5 - 2 * torch.finfo(mass.dtype).eps)
    rank = torch.searchsorted(mass, half)
    return torch.where(half > 0, values.gather(-1, rank), torch.nan), order.gather(-1, rank)


def _rounding(left: Tensor) -> Tensor:
    """A squared distance from `distance_factors` below this is that of two equal rows."""
    return 16 * torch.finfo(left.dtype).eps * left[..., -2:-1].detach()

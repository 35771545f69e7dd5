"""Operations on distances between rows: nearest neighbours, and the median and mean over pairs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, running_shares
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, subset, take
from flowlayers._ops.pairs import ABSENT
from flowlayers._ops.registry import operation
from flowlayers._ops.tiles import logit_tiles


class Neighbours(NamedTuple):
    """Both (batch, n, k), nearest first."""

    distances: Tensor
    rows: Tensor


class MedianPair(NamedTuple):
    """Both (batch, 1)."""

    square: Tensor  # NaN if no two rows differ
    place: Tensor  # among the pairs, row by row


class Distances(NamedTuple):
    """Each query's mean distance to the keys."""

    means: Tensor  # (batch, n, 1)


def distance_factors(queries: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is the squared distances. Centred, to keep their precision."""
    centre = keys.detach().mean(1, keepdim=True)
    x = queries - centre
    y = keys - centre
    xx = x.square().sum(-1, keepdim=True)
    yy = y.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * x, xx, torch.ones_like(xx)], -1)
    return left, torch.cat([y, torch.ones_like(yy), yy], -1)


def square_distances(queries: Tensor, keys: Tensor) -> Tensor:
    """(batch, n, m). All pairs are held, so pass subsets."""
    left, right = distance_factors(queries, keys)
    return (left @ right.mT).clamp_min(0)


def nearest(
    queries: Tensor, keys: Tensor, k: int, skip: Tensor | None = None, absent: Tensor | None = None
) -> Neighbours:
    """Distances to the k nearest keys in rising order, and their rows; without gradients.

    Each query leaves out its key `skip`, (batch, n), and all leave out the keys marked `absent`,
    (batch, m). Where too few keys remain, the distances are huge.
    """
    return nearest_rows(queries, keys, k, skip, absent)


def nearest_others(points: Tensor, k: int, absent: Tensor | None = None) -> Neighbours:
    """Those of each row among the other rows; all of them, if there are no more than k."""
    return nearest(points, points, min(k, points.shape[1] - 1), row_numbers(points), absent)


def _blank_neighbours(queries: Tensor, _: Tensor, k: int, *rest: Any) -> Neighbours:
    distances = queries.new_empty(*queries.shape[:2], k)
    return Neighbours(distances, torch.empty_like(distances, dtype=torch.long))


@operation(_blank_neighbours)
def nearest_rows(
    queries: Tensor, keys: Tensor, k: int, skip: Tensor | None, absent: Tensor | None
) -> Neighbours:
    """The operation behind `nearest`."""
    left, right = distance_factors(queries, keys)
    if absent is not None:
        right[..., -1].masked_fill_(absent, -ABSENT)
    distances, indices = _blank_neighbours(queries, keys, k)
    for rows, tile in logit_tiles(-left, right, skip):
        distances[:, rows], indices[:, rows] = tile.topk(k, dim=-1)
    return Neighbours(distances.neg_().clamp_min_(0).sqrt_(), indices)


def neighbour_distance(cloud: Cloud, k: int) -> Tensor:
    """The median distance from a row to its k-th nearest other row, (batch,)."""
    probes, rows = subset(cloud, 256)
    k = min(k, cloud.points.shape[1])
    distances = nearest(probes.points, cloud.points, k, rows, cloud.masses() == 0)[0]
    return weighted_median(distances[..., -1], probes.masses().detach())[0][:, 0]


def _distances_backward(
    _: Distances,
    grad: Distances,
    wanted: set[str],
    queries: Tensor,
    keys: Tensor,
    weights: Tensor,
    *groups: Tensor,
) -> dict[str, Tensor]:
    centre = keys.mean(1, keepdim=True)
    x = queries - centre
    y = keys - centre
    d_x, d_y, d_weights = (torch.zeros_like(t) for t in (x, y, weights))
    for rows, distances in _distance_tiles(queries, keys, *groups):
        d_weights += (grad.means[:, rows].mT @ distances)[:, 0]
        pulls = torch.where(distances > 0, grad.means[:, rows] * weights[:, None] / distances, 0)
        d_x[:, rows] = pulls.sum(-1, keepdim=True) * x[:, rows] - pulls @ y
        d_y += pulls.sum(1)[..., None] * y - pulls.mT @ x[:, rows]
    return {"queries": d_x, "keys": d_y, "weights": d_weights}


@operation(
    lambda queries, *_: [queries.new_empty(*queries.shape[:2], 1)],
    _distances_backward,
    ("queries", "keys", "weights"),
)
def mean_distances(
    queries: Tensor, keys: Tensor, weights: Tensor, query_groups: Tensor, key_groups: Tensor
) -> Distances:
    """Σ weight · |x − y| at each query, over the keys of other groups. Ties pass no gradient."""
    means = queries.new_empty(*queries.shape[:2], 1)
    for rows, distances in _distance_tiles(queries, keys, query_groups, key_groups):
        means[:, rows] = distances @ weights[..., None]
    return Distances(means)


def median_square_distance(first: Cloud, second: Cloud | None = None) -> Tensor:
    """The weighted median squared distance between unequal rows, (batch,); 0 if there are none.

    The pairs are those within `first`, or those across the two. All of them are held, so pass
    subsets. The gradient is that of the median pair.
    """
    other = first if second is None else second
    equal = first.weights is None and other.weights is None
    weights = (None, None) if equal else (first.masses(), other.masses())
    middle, index = median_pair(first.points, other.points, *weights)
    m = other.points.shape[1]
    difference = take(first.points, index // m) - take(other.points, index % m)
    return torch.where(middle[:, 0].isnan(), 0, difference.square().sum((1, 2)))


@operation(lambda x, *_: [x.new_empty(len(x), 1), x.new_empty(len(x), 1, dtype=torch.long)])
def median_pair(
    first: Tensor, second: Tensor, first_weights: Tensor | None, second_weights: Tensor | None
) -> MedianPair:
    """The pair of unequal rows whose distance is the weighted median."""
    left, right = distance_factors(first, second)
    squares = left @ right.mT
    squares = torch.where(squares > _rounding(left), squares, torch.nan).flatten(1)
    if first_weights is not None and second_weights is not None:
        mass = (first_weights[..., None] * second_weights[:, None]).flatten(1)
        return MedianPair(*weighted_median(squares, mass))
    if on_host(squares):  # On CUDA this has no deterministic version.
        return MedianPair(*squares.nanmedian(-1, keepdim=True))
    squares, order = squares.sort(dim=-1, stable=True)
    rank = ((~squares.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return MedianPair(squares.gather(-1, rank), order.gather(-1, rank))


def weighted_median(values: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """The lower median of each row of `values` that is not NaN, and its index: both (batch, 1)."""
    values, order = values.sort(dim=-1, stable=True)
    mass = running_shares(torch.where(values.isnan(), 0, mass.gather(-1, order)))
    half = mass[:, -1:] * (0.5 - 2 * torch.finfo(mass.dtype).eps)
    rank = torch.searchsorted(mass, half).clamp_max(mass.shape[-1] - 1)
    return torch.where(half > 0, values.gather(-1, rank), torch.nan), order.gather(-1, rank)


def _distance_tiles(
    queries: Tensor, keys: Tensor, query_groups: Tensor, key_groups: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    left, right = distance_factors(queries, keys)
    rounding = _rounding(left)
    for rows, squares in logit_tiles(left, right):
        same = query_groups[:, rows, None] == key_groups[:, None]
        yield rows, squares.masked_fill_(same | (squares <= rounding[:, rows]), 0).sqrt_()


def _rounding(left: Tensor) -> Tensor:
    """A squared distance from `distance_factors` below this is that of two equal rows."""
    return 16 * torch.finfo(left.dtype).eps * left[..., -2:-1]

"""Rows that equal one another exactly, found with fixed shapes and no host sync."""

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, take

_PRIME = 2**31 - 1  # A product of two numbers below it fits in an int64.
_CHUNK = 2**14  # rows that are hashed at a time, to bound the memory


def first_copies(cloud: Cloud) -> Tensor:
    """For each row, the first row that equals it, (batch, n). Padding equals only itself.

    Rows with different integer labels differ.
    """
    points = cloud.points.detach()
    keys = _hashes(points)
    if cloud.labels is not None and not cloud.labels.is_floating_point():
        keys = keys + cloud.labels
    if cloud.weights is not None:
        keys = keys.where(cloud.weights > 0, -_PRIME - row_numbers(points))
    keys, order = keys.sort(dim=1, stable=True)
    ordered = take(points, order)
    repeated = (keys[:, 1:] == keys[:, :-1]) & (ordered[:, 1:] == ordered[:, :-1]).all(-1)
    return _first_of_runs(repeated, order)


def first_with_id(ids: Tensor) -> Tensor:
    """For each of the integer `ids`, (batch, n), the first place that has the same one."""
    ordered, order = ids.sort(dim=1, stable=True)
    return _first_of_runs(ordered[:, 1:] == ordered[:, :-1], order)


def repeats(cloud: Cloud) -> Tensor:
    """Which rows, (batch, n), equal an earlier row. Padding neither repeats nor is repeated."""
    return first_copies(Cloud(cloud.points, cloud.weights)) != row_numbers(cloud.points)


def merged(cloud: Cloud, first: Tensor | None = None) -> Cloud:
    """Each row gives its weight to the row `first`, (batch, n); by default to its first copy."""
    if first is None:
        first = first_copies(cloud)
    masses = cloud.masses()
    return cloud._replace(weights=torch.zeros_like(masses).scatter_add(1, first, masses))


def _first_of_runs(repeated: Tensor, order: Tensor) -> Tensor:
    """`repeated`, (batch, n − 1), says whether each row of a sorted list is like the one before."""
    repeated = torch.nn.functional.pad(repeated, (1, 0))
    starts = row_numbers(order).masked_fill(repeated, 0).cummax(1).values
    return order.scatter(1, order, order.gather(1, starts))


def _hashes(points: Tensor) -> Tensor:
    """An integer for each row, (batch, n), from its bits.

    A sum of floats would not do: on CUDA its order, and so its rounding, depends on the row's place
    in memory. A sum of integers is the same in any order.
    """
    if readable(points) and points.shape[1] > _CHUNK:
        return torch.cat([_hashes(part) for part in points.split(_CHUNK, 1)], 1)
    points = points.to(torch.promote_types(points.dtype, torch.float32))
    bits = points.where(points != 0, 0).contiguous().view(torch.int32).long()  # −0 becomes 0.
    places = torch.arange(1, bits.shape[-1] + 1, device=bits.device)
    factors = (places * (_PRIME // 3) % _PRIME + places).square() % _PRIME
    factors = (factors * factors + places) % _PRIME
    products = bits * factors
    # The shifted copy brings down the high bits, in which alone small whole numbers differ.
    return ((products ^ (products >> 24)) & (2**44 - 1)).sum(-1)

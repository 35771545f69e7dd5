"""The three mean distances of the energy distance, over all pairs or over blocks of rows."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, row_numbers, scrambled
from flowlayers._ops.neighbours import mean_distances
from flowlayers._stats.equal_rows import first_with_id

EXACT_PAIRS = 2**27  # Up to so many, all pairs count. That is about 11,000 rows a side.
_PARTNERS = 128  # In larger samples each row still meets at least about so many.


def mean_distance(first: Cloud, second: Cloud, pairs: int = EXACT_PAIRS) -> tuple[Tensor, Tensor]:
    """E|x − y| over pairs of different `groups`, and those pairs' part of the weight: (batch,).

    With more than so many `pairs`, both samples are cut into blocks at random, and only rows of
    corresponding blocks meet. That is unbiased, and takes linear time. With no pair the mean is 0.
    """
    batch, n, _ = first.points.shape
    m = second.points.shape[1]
    count = min(math.ceil(n * m / max(pairs, _PARTNERS * (n + m))), n, m)
    ours, theirs = (_in_blocks(cloud, count) for cloud in (first, second))
    assert ours.groups is not None and theirs.groups is not None
    means = mean_distances(ours.points, theirs.points, theirs.masses(), ours.groups, theirs.groups)
    total = (ours.masses() * means.means[..., 0]).view(batch, -1).sum(1)
    whole = (ours.masses().sum(1) * theirs.masses().sum(1)).view(batch, -1).sum(1)
    counted = whole - _weight_within_groups(ours, theirs).view(batch, -1).sum(1)
    exists = counted > 16 * torch.finfo(whole.dtype).eps * whole
    return total * exists / counted.where(exists, 1), exists * counted / whole


def _in_blocks(cloud: Cloud, count: int) -> Cloud:
    """So many blocks of each entry, as entries of their own."""
    cloud = cloud._replace(weights=cloud.masses())
    if count == 1:
        return cloud
    cloud = picked(cloud, scrambled(row_numbers(cloud.points)))
    missing = -cloud.points.shape[1] % count
    weights = pad(cloud.masses(), (0, missing))
    cloud = cloud.map(lambda part: torch.cat([part, part[:, :missing]], 1))._replace(
        weights=weights
    )
    return cloud.map(lambda part: part.unflatten(1, (count, -1)).flatten(0, 1))


def _weight_within_groups(first: Cloud, second: Cloud) -> Tensor:
    """Σ over the groups of its weight in `first` times its weight in `second`, (batch,)."""
    assert first.groups is not None and second.groups is not None
    n = first.points.shape[1]
    places = first_with_id(torch.cat([first.groups, second.groups], 1))
    blank = first.points.new_zeros(places.shape)
    ours = blank.scatter_add(1, places[:, :n], first.masses())
    return (ours * blank.scatter_add(1, places[:, n:], second.masses())).sum(1)

"""Fewer rows for the wide bandwidths of a large flow, where a subset gives the same field."""

import math

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud
from flowlayers._flows.plan import typical_size
from flowlayers._kernels.local import in_bandwidths
from flowlayers._kernels.pruned import WIDEST, boxes
from flowlayers._kernels.subsets import subset

_LARGE = 8192  # Smaller samples are used whole.
_FEWEST = 2048
_ENOUGH = 256  # effective rows under a typical kernel


def thinned(group: Group, bandwidth: Tensor, draw: int) -> Group:
    """The group with as few rows a side as leave each fit enough evidence."""
    batch, _, d = group.queries.shape
    largest = max(group.particles.points.shape[1], group.target.points.shape[1])
    if largest <= _LARGE or batch > 1 or d > WIDEST or not readable(bandwidth):
        return group
    return group._replace(
        particles=_thinned(group.particles, bandwidth, draw),
        target=_thinned(group.target, bandwidth, draw),
    )


def _thinned(cloud: Cloud, bandwidth: Tensor, draw: int) -> Cloud:
    n = cloud.points.shape[1]
    with torch.no_grad():
        probes, _ = subset(cloud, 64)
        group = in_bandwidths(Group(cloud, cloud, probes.points, bandwidth), bandwidth)
        size = max(math.ceil(n * _ENOUGH / float(typical_size(group, probes.masses()))), _FEWEST)
        if size > n / 2:
            return cloud
        # Even steps through the leaves of a k-d tree cover space far more evenly than chance.
        order = boxes(cloud.points[0], 8).flatten()
        rank = order.argsort()[None, :n]
    return subset(cloud, size, draw=draw, rank=rank)[0]

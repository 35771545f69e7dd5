"""The bandwidths between which a flow to a sample anneals."""

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.neighbours import neighbour_distance, weighted_median
from flowlayers._stats.equal_rows import repeats

_PROBES = 128
_BISECTIONS = 10


@torch.no_grad()
def radius_of(cloud: Cloud) -> Tensor:
    """One at which every row sees every other, (batch,)."""
    distances = (cloud.points - cloud.mean()).norm(dim=-1)
    radius = distances.where(cloud.masses() > 0, 0).amax(-1)
    return torch.where(radius > 0, radius, 1)


@torch.no_grad()
def narrowest_of(target: Cloud, start: Tensor, size: float) -> Tensor:
    """Where a typical distinct row has this effective `size` among the others; below `start`."""
    weights = target.masses() * ~repeats(target)
    distinct = Cloud(target.points - target.mean(), weights / weights.sum(-1, keepdim=True))
    goal = (1 / distinct.masses().square().sum(-1) / 4).clamp_max(size)
    probes, rows = subset(distinct, _PROBES)
    # On a grid the size never falls below the number of nearest neighbours: stop well inside.
    low = (neighbour_distance(distinct, 1) / 20).clamp(start * 1e-7, start).log()
    high = start.log()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        unit = middle.exp()[:, None, None]
        scaled = distinct._replace(points=distinct.points / unit)
        sizes = LocalMoments(probes.points / unit, scaled, skip=rows).effective_size
        wide = weighted_median(sizes, probes.masses())[0][:, 0] >= goal
        low = torch.where(wide, low, middle)
        high = torch.where(wide, middle, high)
    return torch.where(goal > 0.3, high.exp(), start / 10)  # One distinct row has no others.

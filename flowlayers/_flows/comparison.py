"""Whether two samples can be told apart, and whether one is made of copies of the other's rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.copies import merged
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, subset
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.neighbours import nearest, neighbour_distance, weighted_median
from flowlayers._ops.pairs import Queries, rows_of

_PROBES = 512  # rows of each side at which the samples are compared
_MOST_ROWS = 8192  # of each side that a probe is compared with
_BANDWIDTHS = 5
_NARROWEST = 0.35  # in spacings: a kernel that sees little but the nearest row
_DISCRETE = 0.7  # In spacings. Rows that repeat, with no more room than this between, are a grid.


class Survey(NamedTuple):
    """A target's rows, as evidence of its distribution."""

    rows: Cloud  # Repeats count once, as they come from epochs or resampling; unless discrete.
    spacing: Tensor  # (batch,), the median distance from a distinct row to the nearest other
    discrete: Tensor  # (batch,), whether new rows would repeat these, so that copies are right


@torch.no_grad()
def survey(target: Cloud, particles: Cloud) -> Survey:
    """Look at `target`, beside particles that have its mean and covariance."""
    distinct = merged(target)
    counts = [(cloud.masses() > 0).sum(-1) for cloud in (distinct, target)]
    spacing = torch.where(counts[0] > 1, neighbour_distance(distinct, 1), 0)
    crowded = distance_to(distinct, particles) < _DISCRETE * spacing
    discrete = (2 * counts[0] < counts[1]) & crowded
    weights = torch.where(discrete[:, None], target.masses(), distinct.masses())
    return Survey(Cloud(target.points.detach(), weights), spacing, discrete)


@torch.no_grad()
def distance_to(target: Cloud, particles: Cloud) -> Tensor:
    """The median distance from a particle to the nearest target row, (batch,)."""
    probes = subset(particles, _PROBES)[0]
    absent = None if target.weights is None else target.weights == 0
    distances = nearest(probes.points, target.points, 1, None, absent)[0][..., 0]
    return weighted_median(distances, probes.masses())[0][:, 0]


def size_of(particles: Cloud, target: Cloud) -> Tensor:
    """The harmonic mean of the two samples' effective numbers of rows, (batch,)."""
    ours, theirs = (cloud.masses().detach().square().sum(-1) for cloud in (particles, target))
    return 2 / (ours + theirs)


@torch.no_grad()
def discrepancy(particles: Cloud, target: Survey) -> Tensor:
    """How far apart the samples are, in standard errors, at the bandwidth that shows most.

    The statistic is the mean agreement of a row's side with the sides of the rows around it, itself
    left out. It is near 0 for two samples of one distribution. Each row's kernel is normalised, so
    a rare mode counts by its share, and not by the square of it as in a kernel discrepancy.
    """
    sides = [subset(cloud, _MOST_ROWS)[0] for cloud in (particles, target.rows)]
    both, n = pool(*sides), sides[0].points.shape[1]
    signs = torch.ones_like(both.points[..., :1])
    signs[:, n:] = -1
    (ours, first), (theirs, second) = (subset(cloud, _PROBES) for cloud in sides)
    probes, skip = pool(ours, theirs), torch.cat([first, second + n], 1)
    weights = probes.masses() * signs[..., 0].gather(1, skip)
    # A heavy row may be drawn as several probes, whose errors are then one error.
    counts = torch.zeros_like(signs[..., 0]).scatter_add(1, skip, weights).gather(1, skip)

    centre, widest = both.mean(), (both.variance().sum((1, 2)) / 2).sqrt().clamp_min(1e-12)
    narrowest = (_NARROWEST * target.spacing).clamp(1e-4 * widest, widest)
    scores = []
    for index in range(_BANDWIDTHS):
        unit = (widest * (narrowest / widest) ** (index / (_BANDWIDTHS - 1)))[:, None, None]
        rows = rows_of(Cloud((both.points - centre) / unit, both.weights))
        around = LocalMoments(Queries((probes.points - centre) / unit, skip), rows, signs)
        error = (2 * (weights * counts / around.effective_size).sum(-1)).sqrt()
        scores.append((weights * around.mean[..., 0]).sum(-1) / error)
    return torch.stack(scores).amax(0)

"""How a target's rows are spaced, and how near particles have come to them."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, subset, take
from flowlayers._ops.neighbours import nearest, weighted_median
from flowlayers._stats.duplicates import NEAR, find_groups
from flowlayers._stats.equal_rows import merged
from flowlayers._stats.point_masses import point_masses

_PROBES = 512  # rows at which distances are measured
_DISCRETE = 0.7  # In spacings. Rows that repeat, with no more room than this between, are a grid.


class Survey(NamedTuple):
    """A target's rows, as evidence of its distribution."""

    rows: Cloud  # Duplicates count once, as they come from epochs or resampling; point masses stay.
    spacing: Tensor  # (batch,), the median distance from a row to the nearest of another group
    discrete: Tensor  # (batch,), whether new rows would repeat these, so that copies are right


class Neighbour(NamedTuple):
    """A query's nearest row. Each is (batch, k)."""

    row: Tensor
    distance: Tensor
    next_distance: Tensor  # to the nearest row outside that one's group


@torch.no_grad()
def survey(target: Cloud, particles: Cloud) -> Survey:
    """Look at a standardised `target`, beside particles that have its mean and covariance."""
    distinct, is_mass = distinct_rows(target)
    groups = find_groups(target)
    probes, _ = subset(distinct.reweighed(1 - (1 - 1e-6) * is_mass), _PROBES // 2)
    distances = neighbour_of(probes.points, distinct, groups, NEAR.neighbours).next_distance
    spacing = weighted_median(distances, probes.masses())[0][:, 0]
    spacing = spacing.where((distinct.masses() > 0).sum(-1) > 1, 0)

    counts = [((cloud.masses() > 0) & ~is_mass).sum(-1) for cloud in (distinct, target)]
    crowded = nearest_to(distinct, particles) < _DISCRETE * spacing
    discrete = (2 * counts[0] < counts[1]) & crowded

    ordinary = without_duplicates(distinct.reweighed(~is_mass), groups, spacing).masses()
    ordinary = ordinary.nan_to_num() * (target.masses() * ~is_mass).sum(-1, keepdim=True)
    weights = torch.where(discrete[:, None] | is_mass, target.masses(), ordinary)
    return Survey(Cloud(target.points.detach(), weights), spacing, discrete)


def distinct_rows(target: Cloud) -> tuple[Cloud, Tensor]:
    """The sample with each row's weight at its first copy, and which rows lie on point masses."""
    masses = point_masses(target)
    return target._replace(weights=masses.weights), masses.found


def without_duplicates(cloud: Cloud, groups: Tensor, spacing: Tensor) -> Cloud:
    """A row gives its weight to the first of its group, if it is within the `spacing` of it.

    A wider group, such as one patient's cells, has a shape that a flow must match.
    """
    distances = (cloud.points - take(cloud.points, groups)).detach().norm(dim=-1)
    return merged(cloud, groups.where(distances <= spacing[:, None], row_numbers(groups)))


@torch.no_grad()
def neighbour_of(queries: Tensor, cloud: Cloud, groups: Tensor, searched: int) -> Neighbour:
    """Among the `searched` nearest rows. If all are of one group, the last stands for the next."""
    present = cloud.masses() > 0
    k = min(searched, cloud.points.shape[1])
    distances, rows = nearest(queries, cloud.points, k, None, ~present)
    ids = groups.gather(1, rows.flatten(1)).view_as(rows)
    exists = row_numbers(rows[:, 0])[:, None] < present.sum(1)[:, None, None]
    last = distances.where(exists, 0).amax(-1, keepdim=True)
    others = distances.where(exists & (ids != ids[..., :1]), last)
    return Neighbour(rows[..., 0], distances[..., 0], others.amin(-1))


@torch.no_grad()
def nearest_to(target: Cloud, particles: Cloud, is_mass: Tensor | None = None) -> Tensor:
    """The median distance from a particle to the nearest target row, (batch,).

    Particles whose nearest row `is_mass` do not count. If none does, it is infinite.
    """
    probes = subset(particles, _PROBES)[0]
    absent = None if target.weights is None else target.weights == 0
    distances, rows = (t[..., 0] for t in nearest(probes.points, target.points, 1, None, absent))
    masses = probes.masses()
    if is_mass is not None:
        masses = masses * ~is_mass.gather(1, rows)
    return weighted_median(distances, masses)[0][:, 0].nan_to_num(torch.inf)

"""What one distance hides: whether neighbours tell two samples apart, their spread, and copies."""

import torch
from torch import Tensor

from flowlayers._base.checks import require_all
from flowlayers._base.classes import ClassBatch
from flowlayers._base.devices import noise_like, running_shares, widened
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import at_most, row_numbers
from flowlayers._estimators.values import precise
from flowlayers._ops.neighbours import nearest
from flowlayers._stats.duplicates import find_groups, find_groups_of_both
from flowlayers._stats.equal_rows import merged

_MOST_ROWS = 10_000  # of each side, for a standard error of 0.005
_NEIGHBOURS = 128  # Enough to meet both sides when one has a hundred times the other's rows.
_NEAR_COPY = 1 / 3  # of the distance to the second nearest row; a fresh row passes once in 3^d


def neighbour_accuracies(batches: list[ClassBatch]) -> Tensor:
    """How often a row's nearest neighbour is on its own side: (batch, 2), the particles' first."""
    votes = [b.collect(b.mass[:, None, None] * _votes(*b.problem[:2])) for b in batches]
    right, cast = torch.stack(votes).sum(0).unbind(-1)
    require_all(
        cast > 0, "The 1-NN test needs two rows on each side, in some class. Pass more rows."
    )
    return right / cast


def spread_ratio(batches: list[ClassBatch]) -> Tensor:
    """The particles' root mean variance within classes over the target's, (batch,)."""
    totals: Tensor | int = 0
    for batch in batches:
        sides = [precise(side) for side in batch.problem[:2]]
        freedom = torch.stack([1 - side.masses().square().sum(-1) for side in sides], -1)
        variances = torch.stack([side.variance().sum((1, 2)) for side in sides], -1)
        mass = batch.mass[:, None] * (freedom > 0).all(-1, keepdim=True)
        totals = totals + batch.collect(mass * variances / freedom.clamp_min(1e-30))
    ours, theirs = torch.as_tensor(totals).unbind(-1)
    return torch.where(ours == theirs, 1, ours / theirs).sqrt()


def near_copies(rows: Cloud, originals: Cloud | None = None) -> Tensor:
    """The proportion of `rows` that nearly copy one of `originals`, or else one another: (batch,).

    A row that has duplicates among the originals counts as one.
    """
    alone = originals is None
    originals = Cloud(*(originals or rows)[:2], groups=(originals or rows).groups)
    originals = merged(originals, find_groups(originals))
    rows, places = at_most(originals if alone else rows, _MOST_ROWS)
    skip = places if alone else None
    absent = originals.masses() == 0
    points, keys = widened(rows.points), widened(originals.points)
    distances = nearest(points, keys, min(2, keys.shape[1]), skip, absent)[0]
    enough = (~absent).sum(-1, keepdim=True) >= (2 if skip is None else 3)
    limit = torch.where(enough, _NEAR_COPY * distances[..., -1], 0)
    return (rows.masses() * (distances[..., 0] <= limit)).sum(-1)


def _votes(particles: Cloud, target: Cloud) -> Tensor:
    """For each side, the weight of the right votes and of all votes: (entries, 2, 2).

    A row's neighbours are drawn by weight, equally many from each side, without the row itself.
    The votes are the expectation over that draw, so that chance gives a half at any sizes.
    """
    ours, theirs = _counted_once(
        *(precise(at_most(side, _MOST_ROWS)[0]) for side in (particles, target))
    )
    points = _untied(torch.cat([ours.points, theirs.points], 1))
    sizes = [ours.points.shape[1], theirs.points.shape[1]]
    pooled = Cloud(points, torch.cat([ours.masses(), theirs.masses()], 1))
    weights, rows = pooled.masses(), row_numbers(points)
    found = nearest(points, points, min(_NEIGHBOURS, sum(sizes) - 1), rows, weights == 0)[1]

    is_particle = rows < sizes[0]
    own = (found < sizes[0]) == is_particle[..., None]
    mass = weights.gather(1, found.flatten(1)).view_as(found) * (found != rows[..., None])
    rest = (1 - weights).clamp_min(1e-30)
    our_peak, their_peak = (side.masses().amax(-1, keepdim=True) for side in (ours, theirs))
    heaviest = torch.maximum(
        torch.where(is_particle, our_peak, their_peak) / rest,
        torch.where(is_particle, their_peak, our_peak),
    )
    mass = torch.where(own, mass / rest[..., None], mass)
    by_side = torch.stack([mass * own, mass * ~own])
    running = running_shares(by_side) * by_side.sum(-1, keepdim=True)
    passed = torch.where(own, running[0], running[1]) - mass
    drawn = (mass / heaviest[..., None] / (1 - passed).clamp_min(1e-30)).clamp_max(1)
    none_nearer = torch.cat([torch.ones_like(drawn[..., :1]), 1 - drawn[..., :-1]], -1).cumprod(-1)
    first = drawn * none_nearer * (weights * (weights < 1))[..., None]
    votes = torch.stack([(first * own).sum(-1), first.sum(-1)], -1)
    return torch.stack([side.sum(1) for side in votes.split(sizes, 1)], 1)


def _counted_once(particles: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
    """With one row for each group. Particles that repeat, unlike the target, have collapsed."""
    ours, theirs = find_groups_of_both(particles, target)
    distinct = merged(target, theirs)
    if particles.groups is None:
        repeats = 4 * (distinct.masses() > 0).sum(1) < 3 * (target.masses() > 0).sum(1)
        ours = ours.where(repeats[:, None], row_numbers(ours))
    return merged(particles, ours), distinct


def _untied(points: Tensor) -> Tensor:
    """Points moved by a little more than rounding, so that ties go to neither side."""
    points = points - points.mean(1, keepdim=True)
    radius = points.norm(dim=-1, keepdim=True)
    scale = radius + radius.mean(1, keepdim=True)
    scale = torch.where(scale > 0, scale, 1) / points.shape[-1] ** 0.5
    return points + torch.finfo(points.dtype).eps ** (1 / 3) * scale * noise_like(points[0], 2)

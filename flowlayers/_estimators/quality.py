"""What one distance hides: whether neighbours tell two samples apart, their spread, and copies."""

import torch
from torch import Tensor

from flowlayers._base.copies import first_copies, merged
from flowlayers._base.deferred import raising, unless
from flowlayers._base.devices import noise_like, running_shares, widened
from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, row_numbers
from flowlayers._estimators.values import precise
from flowlayers._ops.neighbours import nearest

_NEIGHBOURS = 128  # Enough to meet both sides when one has a hundred times the other's rows.
_NEAR_COPY = 1 / 3  # of the distance to the second nearest row; a fresh row passes once in 3^d


def neighbour_accuracies(groups: list[Group]) -> Tensor:
    """How often a row's nearest neighbour is on its own side: (batch, 2), the particles' first."""
    votes = sum(group.collect(group.mass[:, None, None] * _votes(group)) for group in groups)
    right, cast = torch.as_tensor(votes).unbind(-1)
    message = "The 1-NN test needs two rows on each side, in at least one class. Pass more rows."
    unless(cast > 0, raising(ValueError, message))
    return right / cast


def spread_ratio(groups: list[Group]) -> Tensor:
    """The particles' root mean square deviation within classes over the target's, (batch,)."""
    totals: Tensor | int = 0
    for group in groups:
        sides = [precise(group.particles), precise(group.target)]
        freedom = torch.stack([1 - side.masses().square().sum(-1) for side in sides], -1)
        variances = torch.stack([side.variance().sum((1, 2)) for side in sides], -1)
        mass = group.mass[:, None] * (freedom > 0).all(-1, keepdim=True)
        totals = totals + group.collect(mass * variances / freedom.clamp_min(1e-30))
    ours, theirs = torch.as_tensor(totals).unbind(-1)
    return torch.where(ours == theirs, 1, ours / theirs).sqrt()


def near_copies(rows: Cloud, originals: Cloud | None = None) -> Tensor:
    """The share of `rows` that nearly copy one of `originals`, or else one another: (batch,)."""
    skip = None
    if originals is None:
        originals = rows = merged(Cloud(rows.points, rows.weights))
        skip = row_numbers(rows.points)
    absent = merged(Cloud(originals.points, originals.weights)).masses() == 0
    points, keys = widened(rows.points), widened(originals.points)
    distances = nearest(points, keys, min(2, keys.shape[1]), skip, absent)[0]
    enough = (~absent).sum(-1, keepdim=True) >= (2 if skip is None else 3)
    limit = torch.where(enough, _NEAR_COPY * distances[..., -1], 0)
    return (rows.masses() * (distances[..., 0] <= limit)).sum(-1)


def _votes(group: Group) -> Tensor:
    """For each side, the weight of the right votes and of all votes: (entries, 2, 2).

    A row's neighbours are drawn by weight, equally many from each side, without the row itself.
    The votes are the expectation over that draw, so that chance gives a half at any sizes.
    """
    ours, theirs = _without_replays(precise(group.particles), precise(group.target))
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


def _without_replays(particles: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
    """Merge the copies of a target that was passed several times, and then the particles' too.

    Other copies count as rows. They are chance where the sides share a value, as discrete data
    do, and a collapse where only the particles repeat.
    """
    n = particles.points.shape[1]
    first = first_copies(pool(particles, target))
    allowed = (first[:, n:] >= n).all(-1, keepdim=True)
    result = []
    for side, index in ((target, (first[:, n:] - n).clamp_min(0)), (particles, first[:, :n])):
        counts = torch.zeros_like(index).scatter_add(1, index, (side.masses() > 0).long())
        distinct, repeated = ((counts > least).sum(-1, keepdim=True) for least in (0, 1))
        allowed = allowed & (2 * repeated > distinct) & (distinct > 1)
        weights = torch.where(allowed, merged(side, index).masses(), side.masses())
        result.append(Cloud(side.points, weights))
    return result[1], result[0]


def _untied(points: Tensor) -> Tensor:
    """Points moved by a little more than rounding, so that ties go to neither side."""
    points = points - points.mean(1, keepdim=True)
    radius = points.norm(dim=-1, keepdim=True)
    scale = radius + radius.mean(1, keepdim=True)
    scale = torch.where(scale > 0, scale, 1) / points.shape[-1] ** 0.5
    return points + torch.finfo(points.dtype).eps ** (1 / 3) * scale * noise_like(points[0], 2)

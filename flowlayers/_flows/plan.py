"""What an annealed flow measures before it starts: its units, and the ends of its annealing."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.copies import first_copies
from flowlayers._base.deferred import unless
from flowlayers._base.devices import noise_like, readable
from flowlayers._base.groups import Group, in_bandwidths, typical
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import pool, subset
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.neighbours import neighbour_distance, weighted_median
from flowlayers._ops.pairs import Queries, rows_of

_FINAL_SIZE = 20.0  # A target row ends up seeing this many others. Far fewer would copy rows.
_JITTER = 0.1  # in deviations
_PROBES = 128
_BISECTIONS = 10


class Plan(NamedTuple):
    """Coordinates are divided by `scale`; there the bandwidth falls from `start` to `end`."""

    scale: Tensor  # (batch, 1, d)
    start: Tensor  # (batch,)
    end: Tensor  # (batch,)

    def bandwidth(self, progress: float) -> Tensor:
        """(batch,), falling geometrically."""
        return self.start * (self.end / self.start) ** progress


@torch.no_grad()
def bandwidths(problem: Problem, groups: list[Group]) -> tuple[Tensor, Tensor]:
    """The ends of an annealing. It starts wide enough for every particle to see every row."""
    pooled = pool(problem.particles, problem.target)
    radius = (pooled.points - pooled.mean()).norm(dim=-1).amax(-1)
    start = torch.where(radius > 0, radius, 1)
    ends = [_final_bandwidth(group.target, group.spread(start)) for group in groups]
    return start, typical(groups, ends, start).minimum(start)


def rescaled(problem: Problem, centre: Tensor, scale: Tensor | float) -> Problem:
    """The problem in the coordinates (x − centre) / scale."""
    return Problem(*(cloud._replace(points=(cloud.points - centre) / scale) for cloud in problem))


def repeats(cloud: Cloud) -> Tensor:
    """Which rows, (batch, n), equal an earlier row. Padding neither repeats nor is repeated."""
    first = first_copies(Cloud(cloud.points, cloud.weights))
    return first != torch.arange(first.shape[1], device=first.device)


def noise_for(problem: Problem) -> Tensor:
    """What parts rows that coincide and spreads constant columns, at the problem's queries."""
    particles = problem.particles
    spread = particles.variance().detach().sqrt()
    stuck = repeats(particles)[..., None] | (spread == 0)
    spread = torch.where(spread > 0, spread, problem.target.variance().detach().sqrt())
    noise = _JITTER * spread * noise_like(particles.points[0], 1) * stuck
    return nn.functional.pad(noise, (0, 0, 0, problem.queries.points.shape[1] - noise.shape[1]))


def jittered(change: Tensor, particles: Cloud, spread: Tensor) -> Tensor:
    """With a little noise for particles that coincide, since no field could part them."""
    noise = noise_like(particles.points[0], 1)
    noise = _JITTER * spread.detach() * noise * repeats(particles)[..., None]
    return change + nn.functional.pad(noise, (0, 0, 0, change.shape[1] - noise.shape[1]))


def warn_if_collapsed(particles: Cloud) -> None:
    """For a flow that adds no noise."""
    if readable(particles.points):
        several = (particles.masses() > 0).sum(-1) > 1
        message = (
            "All particles coincide, so they get one velocity and cannot spread. Add a little "
            "noise to them, or leave the bandwidth at 'auto', which does."
        )
        collapsed = several & (particles.variance() == 0).all(-1)[:, 0]
        unless(~collapsed, lambda: warn("collapsed", message))


@torch.no_grad()
def column_scale(problem: Problem) -> Tensor:
    """The target's deviations. Where it is constant, a part of the particles' distance from it."""
    spread = problem.target.variance().sqrt()
    distance = problem.particles.average(
        (problem.particles.points - problem.target.mean()).square()
    ).sqrt()
    return torch.where(spread > 0, spread, torch.where(distance > 0, distance / 10, 1))


def _final_bandwidth(target: Cloud, start: Tensor) -> Tensor:
    """Where a typical distinct row has an effective size of about 20 among the others."""
    weights = target.masses() * ~repeats(target)
    distinct = Cloud(target.points - target.mean(), weights / weights.sum(-1, keepdim=True))
    assert distinct.weights is not None
    goal = (1 / distinct.weights.square().sum(-1) / 4).clamp_max(_FINAL_SIZE)
    probes, rows = subset(distinct, _PROBES)
    group = Group(distinct, distinct, probes.points, goal)
    # On a lattice the size never falls below the number of nearest neighbours: stop well inside.
    gap = neighbour_distance(distinct, 1)
    low, high = (gap / 20).clamp(start * 1e-7, start).log(), start.log()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        wide = _typical_size(in_bandwidths(group, middle.exp()), probes.masses(), rows) >= goal
        low, high = torch.where(wide, low, middle), torch.where(wide, middle, high)
    return torch.where(goal > 0.3, high.exp(), start / 10)  # One distinct row has no others.


def _typical_size(group: Group, mass: Tensor, skip: Tensor) -> Tensor:
    """The median, over queries of weight `mass`, of their effective size in the target."""
    size = LocalMoments(Queries(group.queries, skip), rows_of(group.target)).effective_size
    return weighted_median(size, mass)[0][:, 0]

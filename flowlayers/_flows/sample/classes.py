"""The default flow treats each class as a problem of its own, in its own target's units."""

import torch
from torch import Tensor, nn

from flowlayers._base.classes import ClassBatch, is_masked, merge_classes, split_classes
from flowlayers._base.samples import Cloud, Problem
from flowlayers._stats.scales import Scales


def separate_classes(problem: Problem) -> list[ClassBatch]:
    """Batches whose particles are all their queries: a query point is a particle of weight 0."""
    batches = split_classes(problem)
    if is_masked(batches) and not problem.queries.points.is_meta:
        raise RuntimeError(
            "The bandwidth 'auto' must read integer labels, which a transform such as torch.vmap "
            "hides. Give the estimator a number as its bandwidth."
        )
    separated = []
    for batch in batches:
        points = batch.problem.queries.points
        particles = Cloud(points, _query_weights(batch, problem))
        target = batch.problem.target._replace(labels=None)
        separated.append(batch._replace(problem=Problem(particles, target, Cloud(points))))
    return separated


def standardise(problem: Problem) -> tuple[Problem, Scales]:
    """The problem in its target's standard deviations, and the way back."""
    scales = _scales_of(problem.particles, problem.target)
    target = problem.target._replace(points=scales.standardise(problem.target.points))
    points = scales.standardise(problem.particles.points)
    return moved_to(problem._replace(target=target), points), scales


def moved_to(problem: Problem, points: Tensor) -> Problem:
    """The problem with its particles at `points`."""
    return Problem(problem.particles._replace(points=points), problem.target, Cloud(points))


def by_row(batches: list[ClassBatch], parts: list[Tensor], like: Tensor) -> Tensor:
    """The batches' `parts` in the shape of `like`: 0 at padding, and in a class with no target."""
    if len(batches) == 1 and batches[0].membership is None:
        return parts[0]
    return merge_classes(batches, parts, torch.zeros_like(like))


def ends_by_row(batches: list[ClassBatch], ends: list[Tensor], queries: Tensor) -> Tensor:
    """The same for new positions of the `queries`. Those in no class stay."""
    moved = by_row(batches, [torch.ones_like(end[..., :1]) for end in ends], queries[..., :1])
    return by_row(batches, ends, queries) + (1 - moved) * queries


@torch.no_grad()
def _scales_of(particles: Cloud, target: Cloud) -> Scales:
    """A constant column takes the others' standard deviation, or the particles' reach."""
    variance = target.variance()
    varies = variance > 0
    reach = particles.average((particles.points - target.points[:, :1]).square()) / 100
    for otherwise in (variance.mean(-1, keepdim=True), reach, 1):
        variance = variance.where(variance > 0, otherwise)
    return Scales(target.mean(), variance.sqrt(), varies)


def _query_weights(batch: ClassBatch, whole: Problem) -> Tensor | None:
    extra = whole.queries.points.shape[1] - whole.particles.points.shape[1]
    if not extra:
        return batch.problem.particles.weights
    weights = batch.take(nn.functional.pad(whole.particles.masses(), (0, extra))[..., None])[..., 0]
    if batch.membership is not None:
        weights = weights * batch.membership
    weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, 1)
    return weights / weights.sum(-1, keepdim=True)

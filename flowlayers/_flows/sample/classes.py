"""The default flow treats each class as a problem of its own, in its own target's units."""

import torch
from torch import Tensor

from flowlayers._base.classes import ClassBatch, is_masked, merge_classes, split_classes
from flowlayers._base.devices import readable
from flowlayers._base.samples import Cloud, Problem
from flowlayers._stats.outliers import fences, without_outliers
from flowlayers._stats.point_masses import with_heavy_rows_repeated
from flowlayers._stats.scales import Scales, column_scales


def separate_classes(problem: Problem) -> list[ClassBatch]:
    """Batches whose targets have no outliers, and whose first queries are their particles."""
    batches = split_classes(problem._replace(target=with_heavy_rows_repeated(problem.target)))
    if is_masked(batches) and not problem.queries.points.is_meta:
        raise RuntimeError(
            "The bandwidth 'auto' must read integer labels, which a transform such as torch.vmap "
            "hides. Give the estimator a number as its bandwidth."
        )
    separated = []
    for batch in batches:
        particles, target, queries = (cloud._replace(labels=None) for cloud in batch.problem)
        part = Problem(particles, without_outliers(target), Cloud(queries.points))
        separated.append(batch._replace(problem=part))
    return separated


def standardise(problem: Problem) -> tuple[Problem, Scales]:
    """The problem in its target's column scales, and the way back."""
    scales = column_scales(problem.target, clean=True)
    target = problem.target._replace(points=scales.standardise(problem.target.points))
    points = scales.standardise(problem.queries.points)
    return moved_to(problem._replace(target=target), points), scales


def moved_to(problem: Problem, points: Tensor) -> Problem:
    """The problem with its queries at `points`, and its particles at the first of them."""
    count = problem.particles.points.shape[1]
    particles = problem.particles._replace(points=points[:, :count])
    return Problem(particles, problem.target, Cloud(points))


def at_queries(problem: Problem, values: Tensor) -> Tensor:
    """The particles' `values`, (batch, n), followed by zeros for any query points."""
    extra = problem.queries.points.shape[1] - values.shape[1]
    return torch.nn.functional.pad(values, (0, extra))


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
def outlier_stand_ins(problem: Problem) -> Tensor | None:
    """The median of its column and class at each outlier among the queries, and NaN elsewhere.

    It is None if there is no outlier. The particles alone say what one is.
    """
    queries = problem.queries.points
    if not readable(queries):
        return None
    batches = split_classes(problem)
    outliers, medians = [], []
    for batch in batches:
        found = fences(batch.problem.particles)
        points = batch.problem.queries.points
        outliers.append(found.outliers(points).to(points.dtype))
        medians.append(found.median.expand_as(points))
    is_outlier = by_row(batches, outliers, queries) > 0.5
    if not is_outlier.any():
        return None
    return by_row(batches, medians, queries).where(is_outlier, torch.nan)

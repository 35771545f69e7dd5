"""Bandwidths that need no fitting: numbers, the median rule, and schedules."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.checks import positive, require_few_pairs
from flowlayers._base.classes import ClassBatch, geometric_mean, is_masked, split_classes
from flowlayers._base.devices import readable
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import pool, subset
from flowlayers._estimators.local_problem import LocalEstimator
from flowlayers._ops.neighbours import median_square_distance

_MEDIAN_ROWS = 512  # The median of this many rows' distances is within a few percent.


@dataclass(frozen=True)
class Anneal:
    """A bandwidth that falls geometrically from `start` to `end` over a flow, in the data's units.

    A single call of an estimator uses `end`. Any callable with this signature is a bandwidth rule.

    Example:
        >>> Anneal(4.0, 1.0)(None, None, progress=0.5)
        2.0
    """

    start: float
    end: float

    def __post_init__(self) -> None:
        positive("The bandwidth at the start", self.start)
        positive("The bandwidth at the end", self.end)

    def __call__(self, particles: Samples | None, target: Samples | None, progress: float) -> float:
        return self.start * (self.end / self.start) ** progress


def classes_of(estimator: LocalEstimator, problem: Problem, draw: int = 0) -> list[ClassBatch]:
    """The problem's classes as the estimator sees them: each one `subsampled`."""
    batches = split_classes(problem)
    if estimator.subset is not None:
        refuse_masks(batches, "subset")
    return [b._replace(problem=subsampled(estimator, b.problem, draw)) for b in batches]


def require_affordable(estimator: LocalEstimator, batches: list[ClassBatch]) -> None:
    """Refuse a field over too many pairs within a class, unless a `subset` was asked for."""
    if estimator.subset is not None:
        return
    for batch in batches:
        particles, target, queries = (cloud.points for cloud in batch.problem)
        rows = particles.shape[1] + (0 if estimator.takes_scores else target.shape[1])
        way_out = "For a density, use fewer particles." if estimator.takes_scores else ""
        require_few_pairs(type(estimator).__name__, queries.shape[1], rows, queries.device, way_out)


def subsampled(estimator: LocalEstimator, problem: Problem, draw: int = 0) -> Problem:
    """With both samples cut down to the estimator's `subset`. Each `draw` takes other rows."""
    if estimator.subset is None:
        return problem
    particles, _ = subset(problem.particles, estimator.subset, draw=draw)
    target, _ = subset(problem.target, estimator.subset, draw=draw)
    return Problem(particles, target, problem.queries)


def median_of(estimator: LocalEstimator, batches: list[ClassBatch], points: Tensor) -> Tensor:
    """The median rule for the samples that an estimator sees, (batch,)."""
    refuse_masks(batches, "A bandwidth that is chosen from the data")
    lengths = []
    for batch in batches:
        target = None if estimator.takes_scores else batch.problem.target
        lengths.append(median_bandwidth(batch.problem.particles, target))
    return geometric_mean(batches, lengths, points)


def refuse_masks(batches: list[ClassBatch], what: str) -> None:
    """For work that needs each class as a sample of its own."""
    if is_masked(batches) and not batches[0].problem.queries.points.is_meta:
        raise ValueError(
            f"{what} needs to read integer labels, which a transformed or captured call cannot. "
            "Give a numeric bandwidth and no subset, or pass the labels as one-hot floats."
        )


def median_bandwidth(first: Cloud, second: Cloud | None = None) -> Tensor:
    """sqrt(median squared distance / 2) between unequal rows of the pooled samples, (batch,).

    It is 1 if all rows are equal, when every bandwidth gives the same field.
    """
    if second is None:
        pooled = subset(first, _MEDIAN_ROWS)[0]
    else:
        pooled = pool(subset(first, _MEDIAN_ROWS // 2)[0], subset(second, _MEDIAN_ROWS // 2)[0])
    return length_of(median_square_distance(pooled))


def length_of(square: Tensor) -> Tensor:
    """sqrt(square / 2), or 1 where there is no distance to go by."""
    return torch.where(square > 0, square / 2, 1).sqrt()


def check_length(name: str, value: Any) -> float | Tensor:
    """A positive number, or a tensor of them with one entry, or one for each batch entry."""
    if not isinstance(value, Tensor):
        return positive(name, value)
    if value.ndim > 1 or (readable(value) and not (value.isfinite() & (value > 0)).all()):
        raise ValueError(
            f"{name} must be finite and positive, of shape (), (1,) or (batch,); got {value!r}."
        )
    return value


def per_batch(name: str, value: float | Tensor, points: Tensor) -> Tensor:
    """`value` as (batch,), beside `points`. A learned one that crosses zero counts by its size."""
    if not isinstance(value, Tensor):
        return points.new_full(points.shape[:1], value)
    if value.numel() not in (1, len(points)):
        raise ValueError(
            f"{name} must have one entry, or one for each of the {len(points)} batch entries; got "
            f"shape {tuple(value.shape)}. For a length for each column, rescale the columns."
        )
    return value.to(points).abs().reshape(-1).expand(len(points))

"""What an estimator is given and what it returns, in coordinates where the bandwidth is 1."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from flowlayers._base.checks import one_of
from flowlayers._base.classes import class_sums
from flowlayers._base.divergences import Divergence
from flowlayers._base.samples import Cloud, Problem
from flowlayers._ops.local import LocalMoments
from flowlayers._stats.equal_rows import first_with_id

PROXIMAL_STEP = 3.0  # squared bandwidths. It damps a fit so much that one Newton step is enough.


class Field(NamedTuple):
    """An estimator's result at k queries."""

    velocity: Tensor
    """(batch, k, d)."""
    log_ratio: Tensor
    """(batch, k): log p/q. From scores, minus the particles' log mass; log p is added for you."""
    effective_size: Tensor
    """(batch, k): how many rows each fit rests on."""
    converged: Tensor | None = None
    """(batch, k), or None for a closed form."""


class Request(NamedTuple):
    """How a fit is to be made."""

    step: Tensor | None = None  # (batch, 1, 1): damp the field for a proximal step this long
    tolerance: float | None = None  # of a solver; None is near exact
    linearised: bool = False  # take only the first Newton step, which a damped fit makes do with
    skip_particle: Tensor | None = None  # (entries, k): a row that each query leaves out, or -1
    skip_target: Tensor | None = None


class LocalProblem:
    """Two samples and k queries, centred and divided by the bandwidth. The library builds these.

    Inputs have been checked, and each class of a labelled problem is an entry of the batch.

    Attributes:
        queries: (batch, k, d), where the field is wanted.
        particles: (batch, n, d). Rows may have weights, so take sums through `moments`.
        target: (batch, m, d), or None if the target is a density.
        scores: (batch, n, d), ∇log p at the particles, or None if the target is a sample.
        step: (batch, 1, 1), the length of the proximal step that the field is for; else None.
        tolerance: how exact a solver need be; None for as exact as the dtype allows.
        linearised: whether one Newton step is enough, because `step` damps the fit strongly.
    """

    def __init__(self, problem: Problem, request: Request, backend: str, scores: bool) -> None:
        self.queries = problem.queries.points
        self.particles = problem.particles.points
        self.target = None if scores else problem.target.points
        self.scores = problem.target.points if scores else None
        self.step = request.step
        self.tolerance = request.tolerance
        self.linearised = request.linearised
        self._labels = problem.queries.labels
        self._backend = backend
        self._sides = {"particles": (problem.particles, request.skip_particle)}
        if not scores:
            self._sides["target"] = problem.target, request.skip_target

    def moments(
        self, side: str, values: Tensor | None = None, *, covariance: bool | str = False
    ) -> LocalMoments:
        """One pass over the "particles" or the "target", from every query.

        Where the rows have groups, the effective size is divided by their `design_effect`.

        Args:
            values: (batch, rows, c), what to average; by default the rows themselves.
            covariance: True forms each d × d matrix. "auto" does so if that speeds up solves.
        """
        cloud, skip = self._sides[one_of("side", side, self._sides)]
        moments = LocalMoments(
            self.queries, cloud, values, covariance, self._backend, skip=skip, labels=self._labels
        )
        if cloud.groups is not None:
            moments.effective_size = (moments.effective_size / design_effect(cloud)).clamp_min(1)
        return moments

    def local_variance(self) -> Tensor:
        """s² = 1 / (1 + 1/variance), (batch, 1 or k, 1): a column's variance under the kernel.

        The variance is that of the samples pooled, as a mean over the columns.
        """
        sides = [self._spread(cloud) for cloud, _ in self._sides.values()]
        ours, our_mean = sides[0]
        theirs, their_mean = sides[-1]
        shift = our_mean - their_mean
        doubled = torch.addcmul(ours + theirs, shift, shift, value=0.5)
        doubled = doubled.mean(-1, keepdim=True).clamp_min(2e-20)
        return doubled / (2 + doubled)

    def _spread(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        if cloud.weights is None:
            return torch.var_mean(cloud.points, 1, correction=0, keepdim=True)
        if cloud.labels is None or self._labels is None:
            mean = cloud.average(cloud.points)
            return cloud.average((cloud.points - mean).square()), mean
        weights = cloud.weights[..., None]
        labels = cloud.labels
        offsets = cloud.points - class_sums(weights * cloud.points, labels, labels)
        parts = offsets.square(), cloud.points
        variance, mean = (class_sums(weights * part, labels, self._labels) for part in parts)
        return variance, mean


class LocalEstimator(Protocol):
    """What the code that runs an estimator needs of it."""

    bandwidth: Any
    backend: str
    subset: int | None
    divergence: str | Divergence

    @property
    def takes_scores(self) -> bool: ...

    def field(self, problem: LocalProblem) -> Field: ...


def local_field(
    estimator: LocalEstimator, problem: Problem, bandwidth: Tensor, request: Request
) -> Field:
    """An estimator's field in the data's units, on an unlabelled problem or that of a `ClassBatch`.

    `bandwidth` is (batch,).
    """
    unit = bandwidth[:, None, None]
    if request.step is not None:
        request = request._replace(step=request.step / unit.square())
    scaled = in_bandwidths(problem, bandwidth, scores=estimator.takes_scores)
    local = LocalProblem(scaled, request, estimator.backend, estimator.takes_scores)
    field = estimator.field(local)
    _check_field(estimator, field, problem.queries.points.shape)
    if estimator.takes_scores:  # The kernel's volume makes its mass a density.
        volume = scaled.queries.points.shape[-1] * (unit[..., 0] * math.sqrt(2 * math.pi)).log()
        field = field._replace(log_ratio=field.log_ratio + volume)
    return field._replace(velocity=field.velocity / unit)


def in_bandwidths(problem: Problem, bandwidth: Tensor, *, scores: bool = False) -> Problem:
    """Centre a problem on its particles, and divide it by `bandwidth`, (batch,).

    With `scores`, the target holds gradients, which scale the other way.
    """
    particles, target, queries = problem
    unit = bandwidth[:, None, None]
    centre = _centre(particles)
    ours = (particles.points - centre) / unit
    at = ours if queries.points is particles.points else (queries.points - centre) / unit
    theirs = target.points * unit if scores else (target.points - centre) / unit
    return Problem(
        particles._replace(points=ours), target._replace(points=theirs), queries._replace(points=at)
    )


def design_effect(cloud: Cloud) -> Tensor:
    """How many rows are worth one independent row, given their groups (Kish, 1965): (batch, 1).

        Σ_g |Σ_{i in g} wᵢ (xᵢ − mean)|² / Σᵢ |wᵢ (xᵢ − mean)|²

    It is m for m copies of each row, and about 1 if the rows of a group are no more alike than any.
    """
    assert cloud.groups is not None
    offsets = cloud.masses()[..., None] * (cloud.points - _centre(cloud))
    first = first_with_id(cloud.groups)[..., None].expand_as(offsets)
    by_group = torch.zeros_like(offsets).scatter_add(1, first, offsets).square().sum((1, 2))
    by_row = offsets.square().sum((1, 2))
    return (by_group / by_row.where(by_row > 0, 1)).clamp_min(1)[:, None]


def _centre(cloud: Cloud) -> Tensor:
    points = cloud.points.detach()
    if cloud.weights is None:
        return points.mean(1, keepdim=True)
    weights = cloud.weights.detach()[..., None]  # Under a mask they sum to 1 in each class.
    return (weights * points).sum(1, keepdim=True) / weights.sum(1, keepdim=True)


def _check_field(estimator: LocalEstimator, field: Any, shape: torch.Size) -> None:
    wanted = [shape, shape[:2], shape[:2]]
    got = [getattr(part, "shape", None) for part in field[:3]] if isinstance(field, Field) else None
    if got != wanted:
        raise TypeError(
            f"{type(estimator).__name__}.field must return an fl.Field whose velocity, log_ratio "
            f"and effective_size have the shapes {wanted}; got {got or type(field).__name__}."
        )

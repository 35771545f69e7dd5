"""Running an estimator: its problem, its classes, its bandwidth and its field."""

import math
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.classes import ClassBatch, merge_classes
from flowlayers._base.densities import log_density_at, scores_at
from flowlayers._base.divergences import algebra_of
from flowlayers._base.notices import warn
from flowlayers._base.progress import steps_of
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Problem, as_problem, check_problem
from flowlayers._estimators.bandwidth import (
    check_length,
    classes_of,
    median_of,
    per_batch,
    require_affordable,
)
from flowlayers._estimators.cross_validation import (
    CrossValidation,
    cross_validation_of,
    grouped,
    held_out_of,
    rank,
    tidy,
)
from flowlayers._estimators.local_problem import Field, LocalEstimator, Request, local_field

_QUERIES_A_TICK = 2048  # of a progress bar
_FAINT_GAIN = 1e-4  # Where most queries have less of the gain than this, nothing will move.


def problem_of(
    estimator: LocalEstimator, particles: Any, target: Any, at: Any = None, *, check: bool = True
) -> tuple[Problem, Tensor | None]:
    """The problem, and log p at its queries if the target gives that.

    Without `check` there is no host sync. Then call again with it, to raise the cause, if the
    result is not finite or a density's scores are all zero.
    """
    take_in = check_problem if check else as_problem
    if not estimator.takes_scores:
        return take_in(particles, target, at), None
    cloud, _, queries = take_in(particles, particles, at)
    scores, log_p = scores_at(target, cloud.points, check=check)
    if at is not None and log_p is not None:
        log_p = log_density_at(target, queries.points)
    return Problem(cloud, cloud._replace(points=scores), queries), log_p


def estimate_field(
    estimator: LocalEstimator, problem: Problem, *, calibrate: bool, progress: bool
) -> tuple[Field, Tensor]:
    """The field of a single call, and its bandwidth, (batch,).

    A bandwidth that is given, or the median rule, takes the rows as they are. Cross-validation
    tidies them, chooses a bandwidth, fits, and on request calibrates the log-ratio.
    """
    rule = cross_validation_of(estimator)
    if rule is None:
        batches = classes_of(estimator, problem)
        require_affordable(estimator, batches)
        bandwidth = bandwidth_of(estimator, problem, batches)
        field = field_of(estimator, problem, batches, bandwidth, Request(), progress=progress)
        return field, bandwidth

    problem, scale, length = tidy(rule, problem)
    batches = classes_of(estimator, problem)
    require_affordable(estimator, batches)
    batches = grouped(batches)
    bandwidth = rank(rule, estimator, problem, batches, progress=progress).chosen
    field = field_of(estimator, problem, batches, bandwidth, Request(), progress=progress)
    if calibrate:
        slope, intercept = _calibration(rule, estimator, problem, batches, bandwidth).unbind(-1)
        field = field._replace(log_ratio=slope * field.log_ratio + intercept)
    return field._replace(velocity=field.velocity / scale), bandwidth * length


def bandwidth_of(
    estimator: LocalEstimator, problem: Problem, batches: list[ClassBatch], progress: float = 1.0
) -> Tensor:
    """(batch,), in the problem's units and shared by all classes."""
    points = problem.particles.points
    rule = estimator.bandwidth
    if (validation := cross_validation_of(estimator)) is not None:
        return rank(validation, estimator, problem, grouped(batches)).chosen
    if isinstance(rule, str):
        return median_of(estimator, batches, points)
    if callable(rule):
        target = None if estimator.takes_scores else problem.target.samples()
        rule = rule(problem.particles.samples(), target, progress)
        rule = check_length("The bandwidth that the rule gave", rule)
    return per_batch("bandwidth", rule, points)


def field_of(
    estimator: LocalEstimator,
    problem: Problem,
    batches: list[ClassBatch],
    bandwidth: Tensor,
    request: Request,
    ranks: Ranks = ALONE,
    *,
    progress: bool = False,
) -> Field:
    """The field at all of the problem's queries. It is zero at those that are in no class."""
    batches = [batch for batch in batches if batch.problem.queries.points.shape[1]]
    fields = []
    for batch in batches:
        step = None if request.step is None else batch.spread(request.step)
        length = batch.spread(bandwidth)
        if progress:
            field = _field_in_parts(estimator, batch.problem, length, request._replace(step=step))
        else:
            field = shared_field(
                estimator, batch.problem, length, request._replace(step=step), ranks
            )
        fields.append(field)
    if len(batches) == 1 and batches[0].membership is None:
        return fields[0]
    size, k, d = problem.queries.points.shape
    blank = problem.queries.points.new_zeros(size, k, d + 3)
    return _unpacked(merge_classes(batches, [_packed(field) for field in fields], blank))


def shared_field(
    estimator: LocalEstimator, problem: Problem, bandwidth: Tensor, request: Request, ranks: Ranks
) -> Field:
    """`local_field`, where each of the `ranks`, which all hold the problem, fits some queries."""
    count = problem.queries.points.shape[1]
    spans = ranks.shares(count)
    if len(spans) == 1:
        return local_field(estimator, problem, bandwidth, request)
    start, stop, _ = spans[ranks.rank].indices(count)
    ours = problem.queries.rows(slice(start, max(stop, start + 1)))  # A fit needs one query.
    field = local_field(estimator, problem._replace(queries=ours), bandwidth, request)
    return _unpacked(ranks.all_gather(_packed(field)[:, : stop - start], spans))


def unit_gain(estimator: LocalEstimator) -> float:
    """g(1) of the estimator's divergence."""
    return algebra_of(estimator.divergence).unit_gain


def _calibration(
    rule: CrossValidation,
    estimator: LocalEstimator,
    problem: Problem,
    batches: list[ClassBatch],
    bandwidth: Tensor,
) -> Tensor:
    """The slope and the intercept for each query's log-ratio, (batch, k, 2): those of its class."""
    parts = []
    for batch in batches:
        line = held_out_of(rule, batch.problem).calibration(estimator, batch.spread(bandwidth))
        count = batch.problem.queries.points.shape[1]
        parts.append(torch.stack(line, -1)[:, None].expand(-1, count, -1))
    queries = problem.queries.points
    return merge_classes(batches, parts, queries.new_zeros(*queries.shape[:2], 2))


def _field_in_parts(
    estimator: LocalEstimator, problem: Problem, bandwidth: Tensor, request: Request
) -> Field:
    """`local_field` for one run of queries after another, with a progress bar."""
    parts = []
    starts = range(0, problem.queries.points.shape[1], _QUERIES_A_TICK)
    for start in steps_of(starts, type(estimator).__name__, show=True):
        queries = problem.queries.rows(slice(start, start + _QUERIES_A_TICK))
        field = local_field(estimator, problem._replace(queries=queries), bandwidth, request)
        parts.append(_packed(field))
    return _unpacked(torch.cat(parts, 1))


def _packed(field: Field) -> Tensor:
    velocity, log_ratio, size, converged = field
    failed = torch.zeros_like(size) if converged is None else (~converged).to(size.dtype)
    return torch.cat([velocity, torch.stack([log_ratio, size, failed], -1)], -1)


def _unpacked(packed: Tensor) -> Field:
    return Field(packed[..., :-3], packed[..., -3], packed[..., -2], packed[..., -1] == 0)


def field_flags(estimator: LocalEstimator, field: Field) -> dict[str, Tensor]:
    """The limits that a field has met, as boolean scalars for `read_scalars`."""
    flags = {}
    if field.converged is not None:
        flags["unconverged"] = ~field.converged.all()
    algebra = algebra_of(estimator.divergence)
    if not algebra.is_power(0):
        least = math.log(_FAINT_GAIN * algebra.unit_gain)
        faint = algebra.log_gain(field.log_ratio.detach()) < least
        flags["no_overlap"] = (faint.sum(-1) > faint.shape[-1] / 2).any()
    return flags


def warn_of_field(estimator: LocalEstimator, seen: dict[str, float]) -> None:
    """Warn of those `field_flags` that were read as true."""
    if seen.get("unconverged"):
        warn(
            "convergence",
            f"{type(estimator).__name__}'s fit did not converge at some points, where its "
            "objective may have no maximum; estimate() marks them. Use a ridge, or a larger "
            "bandwidth.",
        )
    if seen.get("no_overlap"):
        warn(
            "overlap",
            f"The samples hardly overlap at this bandwidth, and the field of "
            f"{estimator.divergence!r} vanishes where they do not. Use a larger bandwidth, or "
            "'backward_kl', which needs no overlap.",
        )

"""Running an estimator: its checked problem, its classes, its bandwidth and its field."""

from typing import Any

from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.samples import Problem
from flowlayers._estimators.base import Estimator, Field, Request


def problem_of(
    estimator: Estimator, particles: Any, target: Any, at: Any = None
) -> tuple[Problem, Tensor | None]:
    """The checked problem, and log p at its queries if the target gives that."""
    return estimator._pair(particles, target, at)


def groups_of(estimator: Estimator, problem: Problem, draw: int = 0) -> list[Group]:
    """The problem's classes, cut down to the estimator's `subset`; each `draw` takes other rows."""
    return estimator._groups(problem, draw)


def bandwidth_of(
    estimator: Estimator, problem: Problem, groups: list[Group], progress: float = 1.0
) -> Tensor:
    """(batch,), shared by all classes."""
    return estimator._choose_bandwidth(problem, groups, progress)


def field_of(
    estimator: Estimator, problem: Problem, groups: list[Group], bandwidth: Tensor, request: Request
) -> Field:
    """The field at all of the problem's queries. It is zero at those that belong to no group."""
    return estimator._field(problem, groups, bandwidth, request)


def unit_gain(estimator: Any) -> float:
    """g(1) of the divergence of an estimator from samples."""
    return estimator._divergence._unit_gain

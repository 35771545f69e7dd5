"""Stopping particles before they become copies of the target's rows."""

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import row_numbers, take
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.survey import distinct_rows, nearest_to, neighbour_of
from flowlayers._flows.sample.classes import moved_to
from flowlayers._flows.sample.state import Plan, SampleConstants

_SEARCHED = 8  # nearest rows, among which the brake looks for one of another group


def stop_before_copying(
    estimator: Estimator,
    problem: Problem,
    change: Tensor,
    bandwidth: Tensor,
    plan: Plan,
    constants: SampleConstants,
) -> tuple[Tensor, Tensor]:
    """`change` as far as it copies no row, and which classes, (entries,), must stop there.

    A single particle brakes as it closes in on one row. A class stops when its median particle is
    about as near to a row as the rows are to one another. Point masses are meant to be copied.
    """
    copying = bandwidth < constants.copying * plan.spacing
    if on_host(copying) and not copying.any():
        return change, copying
    queries = problem.queries.points
    target, is_mass = distinct_rows(problem.target)
    if not estimator.subset:  # A subset is there to avoid all pairs.
        brake = _brake(queries, change, target, is_mass, constants.brake)
        change = change * brake.where(copying[:, None], 1)[..., None]

    before = nearest_to(target, problem.particles, is_mass)
    after = nearest_to(target, moved_to(problem, queries + change).particles, is_mass)
    least = constants.nearest * plan.spacing
    stops = copying & (after < least)
    part = _part(before, after, least).clamp_max(0.999)
    return change * part.where(stops, 1)[:, None, None], stops


@torch.no_grad()
def _brake(queries: Tensor, change: Tensor, target: Cloud, is_mass: Tensor, least: float) -> Tensor:
    """The part of its step that each query may take. Rows in the tails would be copied first."""
    groups = row_numbers(is_mass) if target.groups is None else target.groups
    row, after, following = neighbour_of(queries + change, target, groups, _SEARCHED)
    before = (queries - take(target.points, row)).norm(dim=-1)
    closes_in = (after < before) & ~is_mass.gather(1, row)
    return _part(before, after, least * following).where(closes_in, 1)


def _part(before: Tensor, after: Tensor, least: Tensor) -> Tensor:
    """How much of a fall from `before` to `after` stays above `least`."""
    return ((before - least) / (before - after).clamp_min(1e-30)).clamp(0, 1)

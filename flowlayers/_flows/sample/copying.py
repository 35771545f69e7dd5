"""Stopping particles before they become copies of the target's rows."""

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import take
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.survey import atoms_of, nearest_to
from flowlayers._flows.sample.state import Plan, SampleConstants
from flowlayers._ops.neighbours import nearest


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
    target, is_mass = atoms_of(problem.target)
    if not estimator.subset:  # A subset is there to avoid all pairs.
        brake = _brake(problem.queries.points, change, target, is_mass, constants.brake)
        change = change * brake.where(copying[:, None], 1)[..., None]

    before = nearest_to(target, problem.particles, is_mass)
    after = nearest_to(
        target, problem.particles._replace(points=problem.queries.points + change), is_mass
    )
    least = constants.nearest * plan.spacing
    stops = copying & (after < least)
    part = _part(before, after, least).clamp_max(0.999)
    return change * part.where(stops, 1)[:, None, None], stops


@torch.no_grad()
def _brake(queries: Tensor, change: Tensor, target: Cloud, is_mass: Tensor, least: float) -> Tensor:
    """The part of its step that each query may take. Rows in the tails would be copied first."""
    if target.points.shape[1] == 1:
        return torch.ones_like(change[..., 0])
    distances, rows = nearest(queries + change, target.points, 2, None, target.masses() == 0)
    before = (queries - take(target.points, rows[..., 0])).norm(dim=-1)
    after, second = distances.unbind(-1)
    closes_in = (after < before) & ~is_mass.gather(1, rows[..., 0])
    return _part(before, after, least * second).where(closes_in, 1)


def _part(before: Tensor, after: Tensor, least: Tensor) -> Tensor:
    """How much of a fall from `before` to `after` stays above `least`."""
    return ((before - least) / (before - after).clamp_min(1e-30)).clamp(0, 1)

"""The value of a divergence, and the energy distance, between two samples."""

import torch
from torch import Tensor

from flowlayers._base.divergences import Algebra
from flowlayers._base.groups import Group, split
from flowlayers._base.samples import Cloud, Problem
from flowlayers._estimators.cross_validation import HeldOut
from flowlayers._estimators.fitting import bandwidth_of, groups_of
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._ops.neighbours import mean_distance

_HELD_OUT_ROWS = 4096


def divergence_bound(
    problem: Problem, divergence: Algebra, estimator: SampleEstimator, donsker_varadhan: bool
) -> Tensor:
    """A lower bound on D(p, q), (batch,), from a ratio fitted without the row it is judged at."""
    groups = _require_overlap(groups_of(estimator, problem))
    bandwidth = bandwidth_of(estimator, problem, groups)
    total = torch.zeros_like(bandwidth)
    for group in groups:
        held_out = HeldOut(group, _HELD_OUT_ROWS)
        p, q = held_out.target, held_out.particles
        low, high = _believable(divergence, p, q)
        at_p, at_q = (
            t[:, 0].clamp(low, high)
            for t in held_out.log_ratios(estimator, group.spread(bandwidth)[:, None])
        )
        if not donsker_varadhan:
            value = _mean(p, divergence.look_up("slope", at_p))
            value = value - _mean(q, divergence.look_up("h", at_q))
        elif divergence.is_power(1):
            value = _mean(p, at_p) - _mean(q, at_q.exp()).log()
        else:
            value = _mean(q, -at_q) - _mean(p, (-at_p).exp()).log()
        total = total + group.collect(group.mass * value)
    return total


def energy(problem: Problem) -> Tensor:
    """2 E|x − y| − E|x − x′| − E|y − y′| over all pairs, (batch,)."""
    total = torch.zeros_like(problem.particles.points[:, 0, 0])
    for group in _require_overlap(split(problem)):
        p, q = _precise(group.target), _precise(group.particles)
        value = 2 * mean_distance(q, p) - mean_distance(q, q) - mean_distance(p, p)
        total = total + group.collect(group.mass * value.to(total.dtype))
    return total


def _believable(divergence: Algebra, p: Cloud, q: Cloud) -> tuple[Tensor, Tensor]:
    """The range of log-ratios that n rows can support, each end (batch, 1).

    It is ±log n, and half that on a side where one wild ratio could outweigh √n other rows.
    """
    rows = torch.minimum(*((cloud.masses() > 0).sum(-1, keepdim=True) for cloud in (p, q)))
    reach = (rows.to(p.points.dtype) + 1).log()
    costs = -divergence.look_up("slope", -reach), divergence.look_up("h", reach)
    low, high = (torch.where(cost > (reach / 2).exp(), reach / 2, reach) for cost in costs)
    return -low, high


def _precise(cloud: Cloud) -> Cloud:
    """The three terms nearly cancel, so they take float64 where the device has it."""
    if cloud.points.device.type == "mps":
        return cloud
    weights = None if cloud.weights is None else cloud.weights.double()
    return Cloud(
        cloud.points.double(), None if weights is None else weights / weights.sum(-1, True)
    )


def _mean(cloud: Cloud, values: Tensor) -> Tensor:
    return (cloud.masses() * values).sum(-1)


def _require_overlap(groups: list[Group]) -> list[Group]:
    if not groups:
        raise ValueError("The samples have no label in common. Drop the labels to compare them.")
    return groups

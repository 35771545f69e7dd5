"""The value of a divergence, and the energy distance, between two samples."""

import torch
from torch import Tensor

from flowlayers._base.copies import counted_once
from flowlayers._base.deferred import raising, unless
from flowlayers._base.devices import constants, widened
from flowlayers._base.divergences import Algebra
from flowlayers._base.groups import Group, class_sums, split
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import pool
from flowlayers._estimators.cross_validation import CrossValidation
from flowlayers._estimators.fitting import bandwidth_of, groups_of
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.held_out import HeldOut, with_groups
from flowlayers._ops.neighbours import mean_distance

MISSING_CLASS = "missing class"  # the kind of the warning about a class that the particles lack
_HELD_OUT_ROWS = 4096
# Any power of a ratio gives a bound; of noise, a better one.
_POWERS = (1.0, 0.5, 0.25, 0.125, 0.0)


def divergence_bound(
    problem: Problem, divergence: Algebra, estimator: SampleEstimator, donsker_varadhan: bool
) -> Tensor:
    """A lower bound on D(p, q), (batch,), from a ratio fitted without the row it is judged at.

    Unless the estimator has a length in the data's units, the columns are standardised, and the
    bound is the best that a few powers of the ratio give. The power 0 gives zero.
    """
    rule = estimator.bandwidth
    free = isinstance(rule, str) or (isinstance(rule, CrossValidation) and not rule.candidates)
    problem = _standardised(problem) if free else problem
    groups = compared(problem, groups_of(estimator, problem))
    bandwidth = bandwidth_of(estimator, problem, groups)
    powers = constants(_POWERS if free else _POWERS[:1], bandwidth)[:, None]
    total = bandwidth.new_zeros(len(bandwidth), len(powers))
    for group in groups:
        held_out = HeldOut(with_groups(group.problem), _HELD_OUT_ROWS)
        p, q = held_out.target, held_out.particles
        low, high = (end[..., None] for end in _believable(divergence, p, q))
        at_p, at_q = (
            powers * t.clamp(low, high)
            for t in held_out.log_ratios(estimator, group.spread(bandwidth)[:, None])
        )
        if not donsker_varadhan:
            value = _mean(p, divergence.look_up("slope", at_p))
            value = value - _mean(q, divergence.look_up("h", at_q))
        elif divergence.is_power(1):
            value = _mean(p, at_p) - _mean(q, at_q.exp()).log()
        else:
            value = _mean(q, -at_q) - _mean(p, (-at_p).exp()).log()
        total = total + group.collect(group.mass[:, None] * value)
    return total.amax(1).clamp_min(0) if free else total[:, 0]


def energy(problem: Problem, unbiased: bool = False) -> Tensor:
    """2 E|x − y| − E|x − x′| − E|y − y′|, (batch,). If `unbiased`, no row pairs with itself."""
    total = counted = widened(torch.zeros_like(problem.particles.points[:, 0, 0]))
    for group in compared(problem, split(problem)):
        q, p = precise(group.particles), precise(group.target)
        mass, within = group.mass, torch.stack([mean_distance(q, q), mean_distance(p, p)])
        if unbiased:
            pairs = torch.stack([1 - side.masses().square().sum(-1) for side in counted_once(q, p)])
            several = pairs > 16 * torch.finfo(pairs.dtype).eps
            mass, within = mass * several.all(0), within / torch.where(several, pairs, 1)
        total = total + group.collect(mass * (2 * mean_distance(q, p) - within.sum(0)))
        counted = counted + group.collect(mass)
    if not unbiased:
        return total
    message = "unbiased=True needs two different rows on each side, in some class. Pass more rows."
    unless(counted > 0, raising(ValueError, message))
    return total / counted


def compared(problem: Problem, groups: list[Group]) -> list[Group]:
    """The `groups` of a problem whose samples are compared, with a word on what they leave out."""
    if not groups:
        raise ValueError("The samples have no label in common. Drop the labels to compare them.")
    if any(group.query_labels is not None for group in groups):
        raise RuntimeError(
            "A metric cannot read integer labels under torch.vmap, torch.func or a CUDA graph. "
            "Call it outside, or pass the labels as one-hot floats."
        )
    if problem.target.labels is not None:
        (ours, our_mass), (theirs, their_mass) = map(_class_masses, problem[:2])
        lacking = (class_sums(our_mass[..., None], ours, theirs)[..., 0] == 0) & (their_mass > 0)

        def complain() -> None:
            warn(
                MISSING_CLASS,
                f"Only the target has the label(s) {theirs[lacking].unique().tolist()}, so this "
                "value ignores those rows, and does not show that the particles lack them. To "
                "count that, compare the samples without labels too.",
            )

        unless(~lacking, complain)
    return groups


def precise(cloud: Cloud) -> Cloud:
    """In float64 where the device has it, for sums that nearly cancel. Labels are dropped."""
    weights = None if cloud.weights is None else widened(cloud.weights)
    return Cloud(
        widened(cloud.points), None if weights is None else weights / weights.sum(-1, True)
    )


def _standardised(problem: Problem) -> Problem:
    """Each column in its deviation over both samples. No f-divergence depends on the units."""
    origin = problem.target.mean().detach()
    pooled = pool(*(cloud._replace(points=cloud.points - origin) for cloud in problem[:2]))
    size = pooled.points.detach().abs().amax(1, keepdim=True)  # so that no square overflows
    size = torch.where(size > 0, size, 1)
    variance = pooled._replace(points=pooled.points / size).variance()
    scale = size * torch.where(variance > 0, variance, 1).sqrt()
    return Problem(*(cloud._replace(points=(cloud.points - origin) / scale) for cloud in problem))


def _class_masses(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """Integer labels, which may repeat, and the weight that goes with each: both (batch, k)."""
    assert cloud.labels is not None
    if not cloud.labels.is_floating_point():
        return cloud.labels, cloud.masses().detach()
    masses = cloud.average(cloud.labels)[:, 0].detach()
    return torch.arange(masses.shape[1], device=masses.device).expand_as(masses), masses


def _believable(divergence: Algebra, p: Cloud, q: Cloud) -> tuple[Tensor, Tensor]:
    """The range of log-ratios that n rows can support, each end (batch, 1).

    It is ±log n, and half that on a side where one wild ratio could outweigh √n other rows.
    """
    rows = torch.minimum(*((cloud.masses() > 0).sum(-1, keepdim=True) for cloud in (p, q)))
    reach = (rows.to(p.points.dtype) + 1).log()
    costs = -divergence.look_up("slope", -reach), divergence.look_up("h", reach)
    low, high = (torch.where(cost > (reach / 2).exp(), reach / 2, reach) for cost in costs)
    return -low, high


def _mean(cloud: Cloud, values: Tensor) -> Tensor:
    """Over the rows: (entries, powers, rows) to (entries, powers)."""
    return (cloud.masses()[:, None] * values).sum(-1)

"""The value of a divergence, and the energy distance, between two samples."""

from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import ClassBatch, class_sums, hard_labels, is_masked, split_classes
from flowlayers._base.devices import constants, readable, widened
from flowlayers._base.divergences import Algebra
from flowlayers._base.notices import once
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import pool, pooled_groups, row_numbers, scrambled
from flowlayers._estimators.bandwidth import subsampled
from flowlayers._estimators.cross_validation import CrossValidation
from flowlayers._estimators.fitting import bandwidth_of
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.held_out import HeldOut, with_groups
from flowlayers._estimators.landmarks.fit import fit_log_ratios
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.energy import EXACT_PAIRS, mean_distance
from flowlayers._stats.folds import folds_of
from flowlayers._stats.outliers import without_outliers
from flowlayers._stats.scales import standardised

_HELD_OUT_ROWS = 4096
_LARGE = 20_000  # rows of both sides, from which on the default fit is at landmarks
_POWERS = (
    1.0,
    0.5,
    0.25,
    0.125,
    0.0,
)  # Any power of a ratio gives a bound; of noise, a better one.
_EFFECT_CELLS = 2**15  # entries of each side that an effect size looks at,
_EFFECT_ROWS = 512  # but at least so many rows
_CHANCE = 5.0  # standard errors by which too many target rows must be of classes that are lost


class _Judged(NamedTuple):
    """Rows of both sides, with log-ratios from fits that left them out: (entries, 1, rows)."""

    target: Cloud
    particles: Cloud
    at_target: Tensor
    at_particles: Tensor


def divergence_bound(
    problem: Problem, divergence: Algebra, estimator: SampleEstimator | None, donsker_varadhan: bool
) -> Tensor:
    """A lower bound on D(p, q), (batch,), from a ratio fitted without the row it is judged at.

    Unless the estimator has a length in the data's units, the columns are standardised, and the
    bound is the best that a few powers of the ratio give. The power 0 gives zero.
    """
    fitter = LocalLinear() if estimator is None else estimator
    rule = fitter.bandwidth
    free = isinstance(rule, str) or (isinstance(rule, CrossValidation) and not rule.candidates)
    if free:
        problem = _standardised(problem)
    batches = [b._replace(problem=subsampled(fitter, b.problem)) for b in compared(problem)]
    if estimator is None and all(map(_is_large, batches)):
        judged = [_by_landmarks(batch.problem) for batch in batches]
    else:
        bandwidth = bandwidth_of(fitter, problem, batches)
        judged = [_by_local_fits(fitter, b.problem, b.spread(bandwidth)) for b in batches]

    powers = constants(_POWERS if free else _POWERS[:1], problem.target.points)[:, None]
    total = powers.new_zeros(len(problem.target.points), len(powers))
    for batch, (p, q, *log_ratios) in zip(batches, judged, strict=True):
        low, high = (end[..., None] for end in _believable(divergence, p, q))
        at_p, at_q = (powers * part.clamp(low, high) for part in log_ratios)
        if not donsker_varadhan:
            value = _mean(p, divergence.look_up("slope", at_p))
            value = value - _mean(q, divergence.look_up("h", at_q))
        elif divergence.is_power(1):
            value = _mean(p, at_p) - _mean(q, at_q.exp()).log()
        else:
            value = _mean(q, -at_q) - _mean(p, (-at_p).exp()).log()
        total = total + batch.collect(batch.mass[:, None] * value)
    return total.amax(1).clamp_min(0) if free else total[:, 0]


def energy(problem: Problem, *, unbiased: bool) -> Tensor:
    """2 E|x − y| − E|x − x′| − E|y − y′|, (batch,). If `unbiased`, no group meets itself."""
    particles, target = (precise(without_outliers(side, clip=True)) for side in problem[:2])
    batches = compared(Problem(particles, target, particles))
    across, within = _mean_distances(batches, EXACT_PAIRS, unbiased=unbiased)
    return 2 * (across - within)


def effect_size(particles: Samples, target: Samples) -> Tensor:
    """Rizzo and Székely's energy coefficient, a scalar, from a part of two standardised samples."""
    rows = _EFFECT_CELLS // particles.points.shape[1]
    sides = []
    for sample in (particles, target):
        chosen = scrambled(torch.arange(len(sample.points), device=sample.points.device))
        sides.append(sample.map(itemgetter((None, chosen[: max(rows, _EFFECT_ROWS)]))))
    ours, theirs = (Cloud(side.points, None, side.labels, side.groups) for side in sides)
    with once({"labels"}):
        batches = split_classes(Problem(ours, theirs, ours))
    if not batches:
        return ours.points.new_zeros(())
    across, within = _mean_distances(batches, _EFFECT_ROWS**2, unbiased=True)
    return (1 - within / across).nan_to_num(0, 0, 0)[0]


def _mean_distances(
    batches: list[ClassBatch], pairs: int, *, unbiased: bool
) -> tuple[Tensor, Tensor]:
    """The mean distance across the sides, and that within them, over the classes: each (batch,).

    If `unbiased`, classes in which a side has no pair of rows count only when no other class does.
    """
    parts = []
    for batch in batches:
        q, p = _with_sources(batch.problem, unbiased)
        across = mean_distance(q, p, pairs)[0]
        (ours, our_part), (theirs, their_part) = (mean_distance(c, c, pairs) for c in (q, p))
        mass = batch.mass
        if unbiased:
            mass = mass.where(our_part * their_part > 0, torch.finfo(mass.dtype).eps ** 2 * mass)
        else:
            ours = ours * our_part
            theirs = theirs * their_part
        terms = torch.stack([across, (ours + theirs) / 2, torch.ones_like(across)], 1)
        parts.append(batch.collect(mass[:, None] * terms))
    across, within, mass = torch.stack(parts).sum(0).unbind(1)
    return across / mass, within / mass


def compared(problem: Problem) -> list[ClassBatch]:
    """The classes of a problem whose samples are compared, if leaving the others out is right."""
    batches = split_classes(problem)
    if not batches:
        raise ValueError("The samples have no label in common. Drop the labels to compare them.")
    if is_masked(batches):
        raise RuntimeError(
            "A metric cannot read integer labels under torch.vmap, torch.func or a CUDA graph. "
            "Call it outside, or pass the labels as one-hot floats."
        )
    if problem.target.labels is not None and readable(problem.target.labels):
        _refuse_lost_classes(problem.particles, problem.target)
    return batches


def precise(cloud: Cloud) -> Cloud:
    """In float64 where the device has it, for sums that nearly cancel."""
    cloud = cloud.map(lambda part: widened(part) if part.is_floating_point() else part)
    return cloud if cloud.weights is None else cloud.reweighed(torch.ones_like(cloud.weights))


def _refuse_lost_classes(particles: Cloud, target: Cloud) -> None:
    """A class of k rows is all in the target by chance with the probability (m / (n + m))ᵏ."""
    labels = torch.cat([hard_labels(particles), hard_labels(target)], 1)  # type: ignore[list-item]
    present = (torch.cat([particles.masses(), target.masses()], 1) > 0).float()
    real = present * (row_numbers(labels) >= particles.points.shape[1])
    sizes, real_sizes = class_sums(torch.stack([present, real], -1), labels, labels).unbind(-1)
    lost = (sizes == real_sizes) & (real > 0)
    if particles.labels is not None and particles.labels.is_floating_point():
        masses = torch.nn.functional.pad(particles.average(particles.labels)[:, 0], (0, 1))
        lost &= masses.gather(1, labels.clamp(0, masses.shape[1] - 1)) == 0
    chances = present * (real.sum(1, keepdim=True) / present.sum(1, keepdim=True)) ** sizes
    error = ((sizes * chances * (1 - chances)).sum(1) + 1).sqrt()
    if (lost.sum(1) - chances.sum(1) > _CHANCE * error).any():
        raise ValueError(
            f"Only the target has the label(s) {labels[lost].unique().tolist()}, in too many rows "
            "for chance. Classes are compared one by one, so no value would show that the "
            "particles lack these. Compare the samples without labels, or drop those target rows."
        )


def _with_sources(problem: Problem, unbiased: bool) -> tuple[Cloud, Cloud]:
    """Both samples with ids: the given groups, or exact duplicates, or else one for each row."""
    particles, target, _ = problem
    both = pool(particles, target)
    ids = row_numbers(both.points)
    if unbiased:
        ids = find_groups(both, search=None)
    ours, theirs = ids.tensor_split([particles.points.shape[1]], 1)
    return particles._replace(groups=ours), target._replace(groups=theirs)


def _standardised(problem: Problem) -> Problem:
    """No f-divergence depends on the units. The gradient passes through the columns' scales."""
    sides = standardised(problem.particles, problem.target, clip=True)[1]
    units = pool(*sides).units()
    particles, target = (c._replace(points=c.points * (units.detach() / units)) for c in sides)
    return Problem(particles, target, particles)


def _is_large(batch: ClassBatch) -> bool:
    particles, target, _ = batch.problem
    rows = particles.points.shape[1] + target.points.shape[1]
    return rows > _LARGE and len(particles.points) == 1 and readable(particles.points)


def _by_local_fits(estimator: SampleEstimator, problem: Problem, bandwidth: Tensor) -> _Judged:
    held_out = HeldOut(with_groups(problem), _HELD_OUT_ROWS)
    log_ratios = held_out.log_ratios(estimator, bandwidth[:, None])
    return _Judged(held_out.target, held_out.particles, *log_ratios)


def _by_landmarks(problem: Problem) -> _Judged:
    """Each half of the rows is judged by a fit to the other half."""
    particles, target, _ = with_groups(problem)
    both = pool(particles, target)
    sides = (row_numbers(both.points)[0] >= particles.points.shape[1]).long()
    groups = pooled_groups(particles, target)
    folds = folds_of(both.points[0], 2, groups=None if groups is None else groups[0], strata=sides)
    both = both._replace(weights=both.masses(), groups=row_numbers(both.points))
    if groups is not None:
        both = both._replace(groups=groups)
    log_ratios = both.points.new_zeros(len(folds))
    for fold in (0, 1):
        known = [(folds != fold) & (sides == side) for side in (0, 1)]
        samples = [both.map(itemgetter((0, rows))).samples() for rows in known]
        model = fit_log_ratios(*samples)[None].model
        held = (folds == fold).nonzero()[:, 0]
        log_ratios = log_ratios.index_add(0, held, model.log_ratio(both.points[0, held]))
    ours, theirs = log_ratios[None, None].tensor_split([particles.points.shape[1]], 2)
    return _Judged(target, particles, theirs, ours)


def _believable(divergence: Algebra, p: Cloud, q: Cloud) -> tuple[Tensor, Tensor]:
    """The range of log-ratios that n rows can support, each end (batch, 1).

    It is ±log n, and half that on a side where one extreme ratio could outweigh √n other rows.
    """
    rows = torch.minimum(*((cloud.masses() > 0).sum(-1, keepdim=True) for cloud in (p, q)))
    reach = (rows.to(p.points.dtype) + 1).log()
    costs = -divergence.look_up("slope", -reach), divergence.look_up("h", reach)
    low, high = (torch.where(cost > (reach / 2).exp(), reach / 2, reach) for cost in costs)
    return -low, high


def _mean(cloud: Cloud, values: Tensor) -> Tensor:
    """Over the rows: (entries, powers, rows) to (entries, powers)."""
    return (cloud.masses()[:, None] * values).sum(-1)

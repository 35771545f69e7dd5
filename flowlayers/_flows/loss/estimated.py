"""The fields of `FlowLoss(estimator)`: a flow's step, fitted on rows other than those it moves.

A row that shapes its own fit is its own nearest neighbour, and the sample shrinks. So each half of
the generated rows rides along a step that the other half takes.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.densities import Score, scores_at
from flowlayers._base.ranks import Ranks, mean_over_ranks, together
from flowlayers._base.samples import Cloud, Samples
from flowlayers._base.subsets import subset, take
from flowlayers._estimators.bandwidth import length_of
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.from_density import SVGD
from flowlayers._flows.loss.moments import RIDGE, ridge_solved
from flowlayers._flows.loss.pairing import facing, in_order, pairing_of
from flowlayers._flows.schedules import Constant
from flowlayers._flows.state import State
from flowlayers._flows.stepper import Stepper, is_auto
from flowlayers._ops.neighbours import median_square_distance
from flowlayers._ops.pulls import cross_moment_product

_SCALES = (0.8, 0.4, 0.2)  # "auto" averages these multiples of the median rule between the sides
_MEDIAN_ROWS = 64
_GOLDEN = (5**0.5 - 1) / 2
_HALVES = (slice(0, None, 2), slice(1, None, 2))


def towards_sample(
    estimator: Estimator, generated: Cloud, target: Cloud, call: int, ranks: Ranks
) -> Tensor:
    """Half of: the step from generated rows to as many target rows, less the step back.

    When both sides agree, the two steps have one distribution, whatever the estimator's own bias.
    Each `call` takes other target rows, where there are more than enough.
    """
    m, hard = target.points.shape[1], _has_classes(generated) and _has_classes(target)
    plain = [c if hard else c._replace(labels=None) for c in (generated, target)]
    masses = pairing_of(plain[0], plain[1], 0).masses
    order, their_order = in_order(plain[0], masses[:, m:]), in_order(plain[1], masses[:, :m])
    weights = masses[:, m:].gather(1, order)
    place = (call + 1) * _GOLDEN % 1
    chosen = their_order.gather(1, facing(weights, masses[:, :m].gather(1, their_order), place))
    # With few target rows, one would come twice in a half. Then both sides lose a row.
    fresh = torch.cat([torch.ones_like(chosen[:, :2]).bool(), chosen[:, 2:] != chosen[:, :-2]], 1)
    ours, theirs = _rows(generated, order, weights * fresh), _rows(target, chosen, weights * fresh)

    copies = 1
    if is_auto(estimator):
        sides = (subset(cloud, _MEDIAN_ROWS)[0] for cloud in (generated, target))
        median, copies = length_of(median_square_distance(*sides)), len(_SCALES)
        estimator = _with_bandwidth(estimator, torch.cat([scale * median for scale in _SCALES]))
    stepper = Stepper(estimator, schedule=Constant(1.0), shared=ranks)

    def step(half: slice, other: slice) -> Tensor:
        first, second = (_sample(cloud.rows(other), copies) for cloud in (ours, theirs))
        riders = _sample(ours._replace(weights=weights).rows(half), copies)
        change = _ridden(stepper, first, riders, second) - _ridden(stepper, second, riders, first)
        return change.unflatten(0, (copies, -1)).mean(0) / 2

    return _by_halves(step, ours.points, order) * (masses[:, m:, None] > 0)


def towards_density(
    estimator: Estimator | None, generated: Cloud, target: Any, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """The field, and the value that `_stein_discrepancy` gives."""
    plain = generated if _has_classes(generated) else generated._replace(labels=None)
    order = in_order(plain, generated.masses())
    ours = _rows(generated, order, generated.masses().gather(1, order))
    # Each rank's log-density may rest on its own mini-batch.
    scores = together(lambda: scores_at(target, ours.points)[0], ranks=ranks)[0]
    scores = mean_over_ranks(scores, ranks)
    # Euler's step is linear in the scores, so Stein's identity holds. A damped one would widen.
    variance, stiffness = (
        cloud.variance().mean(-1, keepdim=True).clamp_min(1e-30)
        for cloud in (ours, ours._replace(points=scores))
    )
    damping = 1 + (variance * stiffness).sqrt()
    size = torch.where(variance > 1e-30, variance, 1) / damping
    fitter = SVGD() if estimator is None else estimator
    stepper = Stepper(fitter, 2 * size[:, 0, 0], "euler", schedule=Constant(1.0), shared=ranks)

    def step(half: slice, other: slice) -> Tensor:
        riders, particles, known = ours.rows(half), ours.rows(other), scores[:, other]
        score = Score(lambda _: known.flatten(0, 1))
        field = _ridden(stepper, _sample(particles), _sample(riders), score)
        if estimator is None:
            field = field + _stein_moments(riders, particles, known, variance) * size
        return field

    return _by_halves(step, ours.points, order), _stein_discrepancy(ours, scores)


def _stein_moments(riders: Cloud, particles: Cloud, scores: Tensor, variance: Tensor) -> Tensor:
    """(I + E s zᵀ)(C + λ)⁻¹ x, the counterpart of `moment_field` for the scores s at the rows z."""
    ours, theirs = (_shares(cloud.masses()) for cloud in (riders, particles))
    centre = (ours * riders.points).sum(1, keepdim=True)
    unit = variance.sqrt()
    solved = (
        ridge_solved((riders.points - centre) / unit, ours, RIDGE * torch.ones_like(unit)) / unit
    )
    return solved + cross_moment_product(solved, particles.points - centre, theirs * scores)


def _shares(masses: Tensor) -> Tensor:
    return (masses / masses.sum(1, keepdim=True).clamp_min(1e-30))[..., None]


def _stein_discrepancy(cloud: Cloud, scores: Tensor) -> Tensor:
    """(v |E s|² + |E s (x − μ)ᵀ + I|²) / d for the scores s, with v the mean variance: (batch,).

    Both means vanish at the target. Each square is a product of two halves' estimates, so that
    noise adds nothing to it.
    """
    x, d = cloud.points - cloud.mean(), cloud.points.shape[-1]
    s, t = (scores[:, half] * _shares(cloud.masses()[:, half]) for half in _HALVES)
    y, z = (x[:, half] for half in _HALVES)
    means = (s.sum(1) * t.sum(1)).sum(-1) * cloud.variance().mean((1, 2))
    traces = (s * y).sum((1, 2)) + (t * z).sum((1, 2))
    return (means + (cross_moment_product(y, z, t) * s).sum((1, 2)) + traces + d) / d


def _with_bandwidth(estimator: Estimator, bandwidth: Tensor) -> Estimator:
    twin = copy.copy(estimator)
    twin.bandwidth = bandwidth
    return twin


def _has_classes(cloud: Cloud) -> bool:
    return cloud.labels is not None and not cloud.labels.is_floating_point()


def _rows(cloud: Cloud, index: Tensor, weights: Tensor) -> Cloud:
    labels = cloud.labels
    if labels is not None:
        labels = take(labels, index) if labels.is_floating_point() else labels.gather(1, index)
    return Cloud(take(cloud.points, index), weights, labels)


def _sample(cloud: Cloud, copies: int = 1) -> Samples:
    """`copies` of the batch. A half that is all padding gets weights, since no fit takes none."""
    points, weights, labels = cloud
    if weights is not None:
        weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, 1)
    return Samples.unchecked(points, weights, labels).map(lambda t: torch.cat([t] * copies))


def _ridden(stepper: Stepper, particles: Samples, riders: Samples, target: Any) -> Tensor:
    """How far `riders` move in one step. It is not a flow's first, which would add noise."""
    moved = stepper.step(State(particles, riders, steps=1), target)[0].riders
    assert moved is not None
    return moved.points - riders.points


def _by_halves(step: Any, points: Tensor, order: Tensor) -> Tensor:
    """`step(half, other half)` for both halves of the rows in `order`, back in their own order."""
    field = torch.zeros_like(points)
    if points.shape[1] > 1:
        for half, other in (_HALVES, _HALVES[::-1]):
            field[:, half] = step(half, other)
    return torch.empty_like(field).scatter_(1, order[..., None].expand_as(field), field)

"""The fields of `FlowLoss(estimator)`: a flow's step, fitted on rows other than those it moves.

A row that shapes its own fit is its own nearest neighbour, and the sample shrinks. So each half of
the generated rows follows a step that the other half takes.
"""

import torch
from torch import Tensor

from flowlayers._base.densities import scores_at
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import picked, scrambled, subset
from flowlayers._estimators.bandwidth import classes_of, length_of
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.fitting import bandwidth_of
from flowlayers._flows.options import is_auto
from flowlayers._flows.sample.step import step_to_sample
from flowlayers._loss.moments import moment_field
from flowlayers._loss.pairing import facing, in_order, pairing_of
from flowlayers._ops.neighbours import median_square_distance

_SCALES = (0.8, 0.4, 0.2)  # "auto" averages these multiples of the median rule between the sides
_MEDIAN_ROWS = 64
_MOMENTS = 1.5  # times their share in the default field
_GOLDEN = (5**0.5 - 1) / 2
HALVES = (slice(0, None, 2), slice(1, None, 2))


def estimated_field(
    estimator: Estimator, generated: Cloud, target: Cloud, call: int, ranks: Ranks
) -> Tensor:
    """Half of: the step from generated rows to as many target rows, less the step back.

    When both sides agree, the two steps have one distribution, whatever the estimator's own bias.
    Each `call` takes other target rows, where there are more than enough.
    """
    if estimator.takes_scores:
        scores_at(Samples(target.points), generated.points)  # says what it takes instead
    m, hard = target.points.shape[1], has_classes(generated) and has_classes(target)
    plain = [c if hard else c._replace(labels=None) for c in (generated, target)]
    masses = pairing_of(plain[0], plain[1], 0).masses
    order, their_order = mixed(plain[0], masses[:, m:]), mixed(plain[1], masses[:, :m])
    weights = masses[:, m:].gather(1, order)
    place = (call + 1) * _GOLDEN % 1
    chosen = their_order.gather(1, facing(weights, masses[:, :m].gather(1, their_order), place))
    # With few target rows, one would come twice in a half. Then both sides lose a row.
    fresh = torch.cat([torch.ones_like(chosen[:, :2]).bool(), chosen[:, 2:] != chosen[:, :-2]], 1)
    ours, theirs = (
        weighed_rows(generated, order, weights * fresh),
        weighed_rows(target, chosen, weights * fresh),
    )

    bandwidth, copies, field = None, 1, torch.zeros_like(ours.points)
    if is_auto(estimator):
        sides = (subset(cloud, _MEDIAN_ROWS)[0] for cloud in (generated, target))
        median, copies = length_of(median_square_distance(*sides)), len(_SCALES)
        bandwidth = torch.cat([scale * median for scale in _SCALES])
    for half, other in both_ways(ours):
        first, second = (tiled(cloud.rows(other), copies) for cloud in (ours, theirs))
        queries = tiled(ours._replace(weights=weights).rows(half), copies)
        for sign, problem in (
            (1, Problem(first, second, queries)),
            (-1, Problem(second, first, queries)),
        ):
            groups = classes_of(estimator, problem, 1)
            width = bandwidth_of(estimator, problem, groups) if bandwidth is None else bandwidth
            change = step_to_sample(estimator, problem, groups, width, None, True, ranks)[0]
            field[:, half] += sign / 2 * change.unflatten(0, (copies, -1)).mean(0)
    field = in_own_order(field, order)
    if is_auto(estimator) and (hard or generated.labels is None):
        # A local step is blind to target rows that no generated row is near.
        field += _MOMENTS * moment_field(*plain)
    return field * (masses[:, m:, None] > 0)


def mixed(cloud: Cloud, masses: Tensor) -> Tensor:
    """`in_order`, but shuffled within a class: rows that alternate must not fill one half each."""
    shuffle = scrambled((masses > 0).cumsum(1))
    return shuffle.gather(1, in_order(picked(cloud, shuffle), masses.gather(1, shuffle)))


def has_classes(cloud: Cloud) -> bool:
    return cloud.labels is not None and not cloud.labels.is_floating_point()


def weighed_rows(cloud: Cloud, index: Tensor, weights: Tensor) -> Cloud:
    return picked(cloud, index)._replace(weights=weights)


def tiled(cloud: Cloud, copies: int = 1) -> Cloud:
    """So many of the batch. A half that is all padding gets weights, since no fit takes none."""
    points, weights, labels = cloud[:3]
    if weights is not None:
        weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, 1)
        weights = weights / weights.sum(-1, keepdim=True)
    return Cloud(*(t if t is None else torch.cat([t] * copies) for t in (points, weights, labels)))  # type: ignore[arg-type]


def both_ways(cloud: Cloud) -> tuple[tuple[slice, ...], ...]:
    """Each half of the rows with the other. A single row has none."""
    return (HALVES, HALVES[::-1]) if cloud.points.shape[1] > 1 else ()


def in_own_order(field: Tensor, order: Tensor) -> Tensor:
    return torch.empty_like(field).scatter_(1, order[..., None].expand_as(field), field)

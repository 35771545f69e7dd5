"""The default field for class probabilities, at about the price of one problem.

A row cannot leave out a partner in each of its classes. So each half of the generated rows is
attracted by half of the target's and repelled by its other half, and no row meets itself. Both are
taken in runs of one length, since a short run lacks more classes than a long one.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, row_numbers, scrambled
from flowlayers._loss.field import Result, factors_of
from flowlayers._loss.lengths import centre_of, drawn_in, nearness
from flowlayers._loss.moments import MEAN_GAIN, moment_field
from flowlayers._loss.pairing import VALUE_ROWS
from flowlayers._ops.soft_attraction import SoftAttraction, class_distances, class_weights

_FAINTEST = 1e-5  # A smaller probability is 0. Its products would be denormal, and those are slow.
_REACH = 4.0  # typical radii, within which a row counts for a length or a mean


def soft_field(generated: Cloud, target: Cloud, with_field: bool) -> Result:
    """The field, (batch, n, d), and the value, (batch,). One side's labels may be integers."""
    classes = max(c.labels.shape[-1] for c in (generated, target) if c.labels.ndim == 3)  # type: ignore[union-attr]
    centre = centre_of(generated)
    ours, theirs = (
        Cloud(side.points - centre, side.masses(), _probabilities(side, classes))
        for side in (generated, target)
    )
    have, want = (class_weights(_members(side)).sum(1, keepdim=True) for side in (ours, theirs))
    shares = have * (want > 0)
    value = _value(ours, picked(theirs, _shuffled(theirs)[:, :VALUE_ROWS]), shares)
    if not with_field:
        return Result(torch.zeros_like(ours.points), value)
    assert ours.labels is not None and theirs.labels is not None
    # The moments are those of all rows together, with the classes in equal shares.
    wanted = (ours.labels * (want > 0)).sum(-1)
    even = theirs.reweighed((theirs.labels * shares / want.clamp_min(1e-30)).sum(-1) + 1e-30)
    moments = moment_field(Cloud(*ours.reweighed(wanted + 1e-30)[:2]), Cloud(*even[:2]))
    return Result(_attracted(ours, theirs).addcmul_(moments, wanted[..., None]), value)


def _probabilities(cloud: Cloud, classes: int) -> Tensor:
    labels = cloud.labels
    assert labels is not None
    if not labels.is_floating_point():
        known = (labels >= 0) & (labels < classes)
        return one_hot(labels * known, classes).to(cloud.points) * known[..., None]
    return pad(labels.where(labels > _FAINTEST, 0), (0, classes - labels.shape[-1]))


def _members(cloud: Cloud, normalised: bool = False) -> Cloud:
    assert cloud.labels is not None
    weights = cloud.labels * cloud.masses()[..., None]
    return Cloud(
        cloud.points,
        labels=weights / weights.sum(1, keepdim=True).clamp_min(1e-30) if normalised else weights,
    )


def _members_by_runs(cloud: Cloud, length: int) -> Cloud:
    """Normalised `_members`, in which each run of so many rows has the same weight in a class."""
    n = cloud.points.shape[1]
    places = torch.arange(-(-n // length) * length, device=cloud.points.device) % n
    rows = _members(cloud.map(lambda part: part[:, places]))
    runs = class_weights(rows).unflatten(1, (-1, length))
    weights = (runs / runs.sum(2, keepdim=True).clamp_min(1e-30)).flatten(1, 2)
    return rows._replace(labels=weights / weights.sum(1, keepdim=True).clamp_min(1e-30))


def _shuffled(cloud: Cloud) -> Tensor:
    return scrambled(row_numbers(cloud.points))


def _halves(cloud: Cloud, order: Tensor) -> Cloud:
    """The batch, twice over: the first half of each entry, and then the second."""
    odd = order.shape[1] % 2
    rows = picked(cloud, torch.cat([order, order[:, :odd]], 1))
    weights = rows.masses() * pad(torch.ones_like(order), (0, odd))
    assert rows.labels is not None
    return Cloud(*(torch.cat(part.chunk(2, 1)) for part in (rows.points, weights, rows.labels)))


def _attracted(generated: Cloud, target: Cloud) -> Tensor:
    order = _shuffled(generated)
    halves = _halves(generated, order)
    rows = _members(halves, True)
    theirs = _halves(target, _shuffled(target))
    run = min(halves.points.shape[1], theirs.points.shape[1])
    theirs = _members_by_runs(theirs, run)
    others = _members_by_runs(halves, run).map(lambda part: part.roll(len(order), 0))
    assert halves.labels is not None
    met = (
        class_weights(rows).sum(1) * class_weights(theirs).sum(1) * class_weights(others).sum(1)
        > 0.5
    )[:, None]
    memberships = halves.labels * met

    # Two moments of each side in each class give the typical distance, and the gap of the means.
    near = [
        drawn_in(m.points, nearness(m.points, class_weights(m).sum(-1)), _REACH)
        for m in (rows, theirs, others)
    ]
    means = [class_weights(m).mT @ z for m, z in zip((rows, theirs, others), near, strict=True)]
    squares = [
        (class_weights(m) * z.square().sum(-1, keepdim=True)).sum(1)
        for m, z in zip((rows, theirs, others), near, strict=True)
    ]
    apart = squares[0] + (squares[1] + squares[2]) / 2 - (means[0] * (means[1] + means[2])).sum(-1)
    shares = (memberships * halves.masses()[..., None]).sum(1)
    length = ((shares * apart).sum(1) / shares.sum(1).clamp_min(1e-30)).clamp_min(0).sqrt()
    length = length.where(length > 0, 1)[:, None, None]

    sides = [
        Cloud(side.points / length, labels=class_weights(side) * met) for side in (theirs, others)
    ]
    passes = SoftAttraction(sides, Cloud(rows.points / length, labels=class_weights(rows)))
    mass, concentration = passes.shares()
    share = mass.new_full(
        (len(mass), 1), target.points.shape[1] / (target.points.shape[1] + order.shape[1])
    )
    alone = concentration[:, :, None, None].expand(-1, -1, 1, mass.shape[3], -1)
    factors = factors_of(mass.flatten(3), alone.flatten(3), share, rows.points.shape[-1])
    field = passes.displacement(factors.view(mass.shape) * memberships[:, None, None]) * length
    field += memberships @ (MEAN_GAIN * (means[1] - means[2]))
    field = torch.cat(field.chunk(2), 1)[:, : order.shape[1]]
    return field[:, order[0].argsort()]


def _value(generated: Cloud, target: Cloud, shares: Tensor) -> Tensor:
    """The unbiased energy distance, as a mean over the classes that have pairs on both sides."""
    ours, theirs = _members(generated, True), _members(target, True)
    across = (class_weights(ours) * class_distances(ours.points, theirs)).sum(1)
    rests = [
        class_weights(side).sum(1) - class_weights(side).square().sum(1) for side in (ours, theirs)
    ]
    within = torch.stack(
        [
            (class_weights(side) * class_distances(side.points, side)).sum(1) / rest.clamp_min(1e-3)
            for side, rest in zip((ours, theirs), rests, strict=True)
        ]
    ).sum(0)
    counted = shares[:, 0] * (rests[0].minimum(rests[1]) > 0.05)
    return (counted * (2 * across - within)).sum(1) / counted.sum(1).clamp_min(1e-30)

"""Making the two sides look alike: equal classes, and a partner that each target row leaves out.

A generated row sees the other generated rows of its class. A target row sees all but its partner,
so that it sees as many. With equal contexts the partner is a row drawn for the same context.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import running_shares, widened
from flowlayers._base.groups import class_sums
from flowlayers._base.samples import Cloud

_PLACE = 382  # thousandths into a row's mass: off the middle, where equal masses would tie
_VALUE_ROWS = 1024  # The value needs the target's own pairs, so it takes about this many rows.


class Pairing(NamedTuple):
    """All are (batch, m + n), for the target's rows and then the generated ones, unless stated."""

    masses: Tensor  # each side sums to 1, and a class has the same mass on both; else 0
    value_masses: Tensor  # the same, among the rows that the value uses
    partners: Tensor  # the generated row that each row leaves out: for one of those, itself
    followers: Tensor  # (batch, n) the next generated row of the class; at its end, the row itself
    target_share: Tensor  # (batch, n) or (batch, 1): the target's part of the class's rows
    stride: int  # The value uses every so many target rows.


def pairing_of(generated: Cloud, target: Cloud, conditions: int) -> Pairing:
    """For integer labels or none. The last `conditions` columns are the context."""
    (batch, n, _), m = generated.points.shape, target.points.shape[1]
    stride = -(-m // max(n, _VALUE_ROWS))
    ours, theirs = (torch.arange(size, device=generated.points.device) for size in (n, m))
    valued = (theirs % stride == 0).to(target.points.dtype)
    if conditions or any(part is not None for part in (*generated[1:], *target[1:])):
        return _general(generated, target, conditions, valued, stride)
    own = generated.masses() * (n > 1)
    partners = torch.cat([(1000 * theirs + _PLACE) * n // (1000 * m), ours])
    return Pairing(
        torch.cat([target.masses() * (n > 1), own], 1),
        torch.cat([(valued * ((n > 1) / -(-m // stride))).expand(batch, m), own], 1),
        partners.expand(batch, -1),
        (ours + 1).clamp_max(n - 1).expand(batch, n),
        own.new_full((batch, 1), m / (m + n)),
        stride,
    )


def in_order(cloud: Cloud, masses: Tensor, conditions: int = 0) -> Tensor:
    """The rows by class, and within it by context, with those of no mass last: (batch, n)."""
    last = torch.iinfo(torch.long).max
    classes = torch.zeros_like(masses).long() if cloud.labels is None else cloud.labels
    classes = classes.masked_fill(masses == 0, last)
    if not conditions:
        return classes.argsort(dim=1, stable=True)
    # Any direction serves on which unequal contexts seldom agree.
    direction = torch.arange(1, conditions + 1, device=masses.device).to(masses.dtype).cos()
    heights = widened(cloud.points[..., -conditions:] * direction).sum(-1)
    order = heights.argsort(dim=1, stable=True)
    return order.gather(1, classes.gather(1, order).argsort(dim=1, stable=True))


def facing(ours: Tensor, theirs: Tensor, place: float = _PLACE / 1000) -> Tensor:
    """Lay both sides' masses along one line. For each of ours: their row at `place` within it."""
    ends, other = running_shares(widened(ours)), running_shares(widened(theirs))
    spots = ends - (1 - place) * widened(ours)
    return torch.searchsorted(other, spots, right=True).clamp_max(theirs.shape[1] - 1)


def class_totals(columns: list[Tensor], generated: Cloud, target: Cloud) -> tuple[Tensor, ...]:
    """For each of `columns`, (batch, m + n), its sum over each row's class."""
    values = torch.stack(columns, -1)
    if generated.labels is None or target.labels is None:
        return values.sum(1, keepdim=True).expand_as(values).unbind(-1)
    labels = torch.cat([target.labels, generated.labels], 1)
    return class_sums(values, labels, labels).unbind(-1)


def _general(
    generated: Cloud, target: Cloud, conditions: int, valued: Tensor, stride: int
) -> Pairing:
    n, m = generated.points.shape[1], target.points.shape[1]
    a = torch.nn.functional.pad(target.masses(), (0, n))
    b = torch.nn.functional.pad(generated.masses(), (m, 0))
    v = a * torch.nn.functional.pad(valued, (0, n))
    columns = [a, b, v, a.square(), b.square(), b.sign(), v.sign()]
    of_a, of_b, of_v, squares_a, squares_b, drawn, valued_rows = (
        total.clamp_min(1e-18) for total in class_totals(columns, generated, target)
    )
    met = (drawn > 1) & (of_a > 1e-18)
    counted = met & (valued_rows > 1)
    counted = torch.where(counted.any(1, keepdim=True), counted, met)
    masses = torch.stack([(b + a * of_b / of_a) * met, (b + v * of_b / of_v) * counted])
    masses, value_masses = masses / masses[..., m:].sum(-1, keepdim=True).clamp_min(1e-30)
    size_a, size_b = of_a.square() / squares_a, of_b.square() / squares_b

    theirs, ours = masses[:, :m], masses[:, m:]
    their_order, order = in_order(target, theirs, conditions), in_order(generated, ours, conditions)
    found = order.gather(1, facing(theirs.gather(1, their_order), ours.gather(1, order)))
    itself = torch.arange(n, device=order.device).expand_as(order)
    followers = torch.empty_like(order).scatter_(1, order, order.roll(-1, 1))
    follows = (ours.gather(1, followers) > 0) & (followers != order[:, :1])
    if generated.labels is not None:
        follows &= generated.labels.gather(1, followers) == generated.labels
    return Pairing(
        masses,
        value_masses,
        torch.cat([torch.empty_like(found).scatter_(1, their_order, found), itself], 1),
        torch.where(follows, followers, itself),
        (size_a / (size_a + size_b))[:, m:],
        stride,
    )

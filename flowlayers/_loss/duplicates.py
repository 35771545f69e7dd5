"""Generated rows that repeat, as when ranks share their noise, or a row comes in several views.

A row leaves itself out of its own repulsion. Left in, its duplicate would take all of that, and the
sample would shrink. So each set of duplicates counts as one row, and they all get its field.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import class_sums, hard_labels
from flowlayers._base.devices import on_host
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, row_numbers, take
from flowlayers._ops.registry import operation
from flowlayers._stats.duplicates import find_groups_of_both, group_sums
from flowlayers._stats.equal_rows import first_copies, merged

_PROBES = 16  # generated rows that the quick look measures
_DIMENSIONS = 5  # that it assumes at most. With more, clean rows on a manifold would alarm it.
_ALARM = 2.5  # its mean statistic, which is at most about 1 for clean rows


class Distinct(NamedTuple):
    """A sample's distinct rows, followed by their duplicates as padding."""

    cloud: Cloud
    places: Tensor  # (batch, n): where each given row, or the first of its duplicates, now stands

    def restored(self, field: Tensor) -> Tensor:
        """A field at these rows as one at the given rows."""
        return take(field, self.places)


class _First(NamedTuple):
    rows: Tensor  # (batch, n)


def may_repeat(generated: Cloud, target: Cloud) -> Tensor:
    """A quick look, (batch, 1): are generated rows far nearer to each other than to the target's?

    Between like samples in k dimensions, (nearest target row / nearest generated row)ᵏ is about the
    ratio of their sizes.
    """
    _, n, d = generated.points.shape
    step = max(n // _PROBES, 1)
    rows = torch.cat([generated.points, target.points], 1).sub_(generated.points[:, :1])
    lengths = torch.linalg.vector_norm(rows, dim=-1).square_()[:, None]
    squares = torch.baddbmm(lengths, rows[:, :n:step], rows.mT, alpha=-2)
    ours, theirs = squares.add_(lengths[..., :n:step].mT).clamp_min_(0).tensor_split([n], -1)
    ours[..., ::step].diagonal(0, 1, 2).fill_(torch.inf)
    for part, weights in ((ours, generated.weights), (theirs, target.weights)):
        if weights is not None:
            part.masked_fill_(weights[:, None] == 0, torch.inf)
    odds = (theirs.amin(-1) / ours.amin(-1)).pow_(min(d, _DIMENSIONS) / 2)
    return ~(odds.mul_(theirs.shape[-1] / n).log1p_().mean(1, keepdim=True) <= _ALARM)


def distinct(generated: Cloud, target: Cloud, conditions: int) -> Distinct:
    """The last `conditions` columns are the context."""
    first = first_duplicates(generated, target, conditions).rows
    order = (first != row_numbers(first)).to(torch.uint8).argsort(dim=1, stable=True)
    return Distinct(picked(merged(generated, first), order), order.argsort(1).gather(1, first))


@operation(lambda ours, *_: [ours.points.new_empty(ours.points.shape[:2], dtype=torch.long)])
def first_duplicates(generated: Cloud, target: Cloud, conditions: int) -> _First:
    """For each generated row, the first of its duplicates.

    A value or a tight cluster that the target has too is a mode. A set that fills most of its class
    is a collapse, and so are near-equal draws for one context. Those rows stand alone, to part.
    """
    itself = row_numbers(generated.points)
    suspect = may_repeat(generated, target)
    if on_host(suspect) and not suspect.any():
        return _First(itself.contiguous())
    ours = Cloud(generated.points, generated.masses(), hard_labels(generated))
    theirs = Cloud(target.points, target.masses(), hard_labels(target))

    m = target.points.shape[1]
    pooled = [
        torch.cat([a, b], 1)
        for a, b in zip(theirs, ours, strict=True)
        if a is not None and b is not None
    ]
    first = first_copies(Cloud(*pooled))[:, m:] - m
    first = _without_collapses(first.where(first >= 0, itself), ours)
    if not conditions:
        near = find_groups_of_both(merged(ours, first), theirs)[0].gather(1, first)
        first = _without_collapses(near, ours)
    return _First(first.where(suspect, itself))


def _without_collapses(first: Tensor, cloud: Cloud) -> Tensor:
    present = cloud.masses() > 0
    labels = torch.zeros_like(first) if cloud.labels is None else cloud.labels
    class_sizes = class_sums(present[..., None].long(), labels, labels)[..., 0]
    return first.where(2 * group_sums(first, present) <= class_sizes, row_numbers(first))

"""Generated rows that repeat, as when ranks share their noise.

A row leaves itself out of its own repulsion. Left in, its twin would take all of it, and the sample
would shrink. So each row counts once, with its twins' weight, and they all get its field.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, take
from flowlayers._stats.equal_rows import first_copies, merged

_FEWEST = 8  # A value that fills more of a batch than one in so many is a collapse, and must part.


class Distinct(NamedTuple):
    """A sample's distinct rows, followed by their twins as padding."""

    cloud: Cloud
    places: Tensor  # (batch, n): where each given row, or its first twin, now stands

    def restored(self, field: Tensor) -> Tensor:
        """A field at these rows as one at the given rows."""
        return take(field, self.places)


def may_repeat(generated: Cloud) -> Tensor:
    """A quick look: whether over one row in 64 has another's sum. Fewer twins do no harm."""
    sums = generated.points.sum(-1)
    if generated.weights is not None:
        sums = sums.masked_fill(generated.weights == 0, torch.nan)
    return (sums.sort().values.diff() == 0).sum() > sums.numel() // 64


def distinct(generated: Cloud, target: Cloud) -> Distinct:
    """A value that the target has too is no twin: the rows are discrete."""
    m, n = target.points.shape[1], generated.points.shape[1]
    pooled = torch.cat([target.points, generated.points], 1)
    masses = torch.cat([target.masses(), generated.masses()], 1)
    if (labels := generated.labels) is not None:
        columns = labels if labels.is_floating_point() else labels[..., None].to(pooled)
        own = first_copies(Cloud(torch.cat([generated.points, columns], -1), generated.weights))
    first = first_copies(Cloud(pooled, masses))[:, m:] - m
    first, shared = first.clamp_min(0) if labels is None else own, first < 0
    itself = torch.arange(n, device=first.device).expand_as(first)
    counts = torch.zeros_like(first).scatter_add(1, first, (~shared).long()).gather(1, first)
    first = first.where(~shared & (counts * _FEWEST <= n), itself)
    order = (first != itself).to(torch.uint8).argsort(dim=1, stable=True)
    return Distinct(picked(merged(generated, first), order), order.argsort(1).gather(1, first))

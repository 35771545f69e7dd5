"""Generated rows that repeat, as when ranks share their noise.

A row leaves itself out of its own repulsion. Left in, its twin would take all of it, and the sample
would shrink. So each row counts once, with its twins' weight, and they all get its field.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.copies import first_copies, merged
from flowlayers._base.devices import readable
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, take
from flowlayers._ops.neighbours import nearest

_FEWEST = 8  # A value that fills more of a batch than one in so many is a collapse, and must part.
_LOOKED_AT, _MOST_VIEWS = 128, 12
_NEAR = 0.6  # of the distance to the next row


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


def mention_shared_noise(rows: Distinct) -> None:
    """For the rows of several ranks."""
    if (rows.places.amax(1) < 0.75 * rows.places.shape[1]).any():
        warn(
            "shared noise",
            "The generated rows repeat, so the ranks seem to share their noise. The loss counts "
            "each row once and is still right, but the other ranks add nothing. Seed each rank "
            "differently, as with torch.manual_seed(seed + self.global_rank) in on_fit_start.",
        )


def mention_views(generated: Cloud, target: Cloud, conditions: int) -> None:
    """Warn if most rows come in small, tight groups of one size, as the target's rows do not."""
    if conditions or not readable(generated.points) or generated.points.shape[1] < 32:
        return
    if _grouped(generated) > 0.8 and _grouped(target) < 0.3:
        warn(
            "views",
            "Most generated rows have a near-twin, as augmented views of one row do, and that "
            "makes the sample too narrow. Pass the views as a batch, (views, n, d), so that each "
            "is a problem of its own: criterion(torch.stack([first, second]), target).",
        )


def _grouped(cloud: Cloud) -> float:
    """The largest share of the rows whose k nearest are all far nearer than the next."""
    points = (cloud.points - cloud.mean())[:1]
    count, step = min(_MOST_VIEWS, points.shape[1] // 4), max(points.shape[1] // _LOOKED_AT, 1)
    if count < 2:
        return 0.0
    rows = torch.arange(0, points.shape[1], step, device=points.device)
    absent = None if cloud.weights is None else cloud.weights[:1] == 0
    distances = nearest(points[:, rows], points, count, rows[None], absent).distances[0]
    # Chance puts half of the rows on a line so near to one other, and few in more columns.
    near = _NEAR if points.shape[-1] > 2 else _NEAR / 4
    gaps = (distances[:, :-1] < near * distances[:, 1:]) & (
        distances[:, :1] > 1e-2 * distances[:, 1:]
    )
    return float(gaps.float().mean(0).max())

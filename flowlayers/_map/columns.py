"""What single columns ask of a map: units, logarithms, bounds, and zeros that stay."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._stats.outliers import fences, without_outliers
from flowlayers._stats.point_masses import column_point_masses
from flowlayers._stats.scales import Logarithms, column_scales, logarithms

_FAINT = 1e-3  # of a column's unit: the least that a positive entry becomes
_ONE_UNIT = 10.0  # Columns within this factor share a unit, in which the map moves rows least.
_LIKE_ZEROS = 0.2  # Where the proportions of zeros differ by more, zeros are part of the effect.


class Bounds(NamedTuple):
    """What `Columns.restore` will do to mapped rows, in standard coordinates."""

    low: Tensor  # (d,)
    high: Tensor  # (d,)
    freedom: Tensor  # (n, d): 0 where an entry of the source is a zero that stays, and else 1

    def __call__(self, mapped: Tensor) -> Tensor:
        inside = mapped.clamp(self.low, self.high)
        return torch.lerp(self.low.where(self.low.isfinite(), 0), inside, self.freedom)


class Columns(NamedTuple):
    """The way into standard coordinates, and back. Each is (d,)."""

    median: Tensor  # of the source
    limit: Tensor  # the distance from it beyond which an entry is an outlier
    skewed: Tensor  # whether the column is mapped as a logarithm
    knee: Tensor  # of that logarithm
    source_centre: Tensor
    target_centre: Tensor
    unit: Tensor
    measured: Tensor  # False if one batch is constant, at a value that the other hardly shows
    least: Tensor  # that a positive entry becomes, in a column that is never negative; else −∞
    most: Tensor  # 1 in a column of fractions; else ∞
    ramp: Tensor  # An entry below it is drawn towards zero, so that zeros stay; else 0.

    def standardise(self, rows: Tensor, centre: Tensor) -> Tensor:
        """For one of the two centres. It leaves the dtype."""
        return (Logarithms(self.skewed, self.knee).take(rows) - centre) / self.unit

    def unstandardise(self, standard: Tensor) -> Tensor:
        """In the target's units."""
        return Logarithms(self.skewed, self.knee).undo(standard * self.unit + self.target_centre)

    def restore(self, standard: Tensor, rows: Tensor) -> Tensor:
        """Source `rows` that have been mapped to `standard`, in the target's units and bounds."""
        mapped = self.unstandardise(standard).clamp(
            rows.clamp_min(0).minimum(self.least), self.most
        )
        pinned = self.ramp > 0
        return mapped * (rows / self.ramp.where(pinned, 1)).clamp(0, 1).where(pinned, 1)

    def bounds(self, source: Tensor) -> Bounds:
        """For standardised `source` rows, in their dtype."""
        zeros = torch.zeros_like(self.unit)
        low = self.standardise(zeros, self.target_centre).where(self.least >= 0, -torch.inf)
        high = self.standardise(zeros + 1, self.target_centre).where(self.most == 1, torch.inf)
        zero, ramp = (self.standardise(part, self.source_centre) for part in (zeros, self.ramp))
        pinned = self.ramp > 0
        freedom = ((source - zero) / (ramp - zero).where(pinned, 1)).clamp(0, 1).where(pinned, 1)
        return Bounds(*(part.to(source.dtype) for part in (low, high, freedom)))

    def outliers(self, rows: Tensor) -> Tensor:
        """Which entries of source rows are outliers."""
        return (rows - self.median).abs() > self.limit


def columns_of(source: Cloud, target: Cloud) -> tuple[Columns, Cloud, Cloud]:
    """For two batches with no padding; and the batches without their outliers."""
    median, _, limit = fences(source)
    batches = without_outliers(source), without_outliers(target)
    lowest = torch.stack([batch.points.amin(1, keepdim=True) for batch in batches])
    highest = torch.stack([batch.points.amax(1, keepdim=True) for batch in batches])
    skewed, knee = logarithms(*batches)
    zeros = torch.stack([batch.average((batch.points == 0).to(knee.dtype)) for batch in batches])
    like_zeros = (zeros[0] - zeros[1]).abs() < _LIKE_ZEROS
    # A shift of logarithms is a factor, which a batch of hardly anything but zeros cannot show.
    skewed = skewed & (like_zeros | (zeros.amax(0) < 1 - _LIKE_ZEROS))
    knee = knee.where((lowest == 0).any(0), _FAINT * knee)  # With no zero it is a true logarithm.
    logged = [
        batch._replace(points=Logarithms(skewed, knee).take(batch.points)) for batch in batches
    ]
    ours, theirs = (column_scales(batch, clean=True) for batch in logged)
    unit = theirs.scale.where(theirs.varies, ours.scale)
    sizes = unit[theirs.varies & ~skewed]
    if len(sizes) and sizes.max() < _ONE_UNIT * sizes.min():
        unit = unit.where(skewed, sizes.mean())
    measured = ours.varies | column_point_masses(batches[1], lowest[0])
    measured &= theirs.varies | column_point_masses(batches[0], lowest[1])

    # A bound counts only if the target comes near it.
    spread = batches[1].variance().sqrt()
    never_negative = (lowest >= 0).all(0) & measured
    bounded = never_negative & (lowest[1] <= spread)
    fractions = never_negative & (highest <= 1).all(0) & (1 - highest[1] <= spread)
    least = _FAINT * torch.where(skewed, knee, unit)
    pinned = bounded & (lowest == 0).all(0) & like_zeros
    ramp = batches[0].points.where(batches[0].points > 0, torch.inf).amin(1, keepdim=True)
    columns = Columns(
        median,
        limit.where(ours.varies, torch.inf),
        skewed,
        knee,
        ours.centre,
        theirs.centre,
        unit,
        measured,
        least=least.where(bounded, -torch.inf),
        most=torch.ones_like(unit).where(fractions, torch.inf),
        ramp=ramp.nan_to_num(posinf=0) * pinned,
    )
    return Columns(*(part[0, 0] for part in columns)), *batches

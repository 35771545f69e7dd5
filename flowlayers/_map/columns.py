"""What single columns ask of a map: a unit, bounds, zeros that stay, and care if they are odd."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud
from flowlayers._base.wild import mention_wild
from flowlayers._map.curves import quantiles

_BAND = 10.0  # Deviations within this factor of the median are of one unit,
_OUTSIDE = 0.15  # unless more than this share of the columns lie outside.
_ATOM = 0.01  # A column's end is a bound if this share of the rows, and three, lie on it.
_ROUNDING = 1e-5  # of a column's mean
_SKEWED = 2.0  # the skewness of an exponential distribution


class Bounds(NamedTuple):
    """Each is (d,)."""

    low: Tensor
    high: Tensor
    ramp: Tensor  # Within this distance of `low`, a cell is drawn back to it. 0 for none.

    def __call__(self, mapped: Tensor, freedom: Tensor) -> Tensor:
        """The `mapped` rows within the bounds, and at `low` as far as they lack `freedom`."""
        inside = mapped.clamp(self.low, self.high)
        return self.low.where(self.ramp > 0, inside).lerp(inside, freedom)

    def freedom(self, rows: Tensor) -> Tensor:
        """For the cells of the source's `rows`: 0 where they are to stay at `low`, and else 1."""
        pinned = self.ramp > 0
        rise = (rows - self.low.where(pinned, 0)) / self.ramp.where(pinned, 1)
        return rise.clamp(0, 1).where(pinned, 1)


def bounds_of(source: Cloud, target: Cloud) -> Bounds:
    """The target's bounds. Where both batches reach the lower one, cells on it stay there."""
    ours, theirs = source.points[0], target.points[0]
    (least, most), (low, high) = (rows.aminmax(dim=0) for rows in (ours, theirs))

    def atom(rows: Tensor, value: Tensor) -> Tensor:
        return (rows == value).sum(0) >= max(_ATOM * len(rows), 3)

    positive = (least >= 0) & (low >= 0)
    fraction = positive & (most <= 1) & (high <= 1)
    lower = low.where(atom(theirs, low), torch.where(positive, 0, -torch.inf))
    upper = high.where(atom(theirs, high), torch.where(fraction, 1, torch.inf))
    first, second = (rows.where(rows > lower, torch.inf).amin(0) for rows in (ours, theirs))
    pinned = (least == lower) & (low == lower) & first.isfinite() & second.isfinite()
    return Bounds(lower, upper, (first - lower).where(pinned, 0))


def units_of(cloud: Cloud) -> Tensor:
    """(d,). Columns of one kind, such as pixels or principal components, keep their proportions."""
    own = cloud.variance()[0, 0].sqrt()
    if not own.any():
        return torch.ones_like(own)
    middle, quartiles = own[own > 0].median(), quantiles(cloud, own.new_tensor([0.25, 0.75]))
    sparse = (quartiles[0] == quartiles[1]) & (own < middle)
    outside = ((own > _BAND * middle) | (_BAND * own < middle)) & ~sparse
    mixed = outside.sum() > _OUTSIDE * (~sparse).sum()
    return own.where((outside | mixed) & (own > 0), middle)


def tidied(source: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
    """Without padding or rows with a wild cell, and with nearly constant columns made constant."""
    sides = []
    for name, cloud in (("source", source), ("target", target)):
        wild = mention_wild(name, cloud, "The map is fitted without those rows.")
        assert wild is not None
        kept = (cloud.masses()[0] > 0) & ~wild[0].any(-1)
        sides.append(cloud if kept.all() or kept.sum() < 1 else some(cloud, kept))
    spreads = [side.variance().sqrt() for side in sides]
    for i, name in enumerate(("source", "target")):
        side, own, other = sides[i], spreads[i], spreads[1 - i]
        flat = (own <= _ROUNDING * side.mean().abs()) & (own < 10 * _ROUNDING * other)
        if not flat.any():
            continue
        sides[i] = side._replace(points=torch.where(flat, side.mean(), side.points))
        # A rare value, such as ink in a corner, may miss one batch by chance.
        quartiles = quantiles(sides[1 - i], own.new_tensor([0.25, 0.75]))
        if columns := (flat[0, 0] & (quartiles[0] < quartiles[1])).nonzero()[:, 0].tolist():
            outcome = "is only shifted" if name == "source" else "may lose its variation"
            warn(
                f"constant {name}",
                f"Column {columns[0]} is constant in the {name} alone, so it {outcome}; "
                f"{len(columns)} column(s) are so. Leave it out if one batch did not measure it.",
            )
    return sides[0], sides[1]


def some(cloud: Cloud, rows: Tensor) -> Cloud:
    """Those rows, as a sample of their own."""
    part = Cloud(cloud.points[:, rows], *(t if t is None else t[:, rows] for t in cloud[1:]))
    return part if part.weights is None else part.reweighed(torch.ones_like(part.weights))


def mention_clamped(stopped: Tensor, target: Cloud, bounds: Bounds) -> None:
    """A few large values can set the covariance, and the map then pushes small ones to zero."""
    skew = (target.average((target.points - target.mean()) ** 3) / target.variance() ** 1.5)[0, 0]
    never = (target.points[0] > bounds.low).all(0)
    clamped = stopped.float().mean(0) > 0.02
    if columns := (never & clamped & (skew > _SKEWED)).nonzero()[:, 0].tolist():
        warn(
            "skewed map",
            f"{len(columns)} column(s), starting with number {columns[0]}, are positive and "
            "skewed, and the map takes some of their values to zero. Fit it on their logarithms.",
        )

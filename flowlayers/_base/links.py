"""A divergence's link, ρ(u) = h⁻¹(h(r) + g(r) u) / r: the ratio that a fit implies, relative to r.

ρ is the slope of the mirror's conjugate, scaled so that ρ(0) = ρ′(0) = 1. A linear model leaves
the range of h at far samples, so ρ goes on there without ever falling, which keeps the objective
concave. Everything is a function of t = log r, so that extreme ratios stay finite.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.linalg import cast_like, precise

REACH = 16.0  # f is tabulated for |log r| up to this,
KNOTS = 8193  # at this many points.
SPACING = 2 * REACH / (KNOTS - 1)
LEAST_BASE = 1e-6  # of a positive power, whose slope divides by it
LARGEST_EXPONENT = 30.0  # of e, so that products of ratios stay finite in float32
STEEPEST = 20.0  # A link that grows faster than this, relative to its value, goes on as a line.


class Link(NamedTuple):
    """A link as plain data, so that an operation can take it."""

    kind: str  # "power", "jensen_shannon" or "table"; or "identity", for ρ(u) = u
    exponent: float = 0.0  # α of a power: the gain is g(1) r^α, and ρ = (1 + αu)^(1/α)
    table: Tensor | None = None  # (2, KNOTS): h and log g

    def is_power(self, exponent: float) -> bool:
        """The exponent 0 is backward KL's, and 1 forward KL's."""
        return self.kind == "power" and self.exponent == exponent

    def ratio(self, u: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """ρ(u) and ρ′(u)."""
        if self.kind == "identity":
            return u, torch.ones_like(u)
        if self.kind == "power":
            return _power(u, self.exponent)
        if self.table is not None:
            return _tabulated(u, t, self.table)
        rate = t.clamp_min(-REACH).sigmoid()  # h = ½ log((r + 1) / 2)
        growth = (rate * u).clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT).expm1()
        return 1 + growth / rate, 1 + growth

    def sensitivity(self, t: Tensor) -> tuple[Tensor, ...]:
        """(w, η, κ) such that ∂ρ/∂t = w (ρ′ (η + κu) − ρ), for a link that is no power.

        κ is the slope of log g. η is that of h over g, which is 1 but for a table's rounding.
        """
        if self.table is None:
            return (t > -REACH).to(t.dtype), torch.ones_like(t), (-t).sigmoid()
        wide = precise(t)
        table = self.table.to(wide)
        knot = _knot(wide)[0]
        rise, steepness = ((row[knot + 1] - row[knot]) / SPACING for row in table)
        parts = t.abs() < REACH / 2, rise / look_up(table[1], wide).exp(), steepness
        return tuple(cast_like(part, t) for part in parts)


def look_up(table: Tensor, t: Tensor) -> Tensor:
    """Interpolate a function that is tabulated at the knots."""
    knot, fraction = _knot(t)
    values = cast_like(table, t)
    return torch.lerp(values[knot], values[knot + 1], fraction)


def _knot(t: Tensor) -> tuple[Tensor, Tensor]:
    position = (t.clamp(-REACH, REACH) + REACH) / SPACING
    knot = position.detach().long().clamp(0, KNOTS - 2)
    return knot, position - knot


def _power(u: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    if exponent == 0:
        ratio = u.clamp_max(2 * LARGEST_EXPONENT).exp()
        return ratio, ratio
    base = 1 + exponent * u
    if exponent == 1:
        return base, torch.ones_like(u)
    if exponent > 0:  # No ratio is negative: the conjugate is flat beyond base = 0.
        inside = base > 0
        base = base.clamp_min(LEAST_BASE)
        ratio = base.pow(1 / exponent) * inside
        return ratio, ratio / base
    inside = base.clamp_min(1 / STEEPEST)  # There is a pole at base = 0.
    ratio = inside.pow(1 / exponent)
    slope = ratio / inside
    return ratio + slope * (base - inside) / exponent, slope


def _tabulated(u: Tensor, t: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    like = u
    u = precise(u)  # h flattens at extreme ratios; float32 cannot invert it there.
    t = precise(t)
    h, log_gain = table.to(u).unbind()
    t = t.clamp(-REACH / 2, REACH / 2)
    here = look_up(log_gain, t)
    level = look_up(h, t) + here.exp() * u

    gain_ahead = log_gain.flip(0).cummax(0).values.flip(0)
    last = torch.searchsorted(-gain_ahead, (math.log(STEEPEST) - here).detach().contiguous())
    inside = torch.minimum(level.clamp_min(h[0]), h[last.clamp(1, KNOTS - 1)])
    knot = (torch.searchsorted(h, inside.detach().contiguous()) - 1).clamp(0, KNOTS - 2)
    gain = ((h[knot + 1] - h[knot]) / SPACING).clamp_min(1e-30)
    ratio = (knot.to(u.dtype) * SPACING - REACH + (inside - h[knot]) / gain - t).exp()
    slope = ratio * here.exp() / gain
    slope = torch.where((level < h[0]) & (slope > 2), 0, slope)  # A wall at r = 0: stay at 0.
    return cast_like(ratio + slope * (level - inside) / here.exp(), like), cast_like(slope, like)

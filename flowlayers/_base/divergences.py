"""The algebra of f-divergences, D(p, q) = E_q[f(r)] with r = p/q.

The flow's field is ∇h(r) with h = r f′ − f, that is g(r) ∇log r with the gain g = r h′ = r² f″.
Everything here is a function of t = log r, so that extreme ratios stay finite.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.checks import one_of

_REACH = 16.0  # f is tabulated for |log r| up to this,
_KNOTS = 8193  # at this many points.
_STEEPEST = 20.0  # A link that grows faster than this, relative to its value, goes on as a line.


class Divergence:
    """An f-divergence, D(p, q) = E_q[f(p/q)], from its generator f.

    The field's potential h(r) = r f′(r) − f(r), and the mirror divergence whose bound the local
    fit maximises, are derived from f. It is tabulated once for e⁻¹⁶ ≤ r ≤ e¹⁶ and not kept, so
    the object pickles even if f is a lambda.

    Args:
        f: a strictly convex function with f(1) = 0, written in torch operations, elementwise.
        name: what `repr` shows.

    Example:
        >>> Divergence(lambda r: (r - 1) * r.log(), name="jeffreys")
        Divergence('jeffreys')
    """

    def __init__(self, f: Callable[[Tensor], Tensor], *, name: str = "custom") -> None:
        self._name = name
        with torch.inference_mode(False), torch.enable_grad():
            t = torch.linspace(-_REACH, _REACH, _KNOTS, dtype=torch.float64, device="cpu")
            gain = _gain_of(f, t.exp())
        # Integrals from r = 1, of: h′, f″, and r h′ (the mirror's conjugate, taken at h).
        self._tables = {
            "log_gain": gain.log(),
            "h": _integral(gain),
            "slope": _integral(gain / t.exp()),
            "conjugate": _integral(gain * t.exp()),
        }
        self._unit_gain = float(gain[_KNOTS // 2])

    def __repr__(self) -> str:
        return f"Divergence({self._name!r})"

    def _look_up(self, table: str, t: Tensor) -> Tensor:
        position = (t.clamp(-_REACH, _REACH) + _REACH) * ((_KNOTS - 1) / (2 * _REACH))
        knot = position.detach().long().clamp(0, _KNOTS - 2)
        values = self._tables[table].to(t)
        return torch.lerp(values[knot], values[knot + 1], position - knot)

    def _log_gain(self, t: Tensor) -> Tensor:
        """log g(r)."""
        return self._look_up("log_gain", t)

    def _link(self, u: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """ρ(u) = h⁻¹(h(r) + g(r) u) / r and ρ′(u): the ratio that a fit implies, relative to r.

        ρ is the slope of the mirror's conjugate, scaled so that ρ(0) = ρ′(0) = 1. A linear model
        leaves the range of h at far samples, so ρ goes on there without ever falling, which keeps
        the objective concave.
        """
        dtype = u.dtype
        if u.device.type != "mps":  # h flattens at extreme ratios; float32 cannot invert it there.
            u, t = u.double(), t.double()
        spacing = 2 * _REACH / (_KNOTS - 1)
        h, log_gain = self._tables["h"].to(u), self._tables["log_gain"].to(u)
        t = t.clamp(-_REACH / 2, _REACH / 2)
        here = self._look_up("log_gain", t)
        level = self._look_up("h", t) + here.exp() * u

        gain_ahead = log_gain.flip(0).cummax(0).values.flip(0)
        last = torch.searchsorted(-gain_ahead, (math.log(_STEEPEST) - here).detach().contiguous())
        inside = torch.minimum(level.clamp_min(h[0]), h[last.clamp(1, _KNOTS - 1)])
        knot = (torch.searchsorted(h, inside.detach().contiguous()) - 1).clamp(0, _KNOTS - 2)
        gain = ((h[knot + 1] - h[knot]) / spacing).clamp_min(1e-30)
        ratio = (knot.to(u.dtype) * spacing - _REACH + (inside - h[knot]) / gain - t).exp()
        slope = ratio * here.exp() / gain
        slope = torch.where((level < h[0]) & (slope > 2), 0, slope)  # A wall at r = 0: stay at 0.
        return (ratio + slope * (level - inside) / here.exp()).to(dtype), slope.to(dtype)


class Power(Divergence):
    """A divergence with gain g = g(1) r^α, whose link (1 + αu)^(1/α) does not depend on r."""

    def __init__(self, f: Callable[[Tensor], Tensor], name: str, exponent: float) -> None:
        super().__init__(f, name=name)
        self.exponent = exponent

    def _log_gain(self, t: Tensor) -> Tensor:
        return math.log(self._unit_gain) + self.exponent * t

    def _link(self, u: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        if self.exponent == 0:
            ratio = u.clamp_max(60).exp()
            return ratio, ratio
        base = 1 + self.exponent * u
        if self.exponent == 1:
            return base, torch.ones_like(u)
        if self.exponent > 0:  # No ratio is negative: the conjugate is flat beyond base = 0.
            inside, base = base > 0, base.clamp_min(1e-6)
            ratio = base.pow(1 / self.exponent) * inside
            return ratio, ratio / base
        inside = base.clamp_min(1 / _STEEPEST)  # There is a pole at base = 0.
        ratio = inside.pow(1 / self.exponent)
        slope = ratio / inside
        return ratio + slope * (base - inside) / self.exponent, slope


class _JensenShannon(Divergence):
    """h = ½ log((r + 1) / 2)."""

    def _log_gain(self, t: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(t) - math.log(2)

    def _link(self, u: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        rate = t.clamp_min(-_REACH).sigmoid()
        growth = (rate * u).clamp(-30, 30).expm1()
        return 1 + growth / rate, 1 + growth


def _jensen_shannon(r: Tensor) -> Tensor:
    return (r * r.log() - (r + 1) * ((r + 1) / 2).log()) / 2


def _smooth_total_variation(r: Tensor, width: float = 0.25) -> Tensor:
    """|r − 1| / 2 with its corner rounded; still symmetric, and 1 for disjoint samples."""
    rounded = ((r - 1).square() + (width * (r + 1)).square()).sqrt() - width * (r + 1)
    return rounded / (2 * (math.hypot(1, width) - width))


_NAMED: dict[str, Callable[[str], Divergence]] = {
    "backward_kl": lambda name: Power(lambda r: -r.log(), name, 0),
    "forward_kl": lambda name: Power(lambda r: r * r.log(), name, 1),
    "pearson": lambda name: Power(lambda r: (r - 1).square() / 2, name, 2),
    "neyman": lambda name: Power(lambda r: (1 / r - 1) / 2, name, -1),
    "hellinger": lambda name: Power(lambda r: (r.sqrt() - 1).square() / 2, name, 0.5),
    "jensen_shannon": lambda name: _JensenShannon(_jensen_shannon, name=name),
    "total_variation": lambda name: Divergence(_smooth_total_variation, name=name),
}


def as_divergence(divergence: Any) -> Divergence:
    """The divergence that a name stands for."""
    if isinstance(divergence, Divergence):
        return divergence
    return _named(one_of("divergence", divergence, _NAMED, also="an fl.Divergence"))


@cache
def _named(name: str) -> Divergence:
    return _NAMED[name](name)


def _gain_of(f: Callable[[Tensor], Tensor], r: Tensor) -> Tensor:
    """r² f″(r), after checking that f generates a divergence."""
    r = r.clone().requires_grad_()
    try:
        value = f(r)
        (first,) = torch.autograd.grad(value, r, torch.ones_like(r), create_graph=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            "f must map a tensor of ratios to a tensor of the same shape, in differentiable torch "
            f"operations, such as lambda r: r * r.log(). Trying it gave: {error}"
        ) from error
    at_one = float(value.detach()[_KNOTS // 2])
    if not abs(at_one) <= 1e-6:
        raise ValueError(f"f must be convex with f(1) = 0; got f(1) = {at_one:g}. Subtract that.")
    second = torch.zeros_like(r)
    if first.requires_grad:
        (second,) = torch.autograd.grad(first.sum(), r, materialize_grads=True)
    r = r.detach()
    gain = second * r.square()
    noise = 1e-12 * (value.abs() + (first * r).abs()).detach()
    bad = ~gain.isfinite() | (gain < -noise) | ((gain <= 0) & (r.log().abs() < 0.01))
    if bad.any():
        worst = int(torch.where(bad, r.log().abs(), math.inf).argmin())
        raise ValueError(
            f"f must be finite and strictly convex for r > 0, but f″({float(r[worst]):.3g}) = "
            f"{float(second[worst]):.3g}. Check its sign, and round any corner or straight piece."
        )
    return gain.clamp_min(1e-30)


def _integral(values: Tensor) -> Tensor:
    """The integral over t from 0, summed outwards so that large tails cost no precision."""
    middle, spacing = _KNOTS // 2, 2 * _REACH / (_KNOTS - 1)
    up = torch.cumulative_trapezoid(values[middle:], dx=spacing)
    down = torch.cumulative_trapezoid(values[: middle + 1].flip(0), dx=spacing)
    return torch.cat([-down.flip(0), values.new_zeros(1), up])

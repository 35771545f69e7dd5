"""The algebra of f-divergences, D(p, q) = E_q[f(r)] with r = p/q.

The flow's field is ∇h(r) with h = r f′ − f, that is g(r) ∇log r with the gain g = r h′ = r² f″.
Everything here is a function of t = log r, so that extreme ratios stay finite.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.checks import one_of
from flowlayers._base.devices import transformed
from flowlayers._base.linalg import precise
from flowlayers._base.links import KNOTS, REACH, SPACING, Link, look_up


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
            t = torch.linspace(-REACH, REACH, KNOTS, dtype=torch.float64, device="cpu")
            gain = _gain_of(f, t.exp())
        # Integrals from r = 1, of: h′, f″, and r h′ (the mirror's conjugate, taken at h).
        self._tables = {
            "log_gain": gain.log(),
            "h": _integral(gain),
            "slope": _integral(gain / t.exp()),
            "conjugate": _integral(gain * t.exp()),
        }
        self._unit_gain = float(gain[KNOTS // 2])
        self._algebra = Algebra(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_algebra"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._algebra = Algebra(self)

    def __repr__(self) -> str:
        return f"Divergence({self._name!r})"


class Algebra:
    """What the estimators need of a divergence."""

    def __init__(self, divergence: Divergence, kind: str = "table", exponent: float = 0.0) -> None:
        state = vars(divergence)
        self.unit_gain: float = state["_unit_gain"]  # g(1)
        self._tables: dict[str, Tensor] = state["_tables"]
        self._copies: dict[tuple[str, torch.device], Tensor] = {}
        self._tables = self._tables | {
            "link": torch.stack([self._tables["h"], self._tables["log_gain"]])
        }
        self._link = Link(kind, exponent)

    def is_power(self, exponent: float) -> bool:
        """The exponent 0 is backward KL's, and 1 forward KL's."""
        return self._link.is_power(exponent)

    def link(self, like: Tensor) -> Link:
        """The link, for tensors on the device of `like`."""
        if self._link.kind != "table":
            return self._link
        return Link("table", 0.0, self._table("link", like))

    def look_up(self, name: str, t: Tensor) -> Tensor:
        """The function "h", "slope" (f′) or "conjugate" (the mirror's, at h), from r = 1."""
        return look_up(self._table(name, t), t)

    def log_gain(self, t: Tensor) -> Tensor:
        """log g(r)."""
        if self._link.kind == "power":
            return math.log(self.unit_gain) + self._link.exponent * t
        if self._link.kind == "jensen_shannon":
            return torch.nn.functional.logsigmoid(t) - math.log(2)
        return self.look_up("log_gain", t)

    def _table(self, name: str, like: Tensor) -> Tensor:
        """Copies stay on their device, since a CUDA graph cannot capture a host-to-device copy."""
        if torch.compiler.is_compiling() or transformed():
            return self._tables[name].to(precise(like.new_empty(0)))
        if (name, like.device) not in self._copies:
            with torch.inference_mode(False):
                table = self._tables[name].to(precise(like.new_empty(0)))
            self._copies[name, like.device] = table
        return self._copies[name, like.device]


def _jensen_shannon(r: Tensor) -> Tensor:
    return (r * r.log() - (r + 1) * ((r + 1) / 2).log()) / 2


def _smooth_total_variation(r: Tensor, width: float = 0.25) -> Tensor:
    """|r − 1| / 2 with its corner rounded; still symmetric, and 1 for disjoint samples."""
    rounded = ((r - 1).square() + (width * (r + 1)).square()).sqrt() - width * (r + 1)
    return rounded / (2 * (math.hypot(1, width) - width))


# f, the kind of its link, and the exponent of a power.
_NAMED: dict[str, tuple[Callable[[Tensor], Tensor], str, float]] = {
    "backward_kl": (lambda r: -r.log(), "power", 0.0),
    "forward_kl": (lambda r: r * r.log(), "power", 1.0),
    "pearson": (lambda r: (r - 1).square() / 2, "power", 2.0),
    "neyman": (lambda r: (1 / r - 1) / 2, "power", -1.0),
    "hellinger": (lambda r: (r.sqrt() - 1).square() / 2, "power", 0.5),
    "jensen_shannon": (_jensen_shannon, "jensen_shannon", 0.0),
    "total_variation": (_smooth_total_variation, "table", 0.0),
}
_built: dict[str, Algebra] = {}


def algebra_of(divergence: Any) -> Algebra:
    """Of a `Divergence` or its name. The first call for a name must not be traced."""
    if isinstance(divergence, Divergence):
        return divergence._algebra  # noqa: SLF001
    if not (isinstance(divergence, str) and divergence in _built):
        f, kind, exponent = _NAMED[
            one_of("divergence", divergence, _NAMED, also="an fl.Divergence")
        ]
        _built[divergence] = Algebra(Divergence(f, name=divergence), kind, exponent)
    return _built[divergence]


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
    at_one = float(value.detach()[KNOTS // 2])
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
    middle = KNOTS // 2
    up = torch.cumulative_trapezoid(values[middle:], dx=SPACING)
    down = torch.cumulative_trapezoid(values[: middle + 1].flip(0), dx=SPACING)
    return torch.cat([-down.flip(0), values.new_zeros(1), up])

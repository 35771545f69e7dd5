"""Damped Newton's method for the local linear objective of any divergence, on a back end's passes.

With local weights a on the particles y, and u = v·y + b, each query maximises

    v·m_p + b − Σ a R(u) − λ|v|²/2,

where R′ = ρ is the divergence's link. This is the paper's objective, rescaled so that its
curvature at the start is the local covariance whatever the divergence and the ratio.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable
from flowlayers._base.links import Link
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.moments import central, with_products
from flowlayers._ops.pairs import Line, Queries, dot
from flowlayers._ops.solver import OVERSHOOT

MOST_EVALUATIONS = 80
# While a CUDA graph is captured nothing can ask whether the fit is done, so the number is fixed.
_BLIND_EVALUATIONS, _BLIND_EVALUATIONS_EXPONENTIAL = 24, 10
DIRECTION_TOLERANCE = 0.05  # of conjugate gradients; the next step mends what they leave


class Curvature(NamedTuple):
    """The Hessian, −mass · (C + mean meanᵀ, mean; meanᵀ, 1), less the ridge on v."""

    passes: Tiled
    at: Queries
    log_mass: Tensor
    mean: Tensor
    mass: Tensor  # (batch, k, 1)
    ridge: Tensor  # (batch, k, 1)
    covariance: Tensor | None = None  # C, if it is formed
    rounding: Tensor | None = None
    line: Line | None = None  # where C is under the weights a ρ′(u)

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        """Apply the inverse of minus the Hessian to (v, b), eliminating the intercept."""
        on_b = rhs[..., -1:] / self.mass
        on_v, ridge = rhs[..., :-1] / self.mass - self.mean * on_b, self.ridge / self.mass
        if self.covariance is None or self.rounding is None:
            moments = self.at, self.log_mass, self.mean
            v = self.passes.solve(*moments, on_v, ridge, tolerance, self.line)
        else:
            matrix = self.covariance + torch.diag_embed(ridge.maximum(self.rounding))
            v = torch.linalg.solve_ex(matrix, on_v[..., None])[0][..., 0]
        return torch.cat([v, on_b - dot(self.mean, v)], -1)


@dataclass
class Objective:
    """One objective for each query."""

    passes: Tiled  # over the particles
    link: Link
    at: Queries
    log_mass: Tensor  # (batch, k), the particles' kernel mass
    goal: Tensor  # (batch, k, d), m_p
    ridge: Tensor  # (batch, k, 1)
    log_ratio: Tensor  # (batch, k, 1), of the kernel masses
    products: Tensor | None = None  # what to average, if covariances are formed

    def __post_init__(self) -> None:
        y = self.passes.rows.points
        if self.products is None and self.passes.forms_covariances(y.shape[-1]):
            self.products = with_products(y)

    def some(self, index: Tensor) -> "Objective":
        """The objectives of some queries."""
        parts = {n: getattr(self, n)[:, index] for n in ("log_mass", "goal", "ridge", "log_ratio")}
        return replace(self, at=self.at.some(index), **parts)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Curvature]:
        """At theta = (v, b): the gradient, the one that a line search follows, and the Hessian."""
        v, b, y = theta[..., :-1], theta[..., -1:], self.passes.rows.points
        wanted = torch.cat([self.goal - self.ridge * v, torch.ones_like(b)], -1)
        if not self.link.is_power(0):
            line = Line(v, b, self.link, self.log_ratio)
            values = y if self.products is None else self.products
            sums, bent = self.passes.linked_sums(self.at, self.log_mass, line, values)
            mass = bent[..., -1:].clamp_min(1e-20)
            curvature = self._curvature(self.at, self.log_mass, bent[..., :-1] / mass, mass, line)
            return wanted - sums, wanted - sums, curvature
        # Tilting by exp(v·y) moves the query to x + v, and the best b is −log Σ a exp(v·y).
        curvature = self.curvature_at(self.at._replace(points=self.at.points + v))
        tilt = (curvature.log_mass - self.log_mass)[..., None] + dot(v, self.at.points + v / 2)
        on_v, on_b = wanted[..., :-1] - curvature.mean, -(b + tilt)
        gradient = torch.cat([on_v + curvature.mean * on_b, on_b], -1)
        return gradient, torch.cat([on_v, torch.zeros_like(b)], -1), curvature

    def curvature_at(self, at: Queries) -> Curvature:
        """The Hessian under the plain weights of the queries `at`."""
        log_mass, averages, _ = self.passes.sums(at, self.products)
        return self._curvature(at, log_mass, averages, torch.ones_like(self.ridge), None)

    def _curvature(
        self, at: Queries, log_mass: Tensor, averages: Tensor, mass: Tensor, line: Line | None
    ) -> Curvature:
        if self.products is None:
            return Curvature(self.passes, at, log_mass, averages, mass, self.ridge, line=line)
        mean, *formed = central(averages, at.points.shape[-1], averages.dtype)
        return Curvature(self.passes, at, log_mass, mean, mass, self.ridge, formed[0], formed[1])


def maximise(objective: Objective, start: Curvature, tolerance: float) -> tuple[Tensor, Tensor]:
    """(v, b) at the maximum, (batch, k, d + 1), and whether each query got there, (batch, k).

    `start` is the Hessian at zero.
    """
    zero = torch.zeros_like(objective.ridge)
    gradient = torch.cat([objective.goal - start.mean, zero], -1)
    direction = start.solve(gradient, DIRECTION_TOLERANCE)
    slope = dot(gradient, direction)
    enough = tolerance * slope.clamp_min(0).sqrt()
    done = _error(objective, direction, slope) <= enough
    theta = torch.zeros_like(direction)
    state = [theta, direction, slope, zero + 1, done]
    hopeless = slope.isnan()  # The input is bad, and a check is about to say so.

    blind = _BLIND_EVALUATIONS_EXPONENTIAL if objective.link.is_power(0) else _BLIND_EVALUATIONS
    for _ in range(MOST_EVALUATIONS if readable(theta) else blind):
        if readable(theta) and bool((state[-1] | hopeless).all()):
            break
        if not on_host(theta):
            state = _advance(objective, enough, *state)
            continue
        rows = (~state[-1]).any(0)[:, 0].nonzero()[:, 0]
        advanced = _advance(objective.some(rows), enough[:, rows], *(t[:, rows] for t in state))
        for whole, part in zip(state, advanced, strict=True):
            whole[:, rows] = part
    theta, direction, _, _, done = state
    return torch.where(done | hopeless, theta + direction, theta), done[..., 0]


def _advance(
    objective: Objective,
    enough: Tensor,
    theta: Tensor,
    direction: Tensor,
    slope: Tensor,
    length: Tensor,
    done: Tensor,
) -> list[Tensor]:
    """Try a step. Where it overshoots, shorten it; elsewhere take it and find the next."""
    trial = theta + length * direction
    gradient, ascent, curvature = objective.derivatives(trial)
    following = curvature.solve(gradient, DIRECTION_TOLERANCE)
    end_slope, next_slope = dot(ascent, direction), dot(ascent, following)
    taken = ~done & (end_slope >= -OVERSHOOT * slope) & next_slope.isfinite()
    secant = (slope / (slope - end_slope)).nan_to_num(nan=0).clamp(0.1, 0.7)
    return [
        torch.where(taken, trial, theta),
        torch.where(taken, following, direction),
        torch.where(taken, next_slope, slope),
        torch.where(taken, 1, length * secant),
        done | (taken & (_error(objective, following, next_slope) <= enough)),
    ]


def _error(objective: Objective, direction: Tensor, slope: Tensor) -> Tensor:
    """About how far from the maximum a full step along `direction` ends, in the Hessian's norm.

    The step changes u with variance t². What Newton's model misses is of order t², less the part
    that the ridge absorbs.
    """
    slope, square = slope.abs(), dot(direction[..., :-1], direction[..., :-1])
    change = torch.maximum(slope - objective.ridge * square, square.minimum(slope) / 8)
    error = change * (change / slope.clamp_min(1e-30)).sqrt()
    exact = objective.products is not None
    return error if exact else error + DIRECTION_TOLERANCE / 2 * slope.sqrt()

"""Damped Newton's method for the local linear objective of any divergence.

With local weights a on the particles y, and u = v·y + b, each query maximises

    v·m_p + b − Σ a R(u) − λ|v|²/2,

where R′ = ρ is the divergence's link. This is the paper's objective, rescaled so that its
curvature at the start is the local covariance whatever the divergence and the ratio.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.divergences import Divergence
from flowlayers._ops.linear import implicit
from flowlayers._ops.local import Kernel, Moments

_MOST_EVALUATIONS = 80
# An accelerator is never asked whether it is done, so it takes a fixed number.
_DEVICE_EVALUATIONS, _DEVICE_EVALUATIONS_EXPONENTIAL = 24, 10
_DIRECTION_TOLERANCE = 0.05  # of conjugate gradients; the next step mends what they leave
_OVERSHOOT = 0.3  # A step stands unless the slope at its end is below −this × that at its start.


class Tangent(NamedTuple):
    """The objective's first two derivatives at some (v, b)."""

    gradient: Tensor  # (batch, k, d + 1)
    moments: Moments  # the Hessian is −mass · (C + mean meanᵀ, mean; meanᵀ, 1) − λ on v
    mass: Tensor  # (batch, k, 1)
    ridge: Tensor  # (batch, k, 1)

    def solve(self, rhs: Tensor, tolerance: float | None = None) -> Tensor:
        """Apply the inverse of minus the Hessian, eliminating the intercept."""
        mean, on_v, on_b = self.moments.mean, rhs[..., :-1], rhs[..., -1:]
        v = self.moments.solve((on_v - mean * on_b) / self.mass, self.ridge / self.mass, tolerance)
        return torch.cat([v, on_b / self.mass - _dot(mean, v)], -1)


@dataclass
class Objective:
    """One objective for each query. All tensors are (batch, k, ·)."""

    divergence: Divergence
    kernel: Kernel  # of the particles
    exponential: bool  # R = exp, as for backward KL
    queries: Tensor
    goal: Tensor  # m_p
    ridge: Tensor
    log_ratio: Tensor  # of the kernel masses
    log_mass: Tensor  # the particles' kernel mass
    skip: Tensor | None

    def rows(self, index: Tensor) -> "Objective":
        """The objectives of some queries."""
        tensors = {k: t[:, index] for k, t in vars(self).items() if isinstance(t, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def tangent(self, theta: Tensor) -> tuple[Tangent, Tensor]:
        """The derivatives at theta = (v, b), and the gradient that a line search should follow."""
        v, b = theta[..., :-1], theta[..., -1:]
        wanted = torch.cat([self.goal - self.ridge * v, torch.ones_like(b)], -1)
        if not self.exponential:
            sums, moments = self.kernel.reweighted(
                self.queries, self.skip, self._link, theta, self.log_ratio
            )
            mass = moments.log_mass[..., None].exp()
            return Tangent(wanted - sums, moments, mass, self.ridge), wanted - sums
        # Tilting by exp(v·y) moves the query to x + v, and the best b is −log Σ a exp(v·y).
        moments = self.kernel.moments(self.queries + v, skip=self.skip)
        tilt = moments.log_mass[..., None] - self.log_mass + _dot(v, self.queries + v / 2)
        on_v, on_b = wanted[..., :-1] - moments.mean, -(b + tilt)
        gradient = torch.cat([on_v + moments.mean * on_b, on_b], -1)
        tangent = Tangent(gradient, moments, torch.ones_like(b), self.ridge)
        return tangent, torch.cat([on_v, torch.zeros_like(b)], -1)

    def _link(self, y: Tensor, theta: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
        u = torch.baddbmm(theta[..., -1:], theta[..., :-1], y.mT)
        return self.divergence._link(u, log_ratio)


def maximise(objective: Objective, start: Moments, tolerance: float) -> tuple[Tensor, Tensor]:
    """(v, b) at the maximum, (batch, k, d + 1), and whether each query got there, (batch, k).

    `start` holds the particles' moments, which are the derivatives at zero. Gradients come from
    the optimality condition, not from the iterations.
    """
    with torch.no_grad():
        theta, converged = _iterate(objective, start, tolerance)
    if torch.is_grad_enabled() and any(
        getattr(t, "requires_grad", 0) for t in vars(objective).values()
    ):
        tangent, _ = objective.tangent(theta)
        theta = implicit(theta, tangent.gradient, tangent.solve)
    return theta, converged


def _iterate(objective: Objective, start: Moments, tolerance: float) -> tuple[Tensor, Tensor]:
    zero = torch.zeros_like(objective.ridge)
    gradient = torch.cat([objective.goal - start.mean, zero], -1)
    direction = Tangent(gradient, start, zero + 1, objective.ridge).solve(
        gradient, _DIRECTION_TOLERANCE
    )
    slope = _dot(gradient, direction)
    enough = tolerance * slope.clamp_min(0).sqrt()
    theta, length = torch.zeros_like(direction), zero + 1
    done = _error(objective, direction, slope) <= enough
    state = [theta, direction, slope, length, done]

    host = on_host(theta)
    fixed = _DEVICE_EVALUATIONS_EXPONENTIAL if objective.exponential else _DEVICE_EVALUATIONS
    for _ in range(_MOST_EVALUATIONS if host else fixed):
        if not host:
            state = _advance(objective, enough, *state)
            continue
        rows = (~state[-1]).any(0)[:, 0].nonzero()[:, 0]
        if len(rows) == 0:
            break
        advanced = _advance(objective.rows(rows), enough[:, rows], *(t[:, rows] for t in state))
        for whole, part in zip(state, advanced, strict=True):
            whole[:, rows] = part
    theta, direction, _, _, done = state
    return torch.where(done, theta + direction, theta), done[..., 0]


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
    tangent, ascent = objective.tangent(trial)
    following = tangent.solve(tangent.gradient, _DIRECTION_TOLERANCE)
    end_slope, next_slope = _dot(ascent, direction), _dot(ascent, following)
    taken = ~done & (end_slope >= -_OVERSHOOT * slope) & next_slope.isfinite()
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
    slope, square = slope.abs(), _dot(direction[..., :-1], direction[..., :-1])
    change = torch.maximum(slope - objective.ridge * square, square.minimum(slope) / 8)
    error = change * (change / slope.clamp_min(1e-30)).sqrt()
    return error if objective.kernel.dense else error + _DIRECTION_TOLERANCE / 2 * slope.sqrt()


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)

"""Damped Newton's method for the local linear objective of any divergence, on a back end's passes.

With local weights a on the particles y, and u = v·y + b, each query maximises

    v·m_p + b − Σ a R(u) − λ|v|²/2

over θ = (v, b), where R′ = ρ is the divergence's link. This is the paper's objective, rescaled so
that its curvature at the start is the local covariance whatever the divergence and the ratio.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.devices import on_host, readable
from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.tiled import LEAST_MASS, Tiled
from flowlayers._ops.moments import central_moments, with_products
from flowlayers._ops.pairs import TINY, Line, dot
from flowlayers._ops.solver import OVERSHOOT

MAX_EVALUATIONS = 80
BACKTRACKING = (0.1, 0.7)  # A step that overshoots shrinks by a factor between these.
LEAST_CHANGE = 1 / 8  # The ridge is never trusted to absorb all of a step; see `_error`.
# A CUDA graph cannot test for convergence, so it runs a fixed number of evaluations.
_CAPTURED_EVALUATIONS = 24
_CAPTURED_EVALUATIONS_EXPONENTIAL = 10
_DIRECTION_TOLERANCE = 0.05  # of conjugate gradients; the next step mends what they leave


class Hessian(NamedTuple):
    """H = −mass · (C + mean meanᵀ, mean; meanᵀ, 1), less the ridge on v."""

    passes: Tiled
    at: Cloud
    log_mass: Tensor
    mean: Tensor
    mass: Tensor  # (batch, k, 1)
    ridge: Tensor  # (batch, k, 1)
    covariance: Tensor | None = None  # C, if it is formed
    rounding: Tensor | None = None
    line: Line | None = None  # where C is under the weights a ρ′(u)

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        """−H⁻¹ rhs, for rhs (batch, k, d + 1), by eliminating the intercept."""
        on_b = rhs[..., -1:] / self.mass
        on_v = rhs[..., :-1] / self.mass - self.mean * on_b
        ridge = self.ridge / self.mass
        if self.covariance is None or self.rounding is None:
            moments = self.at, self.log_mass, self.mean
            v = self.passes.solve(*moments, on_v, ridge, tolerance, self.line)
        else:
            matrix = self.covariance + torch.diag_embed(ridge.maximum(self.rounding))
            v = solve_formed(matrix, on_v)
        return torch.cat([v, on_b - dot(self.mean, v)], -1)


class Derivatives(NamedTuple):
    """Of the objective at some θ."""

    gradient: Tensor
    ascent: Tensor  # the gradient that the line search follows: with the best b, where it is known
    hessian: Hessian


@dataclass
class LineObjective:
    """One objective for each query."""

    passes: Tiled  # over the particles
    link: Link
    at: Cloud
    log_mass: Tensor  # (batch, k), the particles' kernel mass
    target_mean: Tensor  # (batch, k, d), m_p
    ridge: Tensor  # (batch, k, 1)
    log_ratio: Tensor  # (batch, k, 1), of the kernel masses
    products: Tensor | None = None  # what to average, if covariances are formed

    def __post_init__(self) -> None:
        y = self.passes.rows.points
        if self.products is None and self.passes.forms_covariances(y.shape[-1]):
            self.products = with_products(y)

    def select(self, queries: Tensor) -> "LineObjective":
        """The objectives of some queries."""
        return replace(
            self,
            at=self.at.map(lambda part: part[:, queries]),
            log_mass=self.log_mass[:, queries],
            target_mean=self.target_mean[:, queries],
            ridge=self.ridge[:, queries],
            log_ratio=self.log_ratio[:, queries],
        )

    def derivatives(self, theta: Tensor) -> Derivatives:
        """At θ = (v, b), (batch, k, d + 1)."""
        v, b = theta.tensor_split([-1], -1)
        wanted = self.target_mean - self.ridge * v
        if self.link.is_power(0):
            # Tilting by exp(v·y) moves the query to x + v, and the best b is −log Σ a exp(v·y).
            x = self.at.points
            hessian = self.hessian_at(self.at._replace(points=x + v))
            best_b = (self.log_mass - hessian.log_mass)[..., None] - dot(v, x + v / 2)
            on_v = wanted - hessian.mean
            on_b = best_b - b
            gradient = torch.cat([on_v + hessian.mean * on_b, on_b], -1)
            return Derivatives(gradient, torch.cat([on_v, torch.zeros_like(b)], -1), hessian)
        line = Line(v, b, self.link, self.log_ratio)
        values = self.passes.rows.points if self.products is None else self.products
        first, second = self.passes.linked_sums(self.at, self.log_mass, line, values)
        mass = second[..., -1:].clamp_min(LEAST_MASS)
        hessian = self._hessian(self.at, self.log_mass, second[..., :-1] / mass, mass, line)
        gradient = torch.cat([wanted, torch.ones_like(b)], -1) - first
        return Derivatives(gradient, gradient, hessian)

    def hessian_at(self, at: Cloud) -> Hessian:
        """The Hessian under the plain weights of the queries `at`."""
        log_mass, averages, _ = self.passes.sums(at, self.products)
        return self._hessian(at, log_mass, averages, torch.ones_like(self.ridge), None)

    def _hessian(
        self, at: Cloud, log_mass: Tensor, averages: Tensor, mass: Tensor, line: Line | None
    ) -> Hessian:
        if self.products is None:
            return Hessian(self.passes, at, log_mass, averages, mass, self.ridge, line=line)
        mean, covariance, rounding = central_moments(averages, at.points.shape[-1], averages.dtype)
        return Hessian(self.passes, at, log_mass, mean, mass, self.ridge, covariance, rounding)


class _State(NamedTuple):
    theta: Tensor
    direction: Tensor  # the Newton direction at θ
    slope: Tensor  # along it: the squared Newton decrement
    length: Tensor  # of the next step to try
    converged: Tensor
    threshold: Tensor  # the error that is small enough


def maximise(objective: LineObjective, start: Hessian, tolerance: float) -> tuple[Tensor, Tensor]:
    """θ at the maximum, (batch, k, d + 1), and whether each query got there, (batch, k).

    `start` is the Hessian at θ = 0.
    """
    zero = torch.zeros_like(objective.ridge)
    gradient = torch.cat([objective.target_mean - start.mean, zero], -1)
    direction = start.solve(gradient, _DIRECTION_TOLERANCE)
    slope = dot(gradient, direction)
    threshold = tolerance * slope.clamp_min(0).sqrt()
    converged = _error(objective, direction, slope) <= threshold
    state = _State(torch.zeros_like(direction), direction, slope, zero + 1, converged, threshold)
    invalid = slope.isnan()  # The input is not finite, and the caller's check will say so.

    if readable(slope):
        evaluations = MAX_EVALUATIONS
    elif objective.link.is_power(0):
        evaluations = _CAPTURED_EVALUATIONS_EXPONENTIAL
    else:
        evaluations = _CAPTURED_EVALUATIONS
    for _ in range(evaluations):
        if readable(slope) and bool((state.converged | invalid).all()):
            break
        if on_host(slope):  # A CPU works only on the queries that have not converged.
            active = (~state.converged).any(0)[:, 0].nonzero()[:, 0]
            stepped = _step(objective.select(active), _State(*(part[:, active] for part in state)))
            for whole, part in zip(state, stepped, strict=True):
                whole[:, active] = part
        else:
            state = _step(objective, state)
    # The last full step costs no evaluation.
    theta = torch.where(state.converged | invalid, state.theta + state.direction, state.theta)
    return theta, state.converged[..., 0]


def solve_formed(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹ rhs for a ridged covariance at each query, (batch, k, d, d), and rhs (batch, k, d).

    LU is faster than Cholesky here, but a CUDA graph can capture only narrow batches of it.
    """
    if rhs.shape[-1] <= linalg.WIDEST_BATCHED_LU:
        return linalg.solve(matrix, rhs[..., None])[..., 0]
    return linalg.solve_positive(matrix, rhs[..., None])[..., 0]


def _step(objective: LineObjective, state: _State) -> _State:
    """Try a step. Where it overshoots, shorten it; elsewhere take it, and find the next."""
    trial = state.theta + state.length * state.direction
    gradient, ascent, hessian = objective.derivatives(trial)
    next_direction = hessian.solve(gradient, _DIRECTION_TOLERANCE)
    end_slope = dot(ascent, state.direction)
    next_slope = dot(ascent, next_direction)
    taken = ~state.converged & (end_slope >= -OVERSHOOT * state.slope) & next_slope.isfinite()
    secant = (state.slope / (state.slope - end_slope)).nan_to_num(nan=0).clamp(*BACKTRACKING)
    close = _error(objective, next_direction, next_slope) <= state.threshold
    return state._replace(
        theta=torch.where(taken, trial, state.theta),
        direction=torch.where(taken, next_direction, state.direction),
        slope=torch.where(taken, next_slope, state.slope),
        length=torch.where(taken, 1, state.length * secant),
        converged=state.converged | (taken & close),
    )


def _error(objective: LineObjective, direction: Tensor, slope: Tensor) -> Tensor:
    """About how far from the maximum a full step along `direction` ends, in the Hessian's norm.

    The step changes u with variance t². What Newton's model misses is of order t², less the part
    that the ridge absorbs.
    """
    slope = slope.abs()
    square = dot(direction[..., :-1], direction[..., :-1])
    change = torch.maximum(slope - objective.ridge * square, LEAST_CHANGE * square.minimum(slope))
    error = change * (change / slope.clamp_min(TINY)).sqrt()
    if objective.products is None:  # Conjugate gradients gave the direction only roughly.
        error = error + _DIRECTION_TOLERANCE / 2 * slope.sqrt()
    return error

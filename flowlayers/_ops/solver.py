"""Preconditioned nonlinear conjugate gradients (Polak-Ribière+), for one concave objective a query.

With g the gradient, M⁻¹ the preconditioner and p the search direction, an iteration is

    α = g·p / pᵀHp                       a Newton step along p, cut to the trust region
    x ← x + α p
    z = M⁻¹ g(x)
    β = max(0, z·(g − g₀) / z₀·g₀)       g₀ and z₀ are from the previous iteration
    p ← z + β p

If the step overshoots the maximum along p, p stays, and the next iteration steps back along it.
On a quadratic no step overshoots, and this is the linear method of Hestenes and Stiefel.

It serves linear systems, and backward KL's fit wherever no covariance is formed. The Triton kernels
take the very same steps, so every back end stops at the same place.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable
from flowlayers._ops.pairs import TINY, dot

MAX_ITERATIONS = 1000
OVERSHOOT = 0.3  # A step overshoots if the slope at its end is below −this × that at its start.
RESTART = 0.2  # A direction with less than this proportion of the slope z·g restarts with β = 0.
TINY_STEP = 0.01  # of the trust region. So short a step overshoots only if g is rounding noise.
RATES = (0.2, 0.95)  # Bounds on the estimated rate of convergence, which early steps misjudge.
MAX_EXTRAPOLATION = 10  # The best step along a line is estimated at no more than so many steps.
_CAPTURED_ITERATIONS = 100  # A CUDA graph cannot test for convergence, so it runs so many.
_SYNC_EVERY = 4  # iterations. Testing for convergence syncs the GPU.
_COMPACT_BELOW = 0.8  # A CPU drops the converged queries once the rest are this proportion.

LinearMap = Callable[[Tensor], Tensor]


class Objective(Protocol):
    """Concave objectives, each at its query's current point. Tensors are (batch, k, ·)."""

    def precondition(self, gradient: Tensor) -> Tensor:
        """M⁻¹ g, where M is roughly minus the Hessian."""

    def line_search(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The Newton step α along `direction`, and its ratio to the longest step to be trusted."""

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """Go `length` along that direction, to `point`. Returns the gradient and value there."""

    def keep(self, queries: Tensor) -> None:
        """Drop all but these queries."""


class Solution(NamedTuple):
    """Where the iteration has ended."""

    point: Tensor  # (batch, k, d)
    value: Tensor  # (batch, k, 1)
    converged: Tensor  # (batch, k, 1)


class _Line(NamedTuple):
    """The search along one direction."""

    direction: Tensor  # p
    slope: Tensor  # g·p at the current point
    travelled: Tensor  # the sum of the steps α along p
    start_gradient: Tensor  # g₀, the gradient where the line began
    start_slope: Tensor  # g₀·p
    start_square: Tensor  # z₀·g₀


class _State(NamedTuple):
    solution: Solution
    line: _Line
    energy: Tensor  # Σ α g₀·p ≈ xᵀHx, the point's squared length in the Hessian's norm

    def select(self, queries: Tensor) -> "_State":
        solution = Solution(*(part[:, queries] for part in self.solution))
        line = _Line(*(part[:, queries] for part in self.line))
        return _State(solution, line, self.energy[:, queries])


def conjugate_gradients(
    objective: Objective,
    gradient: Tensor,
    direction: Tensor,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
    *,
    warm_start: bool = False,
    compact: bool = True,
) -> Solution:
    """Maximise each objective, starting from x = 0. NaN in gives NaN out.

    Args:
        gradient: (batch, k, d), at 0.
        direction: the first one. It is the preconditioned gradient, unless `warm_start`.
        tolerance: of the error relative to x, both in the plain norm and in the Hessian's.
        warm_start: `direction` is a guess at the solution. The method restarts after that step.
        compact: whether a CPU may drop converged queries, by `objective.keep`.
    """
    state = _initial_state(gradient, direction, warm_start)
    if not readable(gradient):
        max_iterations = min(max_iterations, _CAPTURED_ITERATIONS)
    active = torch.arange(gradient.shape[1], device=gradient.device)
    dropped: list[tuple[Tensor, Solution]] = []
    for iteration in range(1, max_iterations + 1):
        guessing = warm_start and iteration == 1  # One guessed step says nothing of the error.
        state = _iterate(objective, state, iteration, 0 if guessing else tolerance)
        may_test = on_host(gradient) or (readable(gradient) and iteration % _SYNC_EVERY == 0)
        if not may_test:
            continue
        finished = state.solution.converged.all(0)[:, 0]
        remaining = len(finished) - int(finished.sum())
        if not remaining:
            break
        if compact and on_host(gradient) and remaining <= _COMPACT_BELOW * len(finished):
            kept, gone = finished.argsort(stable=True).tensor_split([remaining])
            dropped.append((active[gone], Solution(*(part[:, gone] for part in state.solution))))
            active = active[kept]
            state = state.select(kept)
            objective.keep(kept)
    point, value, converged = _merge([*dropped, (active, state.solution)])
    return Solution(point, value, converged & ~point[..., :1].isnan())


def _initial_state(gradient: Tensor, direction: Tensor, warm_start: bool) -> _State:
    slope = dot(gradient, direction)
    zero = torch.zeros_like(slope)
    square = slope + torch.inf if warm_start else slope  # An infinite z₀·g₀ makes the first β zero.
    line = _Line(direction, slope, zero, gradient, slope, square)
    return _State(Solution(0 * gradient, zero, zero != 0), line, zero)


def _iterate(objective: Objective, state: _State, iteration: int, tolerance: float) -> _State:
    """One iteration of the module's formulas. A converged query stays where it is."""
    (point, old_value, converged), line, energy = state

    # α = g·p / pᵀHp, inside the trust region. A step back goes at most halfway to the line's start.
    alpha, trust_ratio = objective.line_search(line.direction, line.slope)
    alpha = (alpha / trust_ratio.clamp_min(1)).maximum(line.travelled / -2)
    alpha = alpha.masked_fill(converged, 0)

    # x ← x + α p
    point = point.addcmul(alpha, line.direction)
    gradient, value = objective.move(alpha, point)
    energy = energy.addcmul(alpha, line.start_slope)
    line = line._replace(slope=dot(gradient, line.direction), travelled=line.travelled + alpha)
    overshot = line.slope < -OVERSHOOT * line.start_slope
    stalled = overshot & (alpha > 0) & (trust_ratio < TINY_STEP)

    # p ← z + β p
    next_line = _conjugate_line(line, gradient, objective.precondition(gradient))

    # A query within the tolerance ends with x ← x + p, which costs no pass over the rows.
    unfinished = overshot | (_relative_error(point, energy, line, next_line, iteration) > tolerance)
    last_step = (~(unfinished | converged)).to(point.dtype)
    point = point.addcmul(last_step, next_line.direction)
    value = old_value.where(converged, value.addcmul(last_step, next_line.slope, value=0.5))

    if not on_host(point) or overshot.any():  # Those that overshot stay on their line.
        pairs = zip(line, next_line, strict=True)
        next_line = _Line(*(old.where(overshot, new) for old, new in pairs))
    return _State(Solution(point, value, converged | stalled | ~unfinished), next_line, energy)


def _conjugate_line(line: _Line, gradient: Tensor, z: Tensor) -> _Line:
    """The line along z + β p, with Polak and Ribière's β = max(0, z·(g − g₀) / z₀·g₀)."""
    square = dot(gradient, z)
    beta = (square - dot(line.start_gradient, z)) / line.start_square.clamp_min(TINY)
    beta = beta.clamp_min(0)
    beta = beta * (beta * line.slope > (RESTART - 1) * square)
    direction = z.addcmul(beta, line.direction)
    slope = square.addcmul(beta, line.slope)
    return _Line(direction, slope, 0 * slope, gradient, slope, square)


def _relative_error(
    point: Tensor, energy: Tensor, line: _Line, next_line: _Line, iteration: int
) -> Tensor:
    """An estimate of |x + p − x*| / |x|, for the next direction p.

    The best step along p is taken to be that along the last line, α*. Later steps are taken to
    shrink at the rate r seen so far. So a unit step misses |p| (|α* − 1| + α* r / (1 − r)).
    """
    step = torch.linalg.vector_norm(next_line.direction.detach(), dim=-1, keepdim=True)
    size = torch.linalg.vector_norm(point.detach(), dim=-1, keepdim=True)
    in_hessian_norm = (next_line.slope / energy.clamp_min(TINY)).sqrt()
    relative_step = (step / size.clamp_min(TINY)).maximum(in_hessian_norm)
    rate = relative_step.pow(1 / iteration).clamp(*RATES)
    fall = (line.start_slope - line.slope).maximum(line.start_slope / MAX_EXTRAPOLATION)
    best_alpha = line.travelled * line.start_slope / fall  # where the slope's secant reaches 0
    return relative_step * ((best_alpha - 1).abs() + best_alpha * rate / (1 - rate))


def _merge(parts: list[tuple[Tensor, Solution]]) -> Solution:
    """One solution in the queries' order, from those of disjoint sets of queries."""
    if len(parts) == 1:
        return parts[0][1]
    queries, solutions = zip(*parts, strict=True)
    order = torch.cat(queries).argsort()
    return Solution(*(torch.cat(field, 1)[:, order] for field in zip(*solutions, strict=True)))


class Quadratic:
    """The objective rhs·x − x·A x / 2, for a symmetric, positive definite map A."""

    def __init__(self, product: LinearMap, precondition: LinearMap, rhs: Tensor) -> None:
        self._product = product
        self._precondition = precondition
        self.gradient = rhs

    def product(self, v: Tensor) -> Tensor:
        return self._product(v)

    def precondition(self, gradient: Tensor) -> Tensor:
        return self._precondition(gradient)

    def line_search(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        self.image = self.product(direction)  # A p
        return newton_step(slope, dot(direction, self.image)), torch.zeros_like(slope)

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        self.gradient = self.gradient.addcmul(length, self.image, value=-1)  # g ← g − α A p
        return self.gradient, length  # No caller reads the value, so it is not computed.

    def keep(self, queries: Tensor) -> None:
        self.gradient = self.gradient[:, queries]


def newton_step(slope: Tensor, curvature: Tensor) -> Tensor:
    """slope / curvature, or 0 where rounding has left no curvature."""
    return slope / curvature.masked_fill(curvature <= 0, math.inf)


def rhs_scale(rhs: Tensor) -> Tensor:
    """What to divide each right-hand side by, so that no square underflows."""
    return rhs.detach().abs().amax(-1, keepdim=True).clamp_min(TINY)


def solve_linear(
    product: LinearMap,
    rhs: Tensor,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
    precondition: LinearMap = lambda gradient: gradient,
) -> Tensor:
    """x with product(x) = rhs, (batch, k, d). Gradients pass through the iterations."""
    scale = rhs_scale(rhs)
    rhs = rhs / scale
    system = Quadratic(product, precondition, rhs)
    solution = conjugate_gradients(
        system, rhs, precondition(rhs), tolerance, max_iterations, compact=False
    )
    return solution.point * scale

"""The operation `local_fit`: the whole local linear fit, for any link.

At each query it finds the line u = slope · (y − mean) + intercept with

    Σ a ρ(u) = 1,    Σ a ρ(u) (y − mean) = shift − ridge · slope,

which is where the objective of `newton` is greatest. Gradients come from these two conditions, by
the implicit function theorem, not from the iterations.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.linalg import cast_like
from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.choice import Plan, passes_over
from flowlayers._ops.moments import KernelMoments
from flowlayers._ops.newton import Hessian, LineObjective, maximise
from flowlayers._ops.pairs import PAIRS, SAMPLE, Cotangent, Line, dot
from flowlayers._ops.registry import operation


class FittedLine(NamedTuple):
    """A line at each query."""

    slope: Tensor  # (batch, k, d)
    intercept: Tensor  # (batch, k, 1): u at the local mean
    converged: Tensor  # (batch, k)


class Goal(NamedTuple):
    """What the line has to meet."""

    shift: Tensor  # (batch, k, d): the target's local mean less the particles'
    ridge: Tensor  # (batch, k, 1)
    log_ratio: Tensor  # (batch, k, 1), of the kernel masses


def solve_tolerance(dtype: torch.dtype) -> float:
    """Of conjugate gradients, near the dtype's precision."""
    return 1e-11 if dtype == torch.float64 else 2e-4


def _shapes(at: Cloud, *_: Any) -> FittedLine:
    batch, k, d = at.points.shape
    empty = at.points.new_empty
    return FittedLine(empty(batch, k, d), empty(batch, k, 1), empty(batch, k, dtype=torch.bool))


def _backward(
    result: FittedLine,
    grad: FittedLine,
    wanted: set[str],
    at: Cloud,
    rows: Cloud,
    moments: KernelMoments,
    goal: Goal,
    link: Link,
    tolerance: float,
    plan: Plan,
) -> dict[str, Tensor]:
    exponential = link.is_power(0)
    jobs: tuple[str, ...] = ()
    if exponential:  # The weights a exp(u) are the plain weights of the query x + slope.
        at = at._replace(points=at.points + result.slope)
        jobs = ("moments", "solve", "gradients")
    passes, at = passes_over(rows, at, plan, jobs, backward=True)
    log_mass, mean, shift, ridge, log_ratio = passes.cast(moments.log_mass, moments.mean, *goal)
    v, b, d_v, d_b = passes.cast(result.slope, result.intercept, grad.slope, grad.intercept)
    if not exponential and mean.dtype != moments.mean.dtype:  # The saved mass has been rounded.
        log_mass = passes.sums(at).log_mass

    # The Hessian at the solution.
    objective = LineObjective(passes, link, at, log_mass, mean + shift, ridge, log_ratio)
    line = Line(v, b - dot(v, mean), link, log_ratio)
    if exponential:
        hessian = objective.hessian_at(at)
        if hessian.covariance is None:
            passes.adapt_to(at)
    else:
        hessian = objective.derivatives(torch.cat([line.slope, line.intercept], -1)).hessian

    # The adjoint line s = z · y + level solves the Hessian's system for the incoming gradient.
    incoming = torch.cat([d_v + d_b * mean, d_b], -1)
    z, level = hessian.solve(incoming, solve_tolerance(rows.points.dtype)).tensor_split([-1], -1)
    found = {"goal.shift": z, "goal.ridge": -dot(z, v), "moments.mean": z + d_b * v}

    # The pairs get the gradient of −Σ a ρ(u) s.
    of_rows = not wanted.isdisjoint(SAMPLE)
    if exponential:
        cotangent = Cotangent(-z, -level, torch.zeros_like(level))
        found |= passes.gradients(at, hessian.log_mass, cotangent, of_rows).by_name(passes.rows)
        found["at.points"] = found["at.points"] - d_b * v
        return found | {"moments.log_mass": d_b[..., 0]}
    total = dot(z, mean + shift - ridge * v) + level  # Σ a ρ s
    cotangent = Cotangent(-z, -level, total, line=line)
    found |= passes.gradients(at, log_mass, cotangent, of_rows).by_name(passes.rows)
    if link.kind != "power":
        weight, rise, steepness = link.sensitivity(log_ratio)
        along = dot(d_v - ridge * z, v) + d_b * b  # Σ a ρ′ s u
        found["goal.log_ratio"] = weight * (total - rise * d_b - steepness * along)
    return found


@operation(
    _shapes,
    _backward,
    (*PAIRS, "moments.log_mass", "moments.mean", "goal.shift", "goal.ridge", "goal.log_ratio"),
)
def local_fit(
    at: Cloud,
    rows: Cloud,
    moments: KernelMoments,
    goal: Goal,
    link: Link,
    tolerance: float,
    plan: Plan,
) -> FittedLine:
    """`moments` are those that `local_moments` gave for the same pairs."""
    like = at.points
    exponential = link.is_power(0)
    passes, at = passes_over(rows, at, plan, ("fit",) if exponential else ())
    log_mass, mean, _, covariance, rounding = passes.cast(*moments)
    shift, ridge, log_ratio = passes.cast(*goal)
    if exponential and not passes.forms_covariances(mean.shape[-1]):
        fitted = passes.exponential_fit(at, log_mass, mean, shift, ridge, tolerance)
        slope, intercept, converged = fitted
    else:
        objective = LineObjective(passes, link, at, log_mass, mean + shift, ridge, log_ratio)
        start = Hessian(passes, at, log_mass, mean, torch.ones_like(ridge), ridge)
        if covariance.shape[-1]:
            start = start._replace(covariance=covariance, rounding=rounding)
        elif objective.products is not None:
            start = objective.hessian_at(at)
        theta, converged = maximise(objective, start, tolerance)
        slope = theta[..., :-1]
        intercept = theta[..., -1:] + dot(slope, mean)
    return FittedLine(cast_like(slope, like), cast_like(intercept, like), converged.to(like.device))

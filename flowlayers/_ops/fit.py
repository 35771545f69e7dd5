"""The operation `local_fit`: the whole local linear fit, for any link.

At each query it finds the line u = slope · (y − mean) + intercept with

    Σ a ρ(u) = 1,    Σ a ρ(u) (y − mean) = gap − ridge · slope,

which is where the objective of `newton` is greatest. Gradients come from these two conditions,
not from the iterations.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.links import Link
from flowlayers._ops.backends.choice import FLOAT32_GRADIENT_REACH, passes_over
from flowlayers._ops.moments import SAMPLE, Moments
from flowlayers._ops.newton import Curvature, Objective, maximise
from flowlayers._ops.pairs import Cotangent, Line, Queries, Rows, dot
from flowlayers._ops.registry import operation


class Fit(NamedTuple):
    """A line at each query."""

    slope: Tensor  # (batch, k, d)
    intercept: Tensor  # (batch, k, 1): u at the local mean
    converged: Tensor  # (batch, k)


class Goal(NamedTuple):
    """What the line has to meet."""

    gap: Tensor  # (batch, k, d): the target's local mean less the particles'
    ridge: Tensor  # (batch, k, 1)
    log_ratio: Tensor  # (batch, k, 1), of the kernel masses


def solve_tolerance(dtype: torch.dtype) -> float:
    """Of conjugate gradients, near the dtype's precision."""
    return 1e-11 if dtype == torch.float64 else 2e-4


def _shapes(at: Queries, *_: Any) -> Fit:
    batch, k, d = at.points.shape
    converged = at.points.new_empty(batch, k, dtype=torch.bool)
    return Fit(at.points.new_empty(batch, k, d), at.points.new_empty(batch, k, 1), converged)


def _backward(
    result: Fit,
    grad: Fit,
    wanted: set[str],
    at: Queries,
    rows: Rows,
    moments: Moments,
    goal: Goal,
    link: Link,
    _: float,
    backend: str,
) -> dict[str, Tensor]:
    exponential, tolerance = link.is_power(0), solve_tolerance(at.points.dtype)
    if exponential:  # Everything happens at the tilted queries.
        at = at._replace(points=at.points + result.slope)
    kernels = ("moments", "solve", "gradients") if exponential else ()
    passes, at = passes_over(rows, at, backend, kernels, None, FLOAT32_GRADIENT_REACH)
    stale = at.points.dtype != moments.mean.dtype and not exponential
    log_mass = passes.sums(at).log_mass if stale else moments.log_mass
    given = (moments.mean, *goal, *result[:2], *grad[:2])
    mean, gap, ridge, log_ratio, v, b, d_v, d_b = (t.to(at.points.dtype) for t in given)
    objective = Objective(passes, link, at, log_mass, mean + gap, ridge, log_ratio)
    line = Line(v, b - dot(v, mean), link, log_ratio)
    if exponential:
        curvature = objective.curvature_at(at)
        if curvature.covariance is None:
            passes.adapt_to(at)
    else:
        curvature = objective.derivatives(torch.cat(line[:2], -1))[2]

    # The adjoint line s = z · y + level solves the Hessian's system for the incoming gradient.
    adjoint = curvature.solve(torch.cat([d_v + d_b * mean, d_b], -1), tolerance)
    z, level = adjoint[..., :-1], adjoint[..., -1:]
    found = {"goal.gap": z, "goal.ridge": -dot(z, v), "moments.mean": z + d_b * v}
    both = bool(wanted.intersection(SAMPLE[1:]))
    if exponential:
        cotangent = Cotangent(-z, -level, torch.zeros_like(level))
        found |= passes.gradients(at, curvature.log_mass, cotangent, both).by_name()
        found["at.points"] = found["at.points"] - d_b * v
        return found | {"moments.log_mass": d_b[..., 0]}

    total = dot(z, mean + gap - ridge * v) + level  # Σ a ρ s
    found |= passes.gradients(at, log_mass, Cotangent(-z, -level, total, line=line), both).by_name()
    if link.kind != "power":
        weight, rise, steepness = link.sensitivity(log_ratio)
        along = dot(d_v - ridge * z, v) + d_b * b  # Σ a ρ′ s u
        found["goal.log_ratio"] = weight * (total - rise * d_b - steepness * along)
    return found


@operation(
    _shapes,
    _backward,
    (*SAMPLE, "moments.log_mass", "moments.mean", "goal.gap", "goal.ridge", "goal.log_ratio"),
)
def local_fit(
    at: Queries,
    rows: Rows,
    moments: Moments,
    goal: Goal,
    link: Link,
    tolerance: float,
    backend: str,
) -> Fit:
    """`moments` are those that `local_moments` gave for the same pairs."""
    dtype, exponential = at.points.dtype, link.is_power(0)
    passes, at = passes_over(rows, at, backend, ("fit",) if exponential else ())
    log_mass, mean, _, covariance, rounding = (t.to(at.points.dtype) for t in moments)
    gap, ridge, log_ratio = (t.to(at.points.dtype) for t in goal)
    if exponential and not passes.forms_covariances(mean.shape[-1]):
        slope, intercept, converged = passes.exponential_fit(
            at, log_mass, mean, gap, ridge, tolerance
        )
        return Fit(slope.to(dtype), intercept.to(dtype), converged)

    objective = Objective(passes, link, at, log_mass, mean + gap, ridge, log_ratio)
    start = Curvature(passes, at, log_mass, mean, torch.ones_like(ridge), ridge)
    if covariance.shape[-1]:
        start = start._replace(covariance=covariance, rounding=rounding)
    elif objective.products is not None:
        start = objective.curvature_at(at)
    theta, converged = maximise(objective, start, tolerance)
    slope = theta[..., :-1]
    return Fit(slope.to(dtype), (theta[..., -1:] + dot(slope, mean)).to(dtype), converged)

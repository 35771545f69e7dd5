"""One step towards a density: along the field, and damped by the target's curvature."""

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.classes import ClassBatch, geometric_mean
from flowlayers._base.devices import capturing, traced, widened
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem
from flowlayers._estimators.bandwidth import require_affordable
from flowlayers._estimators.base import Estimator, Field, Request
from flowlayers._estimators.fitting import bandwidth_of, field_of
from flowlayers._estimators.from_density import SVGD
from flowlayers._flows.schemes import step_size_of
from flowlayers._ops.neighbours import neighbour_distance

_NEIGHBOUR = 5  # The bandwidth ends at the distance to this neighbour.
_ROOT_FLOOR = 1e-13  # the least eigenvalue whose root is taken, over the trace
_ROOT_STEPS = 44  # Each one multiplies the least eigenvalue by over 2.


def annealed_bandwidth(
    estimator: Estimator, problem: Problem, batches: list[ClassBatch], progress: float
) -> Tensor:
    """It falls from the median rule to the particles' spacing. SVGD's stays where it starts."""
    bandwidth = bandwidth_of(estimator, problem, batches, progress)
    if isinstance(estimator, SVGD):
        return bandwidth
    gaps = [neighbour_distance(b.problem.particles, _NEIGHBOUR).clamp_min(1e-30) for b in batches]
    fall = geometric_mean(batches, gaps, bandwidth) / bandwidth.detach()
    return bandwidth * fall.clamp(1e-3, 1) ** progress


def step_to_density(
    estimator: Estimator,
    problem: Problem,
    batches: list[ClassBatch],
    bandwidth: Tensor,
    step_size: float | Tensor | None,
    damped: bool,
    ranks: Ranks,
) -> Field:
    """The field, with the change of each query in place of its velocity."""
    require_affordable(estimator, batches)
    particles, scores, _ = problem
    request = Request(linearised=damped and step_size is None)
    field = field_of(estimator, problem, batches, bandwidth, request, ranks)
    step = step_size_of(step_size, particles, bandwidth, damped)
    if not damped:
        return field._replace(velocity=step * field.velocity)
    variance = particles.variance().mean(-1, keepdim=True)
    scores = scores._replace(points=scores.points / variance.where(variance > 0, 1).sqrt())
    return field._replace(velocity=_damped(field.velocity, scores, step))


def _damped(velocity: Tensor, scores: Cloud, step: Tensor) -> Tensor:
    """(I / step + H)⁻¹ velocity, where H = (mean s sᵀ)^½ stands in for the target's curvature."""
    weighted = scores.points * scores.masses()[..., None].clamp_min(1e-30).sqrt()
    if capturing():
        return _damped_without_svd(widened(velocity), widened(weighted), step).to(velocity.dtype)
    left, curvature, axes = map(widened, linalg.svd(weighted.detach()))
    dtype = velocity.dtype
    velocity = widened(velocity)
    weighted = widened(weighted)

    def outside(rows: Tensor) -> Tensor:
        """The part that the scores do not span, if they are fewer than the dimensions."""
        complete = axes.shape[-2] == axes.shape[-1]
        return torch.zeros_like(rows) if complete else rows - rows @ axes.mT @ axes

    def solve(rows: Tensor) -> Tensor:
        return (rows @ axes.mT / (1 / step + curvature[:, None])) @ axes + step * outside(rows)

    result = solve(velocity)
    if not (weighted.requires_grad or traced()):  # Inside vmap, no tensor admits to a gradient.
        return result.to(dtype)
    # The SVD's own gradient is NaN where singular values repeat, though that of H is bounded. So
    # add H's first-order change, which is zero but carries the gradient.
    change = left.mT @ (weighted - weighted.detach())
    share = curvature[..., None] / (curvature[..., None] + curvature[:, None]).clamp_min(1e-30)
    half = (share * (change @ axes.mT)) @ axes + outside(change)
    return (result - solve(result @ axes.mT @ half + result @ half.mT @ axes)).to(dtype)


def _damped_without_svd(velocity: Tensor, weighted: Tensor, step: Tensor) -> Tensor:
    """The same by a Newton-Schulz square root, since CUDA graphs cannot capture an SVD."""
    identity = torch.eye(weighted.shape[-1], dtype=weighted.dtype, device=weighted.device)
    trace = weighted.square().sum((1, 2), keepdim=True).clamp_min(1e-60)
    root = weighted.mT @ weighted / trace + _ROOT_FLOOR * identity
    inverse = identity
    for _ in range(_ROOT_STEPS):
        factor = (3 * identity - inverse @ root) / 2
        root = root @ factor
        inverse = factor @ inverse
    return linalg.solve_positive(identity / step + root * trace.sqrt(), velocity.mT).mT

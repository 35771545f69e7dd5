"""A density as the loss's target: draws from it where it gives them, and else its scores."""

import struct
import zlib
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from flowlayers._base.densities import scores_at
from flowlayers._base.devices import capturing, readable, widened
from flowlayers._base.placement import placed
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem, Samples, as_cloud, check_cloud
from flowlayers._base.syncs import tainted
from flowlayers._estimators.bandwidth import classes_of
from flowlayers._estimators.base import Estimator, require_finite_result
from flowlayers._estimators.fitting import bandwidth_of
from flowlayers._estimators.from_density import SVGD
from flowlayers._flows.density.step import annealed_bandwidth, step_to_density
from flowlayers._flows.options import is_auto
from flowlayers._loss.estimated import (
    HALVES,
    both_ways,
    has_classes,
    in_own_order,
    mixed,
    tiled,
    weighed_rows,
)
from flowlayers._loss.moments import RIDGE, ridge_moments
from flowlayers._loss.routes import Route
from flowlayers._loss.views import without_context
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.equal_rows import merged

_FIRST_SEED = 2**31 + 12345  # Far from the seeds that users give their generators' noise.


def seed_from(generated: Samples) -> int | None:
    """A number that other rows change, so that a loss which is built anew has new draws."""
    if not readable(generated.points):
        return None
    points = as_cloud("generated", without_context(generated)).points
    return zlib.crc32(struct.pack("d", float(widened(points).abs().sum()))) // 2


def draws_like(target: Any, generated: Samples, seed: int) -> Samples | None:
    """A draw for each generated row, or None if `target` cannot give rows of their width.

    A Distribution takes no generator. So the global ones are seeded for the draw, and then put back
    as they were. That makes the draws the same on every rank.
    """
    if not isinstance(target, Distribution):
        return None
    points = as_cloud("generated", without_context(generated)).points
    width = points.shape[-1]
    shapes = target.batch_shape, target.event_shape
    if shapes in (((), (width,)), ((width,), ())):
        count = points.shape[:-1]
    elif shapes in (((), ()), ((1,), ())):
        count = points.shape
    else:
        return None
    try:
        drawn = _sample(target, count, points.device, seed)
    except NotImplementedError:
        return None
    drawn = drawn.to(points.dtype).to(points.device).reshape(generated.points.shape)
    return Samples.unchecked(drawn, generated.weights, generated.labels, generated.context)


def _sample(target: Distribution, count: torch.Size, device: torch.device, seed: int) -> Tensor:
    if capturing():  # Only the GPU's own generator gives each replay of a graph new numbers.
        target = placed(target, device)
        return target.rsample(count) if target.has_rsample else target.sample(count)
    generators = [torch.default_generator]
    if device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index])
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(_FIRST_SEED + seed)
        return target.sample(count)
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def towards_density(ours: Samples, target: Any, route: Route) -> tuple[Tensor, Tensor]:
    """The value, a scalar, and its gradient, (batch, n, d), from the target's scores."""
    generated = check_cloud("generated", ours)
    if generated.groups is not None:  # The halves are fixed, so one row speaks for each group.
        generated = merged(generated, find_groups(generated))._replace(groups=None)
    with route.ranks.guarded(generated.points.device) as ranks:  # The density is the user's code.
        field, value = _stein_field(route.estimator, generated, target, ranks)
    if route.normalize:
        field = field / generated.variance().sum(-1, keepdim=True).clamp_min(1e-30)
    gradient = require_finite_result(field * (generated.masses() / -len(field))[..., None])
    return tainted(value, *generated).mean(), tainted(gradient, *generated)


def _stein_field(
    estimator: Estimator | None, generated: Cloud, target: Any, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """The field, and the value that `_stein_discrepancy` gives."""
    plain = generated if has_classes(generated) else generated._replace(labels=None)
    order = mixed(plain, generated.masses())
    ours = weighed_rows(generated, order, generated.masses().gather(1, order))
    # Each rank's log-density may rest on its own mini-batch.
    scores = ranks.all_reduce(scores_at(target, ours.points)[0])[0] / ranks.size
    # Euler's step is linear in the scores, so Stein's identity holds. A damped one would widen.
    variance, stiffness = (
        cloud.variance().mean(-1, keepdim=True).clamp_min(1e-30)
        for cloud in (ours, ours._replace(points=scores))
    )
    damping = 1 + (variance * stiffness).sqrt()
    size = torch.where(variance > 1e-30, variance, 1) / damping
    fitter, field = SVGD() if estimator is None else estimator, torch.zeros_like(ours.points)
    for half, other in both_ways(ours):
        queries, particles, known = (
            tiled(ours.rows(half)),
            tiled(ours.rows(other)),
            scores[:, other],
        )
        problem = Problem(particles, particles._replace(points=known), queries)
        groups = classes_of(fitter, problem)
        width = (annealed_bandwidth if is_auto(fitter) else bandwidth_of)(
            fitter, problem, groups, 1.0
        )
        field[:, half] = step_to_density(
            fitter, problem, groups, width, 2 * size[:, 0, 0], False, ranks
        )[0]
        if estimator is None:
            field[:, half] += _stein_moments(queries, particles, known, variance) * size
    return in_own_order(field, order), _stein_discrepancy(ours, scores)


def _stein_moments(queries: Cloud, particles: Cloud, scores: Tensor, variance: Tensor) -> Tensor:
    """(I + E s zᵀ)(C + λ)⁻¹ x, the counterpart of `moment_field` for the scores s at the rows z."""
    ours, theirs = (_shares(cloud.masses()) for cloud in (queries, particles))
    centre = (ours * queries.points).sum(1, keepdim=True)
    x, ridge = queries.points - centre, RIDGE * variance
    # The identity's part is (x − C (C + λ)⁻¹ x) / λ, so one product serves both.
    rows, values = torch.cat([particles.points - centre, x], 1), torch.cat([scores, -x / ridge], 1)
    return x / ridge + ridge_moments(x, ours, ridge, rows, torch.cat([theirs, ours], 1), values)


def _shares(masses: Tensor) -> Tensor:
    return (masses / masses.sum(1, keepdim=True).clamp_min(1e-30))[..., None]


def _stein_discrepancy(cloud: Cloud, scores: Tensor) -> Tensor:
    """(v |E s|² + |E s (x − μ)ᵀ + I|²) / d for the scores s, with v the mean variance: (batch,).

    Both means vanish at the target. Each square is a product of two halves' estimates, so that
    noise adds nothing to it.
    """
    x, d = cloud.points - cloud.mean(), cloud.points.shape[-1]
    s, t = (scores[:, half] * _shares(cloud.masses()[:, half]) for half in HALVES)
    y, z = (x[:, half] for half in HALVES)
    means = (s.sum(1) * t.sum(1)).sum(-1) * cloud.variance().mean((1, 2))
    traces = (s * y).sum((1, 2)) + (t * z).sum((1, 2))
    # No matrix may be larger than the rows themselves.
    products = y @ (z.mT @ t) if d <= y.shape[1] else (y @ z.mT) @ t
    return (means + (products * s).sum((1, 2)) + traces + d) / d

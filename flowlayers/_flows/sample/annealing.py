"""The parts of one annealing step, for a standardised problem."""

from torch import Tensor

from flowlayers._base.affine import affine_map
from flowlayers._base.devices import on_host
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import subset
from flowlayers._estimators.bandwidth import classes_of
from flowlayers._estimators.base import Estimator
from flowlayers._flows.sample.classes import moved_to
from flowlayers._flows.sample.state import Plan
from flowlayers._flows.sample.step import step_to_sample
from flowlayers._ops.local import LocalMoments

_LARGEST = 20.0  # of a potential. More would chase lone outliers, and underflow other weights.


def sinkhorn_update(
    estimator: Estimator, problem: Problem, plan: Plan, bandwidth: Tensor, ranks: Ranks
) -> tuple[Problem, Plan]:
    """The problem with weights under which every target row pulls equally hard, and new potentials.

    With the kernel k, weights a of the particles x, and weights b of the target's rows y:

        g(y) = −log Σ a exp f(x) k(x, y)      the target's weights become b exp g
        f(x) = −log Σ b exp g(y) k(x, y)      `target_potential`
        h(x) = −log Σ a exp h(x') k(x, x')    `self_potential`; the particles' become a exp h

    A target row that few particles are near gains weight until enough have come. The particles'
    own weights cancel the blur, as in a Sinkhorn divergence, so that equal samples stay at rest.
    """

    def potential(at: Cloud, others: Cloud) -> Tensor:
        values = -_log_mass(estimator, others, at, bandwidth, ranks)
        return (values - at.average(values)).clamp(-_LARGEST, _LARGEST)[..., 0]

    particles = problem.particles
    g = potential(problem.target, particles.reweighed(plan.target_potential.exp()))
    target = problem.target.reweighed(g.exp())
    f = potential(particles, target)
    h = potential(particles, particles.reweighed(plan.self_potential.exp()))
    h = (h + plan.self_potential) / 2  # Without this mean it oscillates.
    balanced = problem._replace(particles=particles.reweighed(h.exp()), target=target)
    return balanced, plan._replace(target_potential=f, self_potential=h)


def proximal_step(
    estimator: Estimator,
    problem: Problem,
    bandwidth: Tensor,
    step_size: float | Tensor | None,
    draw: int,
    ranks: Ranks,
    damped: bool,
) -> tuple[Tensor, Tensor]:
    """The paper's field as each query's change, and the effective size of its fit.

    It is Euler's step unless `damped`. Each `draw` takes other rows as an estimator's `subset`.
    """
    batches = classes_of(estimator, problem, draw)
    step = step_to_sample(estimator, problem, batches, bandwidth, step_size, damped, ranks)
    return step.velocity, step.effective_size


def restore_moments(problem: Problem, change: Tensor, wanted: Tensor) -> Tensor:
    """`change`, then a return to the target's mean and covariance where `wanted`, (entries,).

    In many dimensions a fit sees mostly the particle itself, and so pulls it inwards.
    """
    if on_host(wanted) and not wanted.any():
        return change
    restored = follow_target(moved_to(problem, problem.queries.points + change))
    restored = restored - problem.queries.points
    return restored.where(wanted[:, None, None], change)


def follow_target(problem: Problem) -> Tensor:
    """The queries after the affine map onto a target whose moments are near the particles'."""
    return affine_map(problem.particles, problem.target, nearby=True)(problem.queries.points)


def _log_mass(
    estimator: Estimator, cloud: Cloud, at: Cloud, bandwidth: Tensor, ranks: Ranks
) -> Tensor:
    """log Σ weight · kernel at the rows of `at`, (batch, k, 1). Each rank takes some of those."""
    if estimator.subset:
        cloud = subset(cloud, estimator.subset)[0]
    shares = ranks.shares(at.points.shape[1])
    queries = at.points[:, shares[ranks.rank]]
    values = queries[..., :1]
    if queries.shape[1]:
        unit = bandwidth[:, None, None]
        rows = cloud._replace(points=cloud.points / unit)
        around = LocalMoments(queries / unit, rows, backend=estimator.backend)
        values = around.log_mass[..., None]
    return ranks.all_gather(values, shares)

"""A check: the affine map between two samples, and a test of whether they still differ."""

import torch
from torch import Tensor

from flowlayers._base.affine import affine_map
from flowlayers._base.devices import noise_like, on_host
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import pool, row_numbers, subset, take
from flowlayers._estimators.survey import Survey, survey, without_duplicates
from flowlayers._estimators.two_sample import discrepancy, size_of
from flowlayers._flows.method import JITTER
from flowlayers._flows.sample.cells import differ_at_landmarks, is_large
from flowlayers._flows.sample.classes import at_queries, moved_to
from flowlayers._flows.sample.rounding import proportion_of_flags
from flowlayers._flows.sample.state import Plan, SampleConstants
from flowlayers._stats.clusters import clusters_of
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.equal_rows import repeats

_LANDMARKS = 256
_CHANCE = 4.0  # standard errors by which no cluster's proportion may differ
_PRIOR = 3.0  # rows added to each side of a cluster, so that a stray row gets no extreme weight


def affine_start(
    problem: Problem, noise: Tensor, plan: Plan, constants: SampleConstants, *, onto_rows: bool
) -> tuple[Tensor, Plan]:
    """A standardised problem's queries after the affine map, and a plan for what is left."""
    before = problem.particles
    parted = moved_to(problem, problem.queries.points + _parting(problem, noise))
    gaussian_map = affine_map(parted.particles, problem.target)
    moved = moved_to(problem, gaussian_map(parted.queries.points))
    target = survey(problem.target, moved.particles)
    plan = _fresh_plan(plan, target, constants, onto_rows)
    if onto_rows:
        return moved.queries.points, plan._replace(active=torch.ones_like(plan.active))

    # Duplicates are each other's neighbours, which must not pass for a difference between samples.
    groups = find_groups(before._replace(points=gaussian_map(before.points).detach()))

    def score_of(particles: Cloud) -> Tensor:
        return discrepancy(without_duplicates(particles, groups, target.spacing), target)

    distinct = without_duplicates(moved.particles, groups, target.spacing)
    weights = cluster_weights(distinct, target.rows).where(~plan.active[:, None], 1)
    points = affine_map(parted.particles.reweighed(weights), problem.target)(parted.queries.points)
    after = moved_to(problem, points).particles
    score = score_of(after.reweighed(weights))
    limit = (size_of(distinct, target.rows) / 20).log().clamp(0, constants.apart)
    limit = torch.where(plan.discrepancy > 0, limit.maximum(plan.discrepancy + 2), limit)

    # The map displaces modes whose proportions differ by chance. Stay, if that fits better.
    square = before.average((after.points - before.points).square()).mean((1, 2))
    doubtful = (square < constants.slight**2) & (score > 0) & ~plan.active
    if not on_host(doubtful) or doubtful.any():
        earlier = score_of(before)
        stays = doubtful & (earlier < limit) & (score > earlier + 1)
        points = problem.queries.points.where(stays[:, None, None], points)
        score = earlier.where(stays, score)
    active = plan.active | (score > limit)
    if is_large(problem) and not active.all():
        ours = moved_to(problem, points.detach()).particles.reweighed(weights)
        active |= differ_at_landmarks(without_duplicates(ours, groups, target.spacing), target.rows)
    return points, plan._replace(log_weights=weights.log(), active=active)


def parting_noise(problem: Problem) -> Tensor:
    """For each query, (batch, k, d), whatever its class. Query points get none."""
    queries = problem.queries.points
    noise = JITTER * noise_like(problem.particles.points[0], 1)
    noise = torch.nn.functional.pad(noise, (0, 0, 0, queries.shape[1] - len(noise)))
    return noise.expand_as(queries)


@torch.no_grad()
def cluster_weights(particles: Cloud, target: Cloud) -> Tensor:
    """Factors on the particles' weights, (batch, n), that give each cluster the target's mass.

    Two samples of one mixture differ in their clusters' proportions. A flow that evened those out
    would take some rows to another cluster, and an affine map would displace every cluster. The
    factors are all 1 if any proportion differs by more than chance, and near 1 for one cluster.
    """
    n = particles.points.shape[1]
    both = pool(particles, target)
    masses = both.masses()
    centred = both._replace(points=both.points - both.mean())
    clusters = clusters_of(centred, subset(both, _LANDMARKS)[1])
    total = clusters.totals(masses)[..., None]
    ours = clusters.totals(masses * (row_numbers(masses) < n))[..., None]
    mass = (clusters.alike @ total).clamp_min(1e-30)
    excess = 1 - 2 * clusters.alike @ ours / mass  # of the target, from −1 to 1
    rows = 2 * size_of(particles, target)[:, None, None]
    variance = clusters.alike.square() @ total / mass.square() / rows
    by_chance = ((excess.square() <= _CHANCE**2 * variance) | (total == 0)).all(1)
    excess = (excess / (1 + 2 * _PRIOR * variance)).clamp(-0.5, 0.5)
    excess = take(excess, clusters.owners[:, :n])[..., 0]
    return torch.where(by_chance, (1 + excess) / (1 - excess), 1)


def _parting(problem: Problem, noise: Tensor) -> Tensor:
    """The `noise` in repeated particles and in constant columns, which no map could spread."""
    std = problem.particles.variance().detach().sqrt()
    stuck = at_queries(problem, repeats(problem.particles))[..., None] | (std == 0)
    return noise * stuck * std.where(std > 0, problem.target.variance().detach().sqrt())


def _fresh_plan(plan: Plan, target: Survey, constants: SampleConstants, onto_rows: bool) -> Plan:
    """Copies are avoided, unless they are asked for or the target is discrete."""
    lands = target.discrete | onto_rows
    spacing = target.spacing * (1 + constants.flags * proportion_of_flags(target.rows))
    zeros = torch.zeros_like(plan.log_weights)
    return plan._replace(
        target_potential=zeros,
        self_potential=zeros,
        log_weights=zeros,
        spacing=spacing if onto_rows else spacing.masked_fill(target.discrete, 0),
        end=(constants.landed * target.spacing).where(lands & (target.spacing > 0), torch.inf),
    )

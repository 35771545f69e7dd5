"""Steps towards a sample by the field alone, as the paper takes them."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group, split
from flowlayers._base.samples import Problem
from flowlayers._estimators.base import Estimator, Request
from flowlayers._estimators.fitting import bandwidth_of, unit_gain
from flowlayers._flows.comparison import size_of
from flowlayers._flows.fitter import Fitter, described
from flowlayers._flows.plan import Plan, bandwidths, jittered, rescaled, warn_if_collapsed
from flowlayers._flows.state import Info, State
from flowlayers._ops.lattice import on_lattice

_PROXIMAL_STEP = 3.0  # in squared bandwidths
_FEW_ROWS = 64


def at_own_bandwidth(
    fitter: Fitter, problem: Problem, log_p: None, state: State
) -> tuple[State, Info]:
    """The paper's method: the estimator's bandwidth, in the data's units."""
    if state.steps == 0:
        warn_if_collapsed(problem.particles)
    groups = fitter.groups(problem, state.steps)
    bandwidth = bandwidth_of(fitter.estimator, problem, groups, state.progress)
    change, size = local_field(fitter, problem, groups, bandwidth)
    return state, described(change, size, bandwidth, problem.particles)


def annealed(fitter: Fitter, problem: Problem, log_p: None, state: State) -> tuple[State, Info]:
    """The same, with a bandwidth that falls from the whole sample's size to its finest detail."""
    problem = rescaled(problem, problem.target.mean().detach(), 1.0)
    particles, plan = problem.particles, state.plan
    if plan is None:
        plan = Plan(torch.ones_like(particles.points[:, :1]), *bandwidths(problem, split(problem)))
    plan = Plan(*(part.to(particles.points) for part in plan))
    bandwidth, groups = plan.bandwidth(state.progress), fitter.groups(problem, state.steps)
    groups = [on_lattice(group, group.spread(bandwidth)) for group in groups]
    change, size = local_field(fitter, problem, groups, bandwidth)
    info = described(change, size, bandwidth, particles)
    if state.steps == 0:
        change = jittered(change, particles, problem.target.variance().sqrt())
    # Where fits rest on few rows, what moves the particles is noise, and waiting copies rows.
    rows = size_of(particles, problem.target) / max(sum(group.classes for group in groups), 1)
    trust = 1 / (1 + ((rows / 4).clamp_max(_FEW_ROWS) / info.effective_size.clamp_min(1)) ** 6)
    info = info._replace(displacement=change, movement=info.movement * trust)
    return state._replace(plan=plan), info


def default_step(estimator: Estimator, bandwidth: Tensor) -> tuple[Tensor, Request]:
    """The default proximal step size and its fit, damped so that one Newton step is enough."""
    step = _PROXIMAL_STEP * bandwidth[:, None, None].square() / unit_gain(estimator)
    return step, Request(step, linearised=True)


def local_field(
    fitter: Fitter, problem: Problem, groups: list[Group], bandwidth: Tensor
) -> tuple[Tensor, Tensor]:
    """The step along the estimator's field at each query, and the effective size of its fit."""
    if fitter.untuned():
        step, request = default_step(fitter.estimator, bandwidth)
    else:
        step = fitter.step(problem.particles, bandwidth)
        request = Request(step if fitter.damped else None)
    field = fitter.field(problem, groups, bandwidth, request)
    return step * field.velocity, field.effective_size

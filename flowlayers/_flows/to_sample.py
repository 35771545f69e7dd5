"""Steps towards a sample."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.samples import Problem
from flowlayers._estimators.base import Estimator, Request
from flowlayers._estimators.fitting import bandwidth_of, unit_gain
from flowlayers._estimators.from_samples import harmonic_mean
from flowlayers._flows.fitter import Fitter, described
from flowlayers._flows.plan import Plan, jittered, measure, rescaled, warn_if_collapsed
from flowlayers._flows.state import Info, State
from flowlayers._ops.lattice import is_large, on_lattice

_PROXIMAL_STEP = 3.0  # in squared bandwidths
_FEW_ROWS = 64
_CHEAP_LATTICE = 16  # rows for each node


def at_own_bandwidth(
    fitter: Fitter, problem: Problem, log_p: None, state: State
) -> tuple[State, Info]:
    """The paper's method: the estimator's bandwidth, in the data's units."""
    if state.steps == 0:
        warn_if_collapsed(problem.particles)
    groups = fitter.groups(problem, state.steps)
    bandwidth = bandwidth_of(fitter.estimator, problem, groups, state.progress)
    return state, local_step(fitter, problem, groups, bandwidth, False)


def annealed(
    fitter: Fitter, problem: Problem, log_p: None, state: State, standardise: bool = False
) -> tuple[State, Info]:
    """The same, with a bandwidth that falls from the whole sample's size to its finest detail."""
    plan = measure(problem, standardise=standardise) if state.plan is None else state.plan
    plan = Plan(*(part.to(problem.particles.points) for part in plan))
    scaled = rescaled(problem, problem.target.mean().detach(), plan.scale)
    bandwidth, groups = plan.bandwidth(state.progress), fitter.groups(scaled, state.steps)
    large = any(map(is_large, groups))
    groups = [on_lattice(group, group.spread(bandwidth)) for group in groups]
    info = local_step(fitter, scaled, groups, bandwidth, large)
    change = info.displacement * plan.scale
    if state.steps == 0:
        change = jittered(change, problem.particles, problem.target.variance().sqrt())
    return state._replace(plan=plan), info._replace(displacement=change)


def standardised(fitter: Fitter, problem: Problem, log_p: None, state: State) -> tuple[State, Info]:
    """The default flow: annealed, in units of the target's deviations."""
    return annealed(fitter, problem, log_p, state, standardise=True)


def default_step(estimator: Estimator, bandwidth: Tensor) -> tuple[Tensor, Request]:
    """The default proximal step size and its fit, damped so that one Newton step is enough."""
    step = _PROXIMAL_STEP * bandwidth[:, None, None].square() / unit_gain(estimator)
    return step, Request(step, linearised=True)


def local_step(
    fitter: Fitter, problem: Problem, groups: list[Group], bandwidth: Tensor, large: bool
) -> Info:
    """One step along the estimator's field."""
    if fitter.untuned:
        step, request = default_step(fitter.estimator, bandwidth)
    else:
        step = fitter.step(problem.particles, bandwidth)
        request = Request(step if fitter.damped else None)
    field = fitter.field(problem, groups, bandwidth, request)
    info = described(step * field.velocity, field, bandwidth, problem.particles)
    return _paced(info, problem, groups, large)


def _paced(info: Info, problem: Problem, groups: list[Group], large: bool) -> Info:
    """`info` with only the movement that is worth waiting for."""
    rows = [1 / cloud.masses().detach().square().sum(-1) for cloud in problem[:2]]
    size = harmonic_mean(*rows) / max(sum(group.classes for group in groups), 1)
    coarse = large and bool(info.effective_size > size / 20)
    if large and not coarse and min(group.multiplicity for group in groups) < _CHEAP_LATTICE:
        # Steps are dear now, and errors only local.
        return info._replace(movement=torch.zeros_like(info.movement))
    # Where fits rest on few rows, what moves the particles is noise, and waiting copies rows.
    few = (size / 4).clamp_max(_FEW_ROWS)
    trust = 1 / (1 + (few / info.effective_size.clamp_min(1)) ** 6)
    # A large sample has less noise to hide errors in, and its coarse steps are cheap.
    return info._replace(movement=info.movement * trust * (4 if coarse else 1), coarse=coarse)

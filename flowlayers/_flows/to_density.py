"""Steps towards a target that is known by its density."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group, typical
from flowlayers._base.samples import Cloud, Problem
from flowlayers._estimators.base import Request
from flowlayers._estimators.fitting import bandwidth_of
from flowlayers._estimators.from_density import SVGD
from flowlayers._flows.fitter import Fitter, described
from flowlayers._flows.frame import damped, spread_of, whitened_frame
from flowlayers._flows.plan import jittered, warn_if_collapsed
from flowlayers._flows.state import Info, State, Swing
from flowlayers._flows.stragglers import rescued, warn_if_unsettled
from flowlayers._ops.neighbours import neighbour_distance

_WHOLE_RUN = 50  # Nobody expects fewer steps than this to arrive.
_CREEP = 0.01  # in bandwidths: what is taken off each step of a long flow, in full from step 250
_REVERSAL = -0.8  # The cosine between two steps that halves the next. Noise alone gives about −0.5.
_RECOVERY, _LEAST_GAIN = 1.05, 1 / 64
_NEIGHBOUR = 5  # The bandwidth ends at the distance to this neighbour.
COOLING = 0.3  # Steps shorten over this last part, which averages out a mini-batch's noise.


def at_own_bandwidth(
    fitter: Fitter, problem: Problem, log_p: Tensor | None, state: State
) -> tuple[State, Info]:
    """The paper's method: the estimator's bandwidth, in the data's units."""
    if state.steps == 0:
        warn_if_collapsed(problem.particles)
    groups = fitter.groups(problem)
    bandwidth = bandwidth_of(fitter.estimator, problem, groups, state.progress)
    return state, _local_step(fitter, problem, groups, bandwidth)


def annealed(
    fitter: Fitter, problem: Problem, log_p: Tensor | None, state: State
) -> tuple[State, Info]:
    """The same, with a bandwidth that falls from the median rule to the gaps between particles."""
    info = _annealed_step(fitter, problem, state.progress)
    return state, info._replace(displacement=_parted(info.displacement, problem, state))


def whitened(
    fitter: Fitter, problem: Problem, log_p: Tensor | None, state: State
) -> tuple[State, Info]:
    """The default flow: annealed, in coordinates where the particles have unit covariance."""
    particles, scores, queries = problem
    if state.progress == 1 and state.steps >= _WHOLE_RUN:
        warn_if_unsettled(particles, scores.points)
    frame, centre = whitened_frame(particles), particles.mean()
    cloud = particles._replace(points=frame.whiten(particles.points - centre))
    inner = Problem(
        cloud,
        cloud._replace(points=frame.whiten_scores(scores.points)),
        cloud
        if state.riders is None
        else queries._replace(points=frame.whiten(queries.points - centre)),
    )
    info = _annealed_step(fitter, inner, state.progress)
    if fitter.untuned():
        state, info = _steadied(state, info, cloud)
    change = frame.restore(info.displacement)
    if fitter.untuned():
        change = change * min(max((1 - state.progress) / COOLING, 0.1), 1) ** 2
        if log_p is not None and state.steps > 0 and state.riders is None:
            change = rescued(particles, log_p, change, state.steps)
    return state, info._replace(displacement=_parted(change, problem, state))


def _steadied(state: State, info: Info, particles: Cloud) -> tuple[State, Info]:
    """Shorter steps where they swing to and fro, and none where they only creep.

    A wide kernel constrains little but the first moments. Given thousands of steps, the particles
    would creep to a resting point at which a few of them lie far out in a tail.
    """
    step = info.displacement[:, : particles.points.shape[1]].detach()
    gain = torch.ones_like(info.movement)
    if state.swing is not None and state.swing.step.shape == step.shape:
        last, gain = (part.to(step) for part in state.swing)
        products = torch.stack([step * last, step.square(), last.square()], -1).sum(2)
        inner, ours, theirs = particles.average(products)[:, 0].unbind(-1)
        swings = inner < _REVERSAL * (ours * theirs).sqrt()
        gain = torch.where(swings, gain / 2, gain * _RECOVERY).clamp(_LEAST_GAIN, 1)
    creep = _CREEP * min(max(state.steps / _WHOLE_RUN - 1, 0) / 4, 1)
    share = gain * (1 - creep / info.movement.clamp_min(1e-30)).clamp_min(0)
    info = info._replace(
        displacement=info.displacement * share[:, None, None], movement=info.movement * share
    )
    return state._replace(swing=Swing(step, gain)), info


def _parted(change: Tensor, problem: Problem, state: State) -> Tensor:
    if state.steps:
        return change
    return jittered(change, problem.particles, spread_of(problem.particles.variance()))


def _annealed_step(fitter: Fitter, problem: Problem, progress: float) -> Info:
    groups = fitter.groups(problem)
    bandwidth = bandwidth_of(fitter.estimator, problem, groups, progress)
    if not isinstance(fitter.estimator, SVGD):  # Its "auto" is the median rule throughout.
        gaps = [neighbour_distance(g.particles, _NEIGHBOUR).clamp_min(1e-30) for g in groups]
        fall = typical(groups, gaps, bandwidth) / bandwidth.detach()
        bandwidth = bandwidth * fall.clamp(1e-3, 1) ** progress
    return _local_step(fitter, problem, groups, bandwidth)


def _local_step(fitter: Fitter, problem: Problem, groups: list[Group], bandwidth: Tensor) -> Info:
    particles, scores, _ = problem
    field = fitter.field(problem, groups, bandwidth, Request(linearised=fitter.untuned()))
    step = fitter.step(particles, bandwidth)
    if fitter.damped:
        unit = spread_of(particles.variance().mean(-1, keepdim=True))
        change = damped(field.velocity, scores._replace(points=scores.points / unit), step)
    else:
        change = step * field.velocity
    return described(change, field.effective_size, bandwidth, particles)

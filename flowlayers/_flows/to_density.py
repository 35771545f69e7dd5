"""Steps towards a target that is known by its density."""

from torch import Tensor

from flowlayers._base.groups import Group, typical
from flowlayers._base.samples import Problem
from flowlayers._estimators.base import Request
from flowlayers._estimators.fitting import bandwidth_of
from flowlayers._estimators.from_density import SVGD
from flowlayers._flows.fitter import Fitter, described
from flowlayers._flows.frame import damped, spread_of, whitened_frame
from flowlayers._flows.plan import jittered, warn_if_collapsed
from flowlayers._flows.state import Info, State
from flowlayers._flows.stragglers import rescued, warn_if_unsettled
from flowlayers._ops.neighbours import neighbour_distance

_WHOLE_RUN = 50  # Nobody expects fewer steps than this to arrive.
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
    change = frame.restore(info.displacement)
    if fitter.untuned:
        change = change * min(max((1 - state.progress) / COOLING, 0.1), 1) ** 2
        if log_p is not None and state.steps > 0 and state.riders is None:
            change = rescued(particles, log_p, change, state.steps)
    return state, info._replace(displacement=_parted(change, problem, state))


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
    field = fitter.field(problem, groups, bandwidth, Request(linearised=fitter.untuned))
    step = fitter.step(particles, bandwidth)
    if fitter.damped:
        unit = spread_of(particles.variance().mean(-1, keepdim=True))
        change = damped(field.velocity, scores._replace(points=scores.points / unit), step)
    else:
        change = step * field.velocity
    return described(change, field.effective_size, bandwidth, particles)

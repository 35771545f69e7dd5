"""The default flow to a density: annealed, in coordinates that whiten the particles."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import split_classes
from flowlayers._base.devices import exact, readable
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import subset, take
from flowlayers._base.whitening import whitening
from flowlayers._estimators.bandwidth import classes_of
from flowlayers._flows.coordinates import Coordinates
from flowlayers._flows.density.metropolis import best_sample, metropolis_draws
from flowlayers._flows.density.step import annealed_bandwidth, step_to_density
from flowlayers._flows.method import Method, jitter
from flowlayers._flows.options import Options
from flowlayers._flows.sample.classes import ends_by_row
from flowlayers._flows.sample.method import MatchSample
from flowlayers._flows.state import Info, Schedule, State, particle_mean

_WHOLE_RUN = 50  # Nobody expects fewer steps than this to arrive.
_DRAWS = 1024  # of a Distribution at least, so that a mode of 1% shows
_COOLING = 0.3  # Steps shorten over this last part, to average out a mini-batch's noise.
_CREEP = 0.01  # bandwidths are taken off each step of a long flow, in full from step 250
_REVERSAL = -0.8  # The cosine between two steps that halves the next; noise gives −0.5.
_RECOVERY = 1.05
_LEAST_GAIN = 1 / 64
# A particle is stranded if its log-density is below the median by the margin, and so many times
# the difference between the median and the top decile.
_MARGIN = 20.0
_SPREADS = 10.0
_MISFIT = 4.0  # the factor by which Stein's identity may be off at the end


class Oscillation(NamedTuple):
    """What the method needs to notice that it overshoots, and that it has not arrived."""

    step: Tensor  # (batch, n, d), the last one, whitened and at full length
    gain: Tensor  # (batch,), the part of it that was taken
    unsettled: Tensor | None = None  # (), once the annealing is over


class MatchDensity(Method):
    """Its guards shape the default, damped step. They leave one of the user's own size alone."""

    unconstrained = True

    @property
    def schedule(self) -> Schedule:
        """Its last steps are too short to follow a target that changes, so they come last."""
        return Schedule(deadline_until=(1 - _COOLING) * self.options.deadline)

    def jump(
        self, state: State, coordinates: Coordinates, ranks: Ranks
    ) -> tuple[State, Tensor | None]:
        """A flow to a Distribution starts on its draws, which show where its modes are.

        A layer does not, since its few steps are to follow the particles and pass gradients.
        """
        problem = coordinates.problem
        if state.steps or self.options.in_layer or self.options.step_size is not None:
            return state, None
        count = max(problem.particles.points.shape[1], _DRAWS)
        draws = coordinates.draws(8 * count)
        if draws is None:
            return state, None
        draws = subset(Cloud(draws[None]), count)[0].points  # more even than fewer draws would be
        batches = split_classes(problem)
        ends = [_flowed_onto(draws, batch.problem.particles) for batch in batches]
        return state, ends_by_row(batches, ends, problem.queries.points)

    def field_step(
        self, state: State, coordinates: Coordinates, ranks: Ranks, *, damped: bool
    ) -> tuple[State, Info]:
        particles, scores, _ = coordinates.problem
        info, change = self._whitened_step(state, coordinates.problem, ranks, damped=damped)
        oscillation = track_oscillation(state.method_state, info, particles)

        if damped and self.options.step_size is None:
            length = oscillation.gain * without_creep(info.movement, state.steps)
            cooling = min(max((1 - state.progress) / _COOLING, 0.1), 1) ** 2
            change = change * (cooling * length[:, None, None])
            info = info._replace(movement=info.movement * length)
            if coordinates.log_p is not None and state.steps > 0 and state.queries is None:
                change = rescue_stranded(particles, coordinates.log_p, change, state.steps)
        if state.steps == 0:
            change = change + jitter(particles, particles.units(), change.shape[1])

        if state.progress == 1 and state.steps >= _WHOLE_RUN:
            oscillation = oscillation._replace(unsettled=is_unsettled(particles, scores.points))
        return state._replace(method_state=oscillation), info._replace(displacement=change)

    def corrected(self, state: State, target: Any) -> State:
        """End on Metropolis steps, in the problems where those show that the flow is biased."""
        if state.steps < _WHOLE_RUN or self.options.step_size is not None:
            return state
        with exact(state.particles.points.device):
            coordinates = self.coordinates(state, target, self.options.ranks)
            if coordinates.log_p is None or not readable(coordinates.log_p):
                return state
            particles = coordinates.problem.particles
            ends = particles.points.clone()
            for points, masses in zip(ends, particles.masses(), strict=True):
                present = masses > 0
                draws = metropolis_draws(coordinates.target, points[present])
                flowed = Cloud(points[None, present], masses[None, present])
                if draws and (better := best_sample(flowed, draws)) is not None:
                    points[present] = better
            return self.with_points(state, coordinates.place(state.particles.points, ends))

    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        if not getattr(state.method_state, "unsettled", None):
            return {}
        return {
            "unsettled": "The flow has ended, but the particles' spread does not fit the target "
            "density. Take more steps, or start them nearer to it, such as around its mode."
        }

    def _whitened_step(
        self, state: State, problem: Problem, ranks: Ranks, *, damped: bool
    ) -> tuple[Info, Tensor]:
        """The step in coordinates that whiten the particles, and the same in the problem's."""
        white = whitening(problem.particles)
        particles = queries = problem.particles._replace(points=white(problem.particles.points))
        if state.queries is not None:
            queries = problem.queries._replace(points=white(problem.queries.points))
        scores = particles._replace(points=white.of_gradients(problem.target.points))
        problem = Problem(particles, scores, queries)

        batches = classes_of(self.estimator, problem)
        bandwidth = annealed_bandwidth(self.estimator, problem, batches, state.progress)
        step_size = self.options.step_size
        step = step_to_density(
            self.estimator, problem, batches, bandwidth, step_size, damped, ranks
        )
        info = Info.of(step.velocity, step.effective_size, bandwidth, particles)
        return info, white.restored(step.velocity)


def _flowed_onto(draws: Tensor, particles: Cloud) -> Tensor:
    """The particles' points after a whole default flow to the sample `draws`."""
    options = Options.of(None)
    method = MatchSample(options, options.estimator_for(draws))
    state, target = method.init(Samples.unchecked(particles.points, particles.weights), draws, None)
    while not (state.steps and method.finished(state)):
        state, _ = method.step(state, target)
    return state.particles.points


def track_oscillation(last: Any, info: Info, particles: Cloud) -> Oscillation:
    """The gain halves when a step reverses the `last`, and otherwise recovers slowly."""
    step = info.displacement[:, : particles.points.shape[1]].detach()
    if not isinstance(last, Oscillation) or last.step.shape != step.shape:
        return Oscillation(step, torch.ones_like(info.movement))

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return particle_mean(particles, (first * second).sum(-1))

    before = last.step.to(step)
    gain = last.gain.to(step)
    reverses = inner(step, before) < _REVERSAL * (inner(step, step) * inner(before, before)).sqrt()
    gain = torch.where(reverses, gain / 2, gain * _RECOVERY)
    return Oscillation(step, gain.clamp(_LEAST_GAIN, 1))


def without_creep(movement: Tensor, steps: int) -> Tensor:
    """The part of a step to take, (batch,): none of a very short one, late in a long flow.

    A wide kernel constrains little but the first moments. Given thousands of steps, the
    particles would creep to a resting point at which a few of them lie far out in a tail.
    """
    creep = _CREEP * min(max(steps / _WHOLE_RUN - 1, 0) / 4, 1)
    return (1 - creep / movement.clamp_min(1e-30)).clamp_min(0)


def rescue_stranded(particles: Cloud, log_p: Tensor, change: Tensor, draw: int) -> Tensor:
    """`change`, except that particles of negligible density go between two of the better half.

    In a funnel, such as that of a mean and a log scale, a few can be thrown where the score is too
    faint to return them. They then spoil the covariance by which all the others step.
    """
    present = particles.masses() > 0
    levels, order = torch.where(present, log_p.detach(), -torch.inf).sort(-1, descending=True)
    count = present.sum(-1, keepdim=True)
    median = levels.gather(1, count // 2)
    top = levels.gather(1, count // 10)
    stranded = present & (log_p < median - _MARGIN - _SPREADS * (top - median))

    moved = particles.points + change
    turn = stranded.cumsum(-1) + draw
    first, second = (take(moved, order.gather(1, (turn + i) % (count // 2 + 1))) for i in (0, 1))
    return torch.where(stranded[..., None], first.lerp(second, 0.3) - particles.points, change)


def is_unsettled(particles: Cloud, scores: Tensor) -> Tensor | None:
    """Under the target, Stein's identity gives E[(mean − x) ∇log p] = 1 in each column."""
    if scores.shape[1] <= 10 * scores.shape[2] or scores.is_meta:  # So few cannot show it.
        return None
    stein = particles.average((particles.mean() - particles.points) * scores).detach()
    return ~((stein >= 1 / _MISFIT) & (stein <= _MISFIT)).all()

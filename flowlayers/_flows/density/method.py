"""The default flow to a density: annealed, in coordinates that whiten the particles."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.whitening import whitening
from flowlayers._estimators.fitting import groups_of
from flowlayers._flows.coordinates import Entered, unbounded
from flowlayers._flows.density.step import annealed_bandwidth, step_to_density
from flowlayers._flows.density.stragglers import rescued
from flowlayers._flows.jitter import jitter
from flowlayers._flows.method import Method, View
from flowlayers._flows.schedules import Schedule
from flowlayers._flows.state import Info, State


@dataclass(frozen=True)
class DensityConstants:
    """Lengths are in bandwidths."""

    whole_run: int = 50  # Nobody expects fewer steps than this to arrive.
    cooling: float = 0.3  # Steps shorten over this last part, to average out a mini-batch's noise.
    creep: float = 0.01  # is taken off each step of a long flow, in full from step 250
    reversal: float = -0.8  # The cosine between two steps that halves the next; noise gives −0.5.
    recovery: float = 1.05
    least_gain: float = 1 / 64
    # A particle is stranded if its log-density is below the median by the margin, and so many
    # times the gap from there to the top decile.
    margin: float = 20.0
    spreads: float = 10.0
    misfit: float = 4.0  # the factor by which Stein's identity may be off at the end


class Oscillation(NamedTuple):
    """What the method needs to notice that it overshoots, and that it has not arrived."""

    step: Tensor  # (batch, n, d), the last one, whitened and at full length
    gain: Tensor  # (batch,), the part of it that was taken
    unsettled: Tensor | None = None  # (), once the annealing is over


class MatchDensity(Method):
    """Its guards shape the default, damped step. They leave one of the user's own size alone."""

    constants = DensityConstants()

    @property
    def schedule(self) -> Schedule:
        """Its last steps are too short to follow a target that changes, so they come last."""
        return Schedule(deadline_until=(1 - self.constants.cooling) * self.options.deadline)

    def enter(self, samples: list[Samples], target: Any) -> Entered:
        return unbounded(super().enter(samples, target))

    def push(self, state: State, view: View, damped: bool) -> tuple[State, Info]:
        (particles, scores, queries), c = view.problem, self.constants
        white, step_size = whitening(particles), self.options.step_size
        cloud = particles._replace(points=white(particles.points))
        at = cloud if state.riders is None else queries._replace(points=white(queries.points))
        problem = Problem(cloud, cloud._replace(points=white.of_gradients(scores.points)), at)
        groups = groups_of(self.estimator, problem)
        bandwidth = annealed_bandwidth(self.estimator, problem, groups, state.progress)
        step = step_to_density(
            self.estimator, problem, groups, bandwidth, step_size, damped, self.ranks
        )
        info = Info.of(*step, bandwidth, cloud)
        own, share = self._steadied(state, info, cloud)
        if state.progress == 1 and state.steps >= c.whole_run:
            own = own._replace(unsettled=self._is_unsettled(particles, scores.points))
        change = white.restored(info.displacement)
        if damped and step_size is None:
            cooled = min(max((1 - state.progress) / c.cooling, 0.1), 1) ** 2
            change, info = (
                change * (cooled * share[:, None, None]),
                info._replace(movement=info.movement * share),
            )
            if view.log_p is not None and state.steps > 0 and state.riders is None:
                change = rescued(particles, view.log_p, change, state.steps, c.margin, c.spreads)
        if state.steps == 0:
            change = change + jitter(particles, particles.units(), change.shape[1])
        return state._replace(own=own), info._replace(displacement=change)

    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        if not getattr(state.own, "unsettled", None):
            return {}
        return {
            "unsettled": "The flow has ended, but the particles' spread does not fit the target "
            "density. Take more steps, or start them nearer to it, such as around its mode."
        }

    def _steadied(self, state: State, info: Info, particles: Cloud) -> tuple[Oscillation, Tensor]:
        """The part of the step to take: less where steps oscillate, and none where they creep.

        A wide kernel constrains little but the first moments. Given thousands of steps, the
        particles would creep to a resting point at which a few of them lie far out in a tail.
        """
        step, c = info.displacement[:, : particles.points.shape[1]].detach(), self.constants
        gain = torch.ones_like(info.movement)
        if isinstance(state.own, Oscillation) and state.own.step.shape == step.shape:
            last, gain = (part.to(step) for part in state.own[:2])
            products = torch.stack([step * last, step.square(), last.square()], -1).sum(2)
            inner, ours, theirs = particles.average(products)[:, 0].unbind(-1)
            reverses = inner < c.reversal * (ours * theirs).sqrt()
            gain = torch.where(reverses, gain / 2, gain * c.recovery).clamp(c.least_gain, 1)
        creep = c.creep * min(max(state.steps / c.whole_run - 1, 0) / 4, 1)
        share = gain * (1 - creep / info.movement.clamp_min(1e-30)).clamp_min(0)
        return Oscillation(step, gain), share

    def _is_unsettled(self, particles: Cloud, scores: Tensor) -> Tensor | None:
        """Under the target, Stein's identity gives E[(mean − x) ∇log p] = 1 in each column."""
        if scores.shape[1] <= 10 * scores.shape[2] or scores.is_meta:  # So few cannot show it.
            return None
        stein = particles.average((particles.mean() - particles.points) * scores).detach()
        return ~((stein >= 1 / self.constants.misfit) & (stein <= self.constants.misfit)).all()

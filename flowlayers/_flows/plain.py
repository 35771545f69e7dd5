"""The paper's method: steps along the estimator's field, in the data's units, with no guards."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from flowlayers._base.deferred import unless
from flowlayers._base.devices import readable
from flowlayers._base.groups import split, typical
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import pool
from flowlayers._estimators.fitting import bandwidth_of, groups_of
from flowlayers._estimators.two_sample import size_of
from flowlayers._flows.density.step import annealed_bandwidth, step_to_density
from flowlayers._flows.jitter import jitter
from flowlayers._flows.method import Method, View
from flowlayers._flows.options import is_auto
from flowlayers._flows.sample.bandwidths import narrowest_of, radius_of
from flowlayers._flows.sample.constants import SampleConstants
from flowlayers._flows.sample.step import step_to_sample
from flowlayers._flows.sample.verdict import verdict_on
from flowlayers._flows.schedules import Schedule
from flowlayers._flows.state import Info, State
from flowlayers._ops.lattice import on_lattice


@dataclass(frozen=True)
class PlainConstants:
    """They matter only under the bandwidth "auto"."""

    schedule: Schedule = Schedule()  # noqa: RUF009
    few_rows: int = 64  # What moves fits on fewer rows is noise, and to wait for that copies rows.


class Annealing(NamedTuple):
    """Towards a sample, the bandwidth "auto" falls geometrically between these, both (batch,)."""

    start: Tensor
    end: Tensor


class Plain(Method):
    """With the estimator's own bandwidth; or under "auto", with one that falls."""

    constants = PlainConstants()

    @property
    def schedule(self) -> Schedule:
        return self.constants.schedule

    def push(self, state: State, view: View, damped: bool) -> tuple[State, Info]:
        problem, estimator, anneals = view.problem, self.estimator, is_auto(self.estimator)
        particles, options = problem.particles, (self.options.step_size, damped, self.ranks)
        if anneals and not estimator.takes_scores:
            centre = problem.target.mean().detach()
            problem = Problem(*(side._replace(points=side.points - centre) for side in problem))
        groups = groups_of(estimator, problem, state.steps)
        if not anneals:
            bandwidth = bandwidth_of(estimator, problem, groups, state.progress)
        elif estimator.takes_scores:
            bandwidth = annealed_bandwidth(estimator, problem, groups, state.progress)
        else:
            own = state.own if isinstance(state.own, Annealing) else _annealing(problem)
            start, end = (length.to(particles.points) for length in own)
            state, bandwidth = state._replace(own=own), start * (end / start) ** state.progress
            groups = [on_lattice(group, group.spread(bandwidth)) for group in groups]
        step = step_to_density if estimator.takes_scores else step_to_sample
        info = Info.of(*step(estimator, problem, groups, bandwidth, *options), bandwidth, particles)
        if state.steps == 0 and anneals:
            spread = (
                particles.units() if estimator.takes_scores else problem.target.variance().sqrt()
            )
            noise = jitter(particles, spread, info.displacement.shape[1])
            info = info._replace(displacement=info.displacement + noise)
        elif state.steps == 0:
            _warn_if_collapsed(particles)
        if anneals and not estimator.takes_scores:
            rows = size_of(particles, problem.target) / max(sum(g.classes for g in groups), 1)
            noise = (rows / 4).clamp_max(self.constants.few_rows) / info.effective_size.clamp_min(1)
            info = info._replace(movement=info.movement / (1 + noise**6))
        return state, info

    def replanned(self, state: State, afresh: bool) -> State:
        return state._replace(own=None)

    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        """A flow of a given length, or with a given bandwidth, is the user's own to judge."""
        if state.left is not None or self.estimator.takes_scores or not is_auto(self.estimator):
            return {}
        problem = self.view([state.particles], target).problem
        return verdict_on(problem, "Try the default flow, which has guards that this one lacks.")


def _annealing(problem: Problem) -> Annealing:
    start, groups = radius_of(pool(problem.particles, problem.target)), split(problem)
    ends = [narrowest_of(g.target, g.spread(start), SampleConstants().final_size) for g in groups]
    return Annealing(start, typical(groups, ends, start).minimum(start))


def _warn_if_collapsed(particles: Cloud) -> None:
    if readable(particles.points):
        several = (particles.masses() > 0).sum(-1) > 1
        message = (
            "All particles coincide, so they get one velocity and cannot spread. Add a little "
            "noise to them, or leave the bandwidth at 'auto', which does."
        )
        collapsed = several & (particles.variance() == 0).all(-1)[:, 0]
        unless(~collapsed, lambda: warn("collapsed", message))

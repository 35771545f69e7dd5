"""The default flow to a sample.

It goes through four phases, for each class on its own and in units of the target's columns:

    check    take the affine map between the samples, and test whether they still differ
    anneal   if so, take `local_step`s while the bandwidth falls, and stop short of copying rows
    judge    measure what difference is left
    rest     stand still; a flow that is stepped further checks again now and then

To add a rule to the annealing, write a function from a step's `change` to a new one, and call it in
`local_step`. What it must remember goes into `Plan`, and its constant into `SampleConstants`.
Large samples take `large_step`s instead, which have no bandwidth: call the rule there too.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import ClassBatch, geometric_mean
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem, Samples, check_problem
from flowlayers._base.subsets import pool
from flowlayers._flows.coordinates import Coordinates, problem_with_queries
from flowlayers._flows.method import Method, agreed
from flowlayers._flows.sample.annealing import (
    follow_target,
    proximal_step,
    restore_moments,
    sinkhorn_update,
)
from flowlayers._flows.sample.bandwidths import narrowest_of, radius_of
from flowlayers._flows.sample.cells import is_large, landmark_step
from flowlayers._flows.sample.classes import (
    by_row,
    ends_by_row,
    moved_to,
    outlier_stand_ins,
    separate_classes,
    standardise,
)
from flowlayers._flows.sample.copying import stop_before_copying
from flowlayers._flows.sample.rounding import round_off
from flowlayers._flows.sample.start import affine_start, parting_noise
from flowlayers._flows.sample.state import Matching, Plan, SampleConstants, plan_by_row, plan_of
from flowlayers._flows.sample.verdict import described, measured, worst
from flowlayers._flows.state import Info, Schedule, State, first_progress, particle_mean
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.scales import Scales, standardised


class LocalStep(NamedTuple):
    """One step of the k rows of a `ClassBatch`."""

    change: Tensor  # (entries, k, d), in the problem's units
    effective_size: Tensor  # (entries, k), of each row's fit
    square_length: Tensor  # (entries, k), in bandwidths
    bandwidth: Tensor  # (entries,)
    plan: Plan  # after it


class MatchSample(Method):
    """With `onto_rows` it never stops early, and anneals until it lands on the target's rows."""

    constants = SampleConstants()

    @property
    def schedule(self) -> Schedule:
        return self.constants.schedule._replace(deadline_until=float(self.options.deadline))

    def init(self, particles: Samples, target: Any, steps: int | None) -> tuple[State, Any]:
        state, target = super().init(particles, target, steps)
        if isinstance(target, Cloud) and target.groups is None:  # Each step would search again.
            target = target._replace(groups=find_groups(standardised(target)[1][0]))
        return state, target

    def step(self, state: State, target: Any) -> tuple[State, Info]:
        """An outlier among the particles' entries stays as it is, while a stand-in flows for it."""
        if state.steps == 0:
            state = state._replace(stand_ins=self._stand_ins(state))
        if state.stand_ins is None:
            return super().step(state, target)
        given = self.points_of(state)
        ordinary = state.stand_ins.isnan()
        state, info = super().step(self._filled(state), target)
        moved = self.points_of(state)
        state = state._replace(stand_ins=moved.masked_fill(ordinary, torch.nan))
        info = info._replace(displacement=info.displacement * ordinary)
        return self.with_points(state, moved.where(ordinary, given)), info

    def jump(
        self, state: State, coordinates: Coordinates, ranks: Ranks
    ) -> tuple[State, Tensor | None]:
        """Every phase but the annealing."""
        problem = coordinates.problem
        matching = state.method_state
        if not isinstance(matching, Matching):  # What another method has begun goes on from there.
            matching = Matching(None, "check" if state.steps and state.progress < 1 else "rest")

        if matching.phase == "anneal" and (state.movement > 0 or self.options.onto_rows):
            return state, None
        if matching.phase in ("anneal", "judge"):  # A step that moves nothing ends the annealing.
            matching = self.judge(matching, problem, ranks)
            return state._replace(method_state=matching, progress=1.0), None
        if matching.phase == "rest" and matching.wait:
            matching = matching._replace(wait=matching.wait - 1)
            ends = _following(problem) if state.drifting else None
            return state._replace(method_state=matching, progress=1.0), ends
        return self.check(state, matching, problem, ranks)

    def check(
        self, state: State, matching: Matching, problem: Problem, ranks: Ranks
    ) -> tuple[State, Tensor]:
        """Take the affine map, and start to anneal the classes that it does not match."""
        constants = self.constants
        queries = problem.queries.points
        noise = parting_noise(problem)
        batches = separate_classes(problem)
        started, plans, ends, squares = [], [], [], []
        for batch in batches:
            local, scales = standardise(batch.problem)
            plan = plan_of(batch, matching.plan)
            points, plan = affine_start(
                local, batch.take(noise), plan, constants, onto_rows=self.options.onto_rows
            )
            end = scales.restore(points)
            end = round_off(batch.problem, end, scales, ~plan.active, plan.spacing == 0)
            started.append(moved_to(local, scales.standardise(end)))
            plans.append(plan)
            ends.append(end)
            squares.append(
                ((end - batch.problem.queries.points) / scales.scale)
                .square()
                .mean(-1, keepdim=True)
            )

        length = by_row(batches, squares, queries[..., :1]).mean().sqrt()
        active = plan_by_row(batches, plans, queries).active.any()
        anneals, distance = agreed(ranks, active, length)
        if anneals:
            plans = [self._with_bandwidths(*pair) for pair in zip(started, plans, strict=True)]
            narrow = torch.cat([constants.copying * plan.spacing > plan.end for plan in plans])
            progress = first_progress(state) if matching.phase == "rest" else state.progress
            matching = matching._replace(
                phase="anneal", may_copy=bool(agreed(ranks, narrow.any())[0])
            )
        else:
            plans = [plan._replace(end=plan.start) for plan in plans]
            repeat = distance > constants.still and state.steps < constants.retries
            progress = 1.0
            matching = matching._replace(phase="rest", wait=0 if repeat else constants.rest)
        matching = matching._replace(plan=plan_by_row(batches, plans, queries))
        state = state._replace(method_state=matching, progress=progress)
        return state, ends_by_row(batches, ends, queries)

    def field_step(
        self, state: State, coordinates: Coordinates, ranks: Ranks, *, damped: bool
    ) -> tuple[State, Info]:
        """A `local_step` of each batch of classes, written out by row."""
        particles = coordinates.problem.particles
        queries = coordinates.problem.queries.points
        batches = separate_classes(coordinates.problem)
        steps = [
            self.large_step(state, batch)
            if self._takes_landmarks(batch.problem)
            else self.local_step(state, batch, ranks, damped=damped)
            for batch in batches
        ]

        def mean(values: list[Tensor]) -> Tensor:
            whole = by_row(batches, [part[..., None] for part in values], queries[..., :1])
            return particle_mean(particles, whole[..., 0])

        info = Info(
            displacement=by_row(batches, [step.change for step in steps], queries),
            bandwidth=geometric_mean(batches, [step.bandwidth for step in steps], queries),
            effective_size=mean([step.effective_size for step in steps]),
            movement=mean([step.square_length for step in steps]).sqrt(),
        )
        matching = state.method_state._replace(
            plan=plan_by_row(batches, [step.plan for step in steps], queries),
            phase="judge" if state.progress == 1 else "anneal",
        )
        return state._replace(method_state=matching), info

    def local_step(
        self, state: State, batch: ClassBatch, ranks: Ranks, *, damped: bool
    ) -> LocalStep:
        """One step of the annealing, for the batch's classes that are active."""
        constants = self.constants
        estimator = self.estimator
        onto_rows = self.options.onto_rows
        plan = plan_of(batch, state.method_state.plan)
        local, scales = standardise(batch.problem)
        local = local._replace(particles=local.particles.reweighed(plan.log_weights.exp()))

        bandwidth = plan.bandwidth_at(state.progress)

        # Give more weight to target rows that few particles are near, and step along the field.
        balanced = local
        if state.progress < constants.balanced_until:
            balanced, plan = sinkhorn_update(estimator, local, plan, bandwidth, ranks)
        step_size = self.options.step_size
        if isinstance(step_size, Tensor) and step_size.numel() > 1:
            step_size = batch.spread(step_size)
        change, size = proximal_step(
            estimator, balanced, bandwidth, step_size, state.steps, ranks, damped
        )

        # Undo the shrinking that a wide kernel causes.
        least = constants.held_above * local.target.variance().mean((1, 2)).sqrt()
        if onto_rows:
            least = least.maximum(constants.copying * plan.spacing / 3)
        change = restore_moments(local, change, bandwidth > (0 if state.drifting else least))

        # Stop the classes that come too near the target's rows.
        was_active = plan.active
        stops = torch.zeros_like(was_active)
        stopped = False
        if state.method_state.may_copy and not onto_rows:
            change, stops = stop_before_copying(
                estimator, local, change, bandwidth, plan, constants
            )
            plan = plan._replace(active=was_active & ~stops)
            stopped = bool(agreed(ranks, (was_active & stops).any())[0])
        change = change * was_active[:, None, None]

        if state.drifting:  # A class that is done must not be left behind.
            following = follow_target(local) - local.queries.points
            change = change.where(was_active[:, None, None], following)
        square_length = change.detach().square().sum(-1) / bandwidth[:, None].square()
        change = change * scales.scale

        if state.progress == 1 or stopped:
            ending = was_active & (stops | (state.progress == 1))
            change = _rounded(batch.problem, change, scales, ending, plan)
        return LocalStep(change, size, square_length, bandwidth, plan)

    def large_step(self, state: State, batch: ClassBatch) -> LocalStep:
        """The same at landmarks. It balances the masses at once, so it sets no slower pace."""
        plan = plan_of(batch, state.method_state.plan)
        local, scales = standardise(batch.problem)
        local = local._replace(particles=local.particles.reweighed(plan.log_weights.exp()))
        change, size = landmark_step(local, state.progress, seed=state.steps)
        resting = follow_target(local) - local.queries.points if state.drifting else 0
        change = change.where(plan.active[:, None, None], resting) * scales.scale
        if state.progress == 1:
            change = _rounded(batch.problem, change, scales, plan.active, plan)
        square_length = torch.full_like(size, torch.finfo(size.dtype).eps)
        return LocalStep(change, size, square_length, torch.zeros_like(plan.start), plan)

    def judge(self, matching: Matching, problem: Problem, ranks: Ranks) -> Matching:
        """Measure where the annealing has ended, and rest."""
        queries = problem.queries.points
        batches = separate_classes(problem)
        plans, measures = [], []
        for batch in batches:
            plan = plan_of(batch, matching.plan)
            spacing = plan.spacing * (not self.options.onto_rows)
            measure = measured(batch, spacing, plan.end, self.constants)
            measures.append(measure)
            plans.append(
                plan._replace(active=torch.zeros_like(plan.active), discrepancy=measure.discrepancy)
            )
        discrepancy, nearness = agreed(ranks, *worst(measures, queries))
        plan = plan_by_row(batches, plans, queries)
        return Matching(plan, "rest", self.constants.rest, False, discrepancy, nearness)

    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        matching = state.method_state
        if not isinstance(matching, Matching):
            return {}
        if matching.phase in ("anneal", "judge"):
            with self.options.ranks.guarded(state.particles.points.device) as ranks:
                problem = self.coordinates(self._filled(state), target, ranks).problem
                matching = self.judge(matching, problem, ranks)
        return described(matching.discrepancy, matching.nearness, way_out, self.constants)

    def is_resting(self, state: State) -> bool:
        return state.method_state.phase != "anneal"

    def finished(self, state: State) -> bool:
        return state.method_state.phase == "rest" and state.method_state.wait > 0

    def replanned(self, state: State, afresh: bool) -> State:
        matching = state.method_state
        phase = matching.phase if isinstance(matching, Matching) else "rest"
        if afresh and phase != "anneal":
            return state._replace(method_state=None)
        if phase == "rest":
            return state
        return state._replace(method_state=matching._replace(phase="check"))

    def _takes_landmarks(self, problem: Problem) -> bool:
        """A `subset`, a step size, `onto_rows` or the layer's gradients ask for the exact field."""
        options = self.options
        exact = options.onto_rows or options.in_layer or options.step_size is not None
        return is_large(problem) and not (exact or self.estimator.subset)

    def _stand_ins(self, state: State) -> Tensor | None:
        """For rows that are vectors. A feature map's images are taken as they are."""
        if self.options.space is not None and state.particles.points.ndim != 2:
            return None
        problem = problem_with_queries(
            check_problem(state.particles, state.particles, state.queries)
        )
        stand_ins = outlier_stand_ins(problem)
        return None if stand_ins is None else stand_ins.view_as(self.points_of(state))

    def _filled(self, state: State) -> State:
        """The state with its stand-ins in the place of outliers."""
        if state.stand_ins is None:
            return state
        points = self.points_of(state)
        stand_ins = state.stand_ins.to(points)
        return self.with_points(state, points.where(stand_ins.isnan(), stand_ins))

    def _with_bandwidths(self, problem: Problem, plan: Plan) -> Plan:
        """From one that spans both samples, down to one at which a target row sees few others."""
        start = radius_of(pool(problem.particles, problem.target))
        end = narrowest_of(problem.target, start, self.constants.final_size)
        return plan._replace(start=start, end=end.minimum(plan.end))


def _rounded(
    problem: Problem, change: Tensor, scales: Scales, ending: Tensor, plan: Plan
) -> Tensor:
    """`change`, so that the classes that are `ending` land on the target's repeated values."""
    queries = problem.queries.points
    ends = round_off(problem, queries + change, scales, ending, plan.spacing == 0)
    return (ends - queries).where(ending[:, None, None], change)


def _following(problem: Problem) -> Tensor:
    """Where the queries of all classes keep up with a drifting target."""
    batches = separate_classes(problem)
    ends = []
    for batch in batches:
        local, scales = standardise(batch.problem)
        ends.append(scales.restore(follow_target(local)))
    return ends_by_row(batches, ends, problem.queries.points)

"""What every method of moving particles has: `init`, `step` and `verdict`."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.deferred import checking, settle, tainted, when_read
from flowlayers._base.devices import exact, readable
from flowlayers._base.placement import placed
from flowlayers._base.samples import Cloud, Problem, Samples, check_cloud, check_problem
from flowlayers._base.subsets import pool
from flowlayers._estimators.base import Estimator, require_finite_result
from flowlayers._estimators.fitting import problem_of
from flowlayers._features.space import refit
from flowlayers._flows.coordinates import Entered, WayBack, among_features
from flowlayers._flows.density.support import support_of
from flowlayers._flows.options import Options, is_auto
from flowlayers._flows.schedules import Schedule
from flowlayers._flows.schemes import checked_move
from flowlayers._flows.state import Info, State


class View(NamedTuple):
    """A step's checked problem in the method's coordinates. Its first queries are the particles."""

    problem: Problem
    log_p: Tensor | None  # at those, if the target gives it
    ways_back: tuple[WayBack, ...]
    batched: bool

    def outside(self, change: Tensor, damped: bool) -> Tensor:
        """A change of the queries, as one of the rows that the user gave."""
        change = tainted(change, *(part for cloud in self.problem for part in cloud))
        change = change if self.batched else change[0]
        for back in self.ways_back:
            change = back(change, damped)
        return change


class Method(ABC):
    """A way to move particles. It keeps nothing between steps: all of that is in the `State`.

    A subclass writes `push`, which the scheme turns into a step. Before it the method may `jump`.
    """

    def __init__(self, options: Options, estimator: Estimator) -> None:
        self.options, self.estimator, self.ranks = options, estimator, options.ranks

    def init(self, particles: Samples, target: Any, steps: int | None) -> tuple[State, Any]:
        """The start of a flow of so many `steps`, and a fixed target as no step checks it again."""
        if self.options.space is None and not self.estimator.takes_scores:
            target = check_problem(particles, target).target
        return State(particles, left=steps), target

    def step(self, state: State, target: Any) -> tuple[State, Info]:
        """One step, which changes nothing in place.

        It reads the device once, at its end, unless it has classes to sort or a decision to make.
        """
        state = state._replace(progress=self.schedule.progress(state))
        samples = [state.particles] if state.riders is None else [state.particles, state.riders]
        dim = int(self.options.space is None and state.particles.points.ndim == 3)
        sizes = [sample.points.shape[dim] for sample in samples[:-1]]
        points = torch.cat([s.points for s in samples], dim) if sizes else state.particles.points
        target, movement = placed(target, points.device), [math.inf]
        pushes: list[tuple[State, Info]] = []

        def at(rows: Tensor) -> list[Samples]:
            parts = rows.tensor_split(sizes, dim) if sizes else [rows]
            return [sample.with_points(part) for sample, part in zip(samples, parts, strict=True)]

        def push(points: Tensor, *, damped: bool = False) -> Tensor:
            if not self.moves(state):
                zeros = view.problem.queries.points.new_zeros(len(view.problem.queries.points))
                pushes.append((state, Info(torch.zeros_like(points), zeros, zeros, zeros)))
                return torch.zeros_like(points)
            here = view if points is start else self.view(at(points), target)
            pushes.append(self.push(state, here, damped))
            return here.outside(pushes[-1][1].displacement, damped)

        with (
            self.options.ranks.guarded(points.device) as self.ranks,
            checking(),
            exact(points.device),
        ):
            view, start = self.view(samples, target), points
            state, points = self.jump(state, view, points)
            returned = self.options.scheme.move(points, push, state.memory or {})
            change, memory = checked_move(self.options.scheme, returned, points, len(pushes))
            if self.options.space is None and (support := support_of(target)) is not None:
                change = support.kept(points, change, expected=not self.options.plain)
            state, info = pushes[0]
            moved = at(points + require_finite_result(change).to(points.dtype))
            if self.is_paced(state):
                when_read(self.ranks.broadcast(info.movement.amax()), movement.append)
                settle()
        return state._replace(
            particles=moved[0],
            riders=None if state.riders is None else moved[1],
            steps=state.steps + 1,
            left=None if state.left is None else max(state.left - 1, 0),
            movement=movement[-1],
            memory=memory,
        ), info._replace(displacement=change)

    @abstractmethod
    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        """What is wrong with a flow that ends here, by cause. `way_out` tells how to go on."""

    @property
    @abstractmethod
    def schedule(self) -> Schedule:
        """How fast it anneals."""

    @abstractmethod
    def push(self, state: State, view: View, damped: bool) -> tuple[State, Info]:
        """The step size times the field, or the proximal step, at the view's queries."""

    def jump(self, state: State, view: View, points: Tensor) -> tuple[State, Tensor]:
        """Where the scheme starts from, after any move that follows no field."""
        return state, points

    def moves(self, state: State) -> bool:
        """Whether there is a field to follow now."""
        return True

    def finished(self, state: State) -> bool:
        """Whether a flow with an open number of steps may end here."""
        return state.progress == 1

    def replanned(self, state: State, afresh: bool) -> State:
        """For a target that has more rows now; or `afresh`, for other features."""
        return state

    def is_paced(self, state: State) -> bool:
        """Whether the next step depends on how far this one moves."""
        return is_auto(self.estimator) and (state.left is None or self.options.deadline)

    def enter(self, samples: list[Samples], target: Any) -> Entered:
        """Into the method's coordinates."""
        given, space = Entered(samples, target), self.options.space
        return given if space is None else among_features(given, space)

    def view(self, samples: list[Samples], target: Any) -> View:
        """Check the rows. Nothing below does so again."""
        (particles, *riders), target, ways_back = self.enter(samples, target)
        batched, log_p = particles.points.ndim == 3, None
        if isinstance(target, Cloud):
            cloud = check_cloud("particles", particles, target.points.dtype)
            return View(Problem(cloud, target, cloud), None, ways_back, batched)
        problem, log_p = problem_of(self.estimator, particles, target, *riders)
        if riders:
            labels = [cloud.labels for cloud in problem[::2] if cloud.labels is not None]
            both = pool(*problem[::2])._replace(labels=torch.cat(labels, 1) if labels else None)
            problem = problem._replace(queries=both)
        if self.estimator.takes_scores and self.ranks.size > 1:
            # Each rank's log-density may rest on its own mini-batch.
            known = [problem.target.points, *([] if log_p is None else [log_p])]
            scores, *rest = (total / self.ranks.size for total in self.ranks.all_reduce(*known))
            problem, log_p = (
                problem._replace(target=problem.target._replace(points=scores)),
                (*rest, None)[0],
            )
        return View(problem, log_p, ways_back, batched)

    def read(self, *values: Tensor) -> list[float]:
        """Scalars that decide what comes next, as the first rank has them; 1 if there are none."""
        if not readable(values[0]):
            return [1.0] * len(values)
        return self.ranks.broadcast(torch.stack([t.detach().float() for t in values])).tolist()

    def refitted(self, state: State, target: Any) -> State:
        """Fit the feature map again, if that is due before the next step."""
        space = self.options.space
        if space is None or not space.refit_every or state.steps % space.refit_every:
            return state
        refit(space, state.particles, target, self.options.ranks)
        return self.replanned(state, afresh=True)

"""What every method of moving particles has: `init`, `step` and `verdict`."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import exact, noise_like, readable
from flowlayers._base.placement import placed
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Samples, check_problem
from flowlayers._base.syncs import checksum, read_scalars
from flowlayers._estimators.base import Estimator, require_finite_result
from flowlayers._features.space import is_due, refit
from flowlayers._flows.coordinates import Coordinates
from flowlayers._flows.density.support import support_of
from flowlayers._flows.options import Options
from flowlayers._flows.schemes import checked_move
from flowlayers._flows.state import Info, Schedule, State
from flowlayers._stats.equal_rows import repeats

JITTER = 0.1  # in standard deviations: the noise that parts equal particles, as no field could


class Method(ABC):
    """A way to move particles. It keeps nothing between steps: all of that is in the `State`.

    A subclass writes `field_step`, which the scheme turns into a move. Before it, it may `jump`.
    """

    unconstrained = False  # whether it follows a bounded Distribution in coordinates with no edge

    def __init__(self, options: Options, estimator: Estimator) -> None:
        self.options = options
        self.estimator = estimator

    def init(self, particles: Samples, target: Any, steps: int | None) -> tuple[State, Any]:
        """The start of a flow of so many `steps`, and a fixed target as no step checks it again."""
        if self.options.space is None and not self.estimator.takes_scores:
            target = check_problem(particles, target).target
        return State(particles, left=steps), target

    def step(self, state: State, target: Any) -> tuple[State, Info]:
        """One step, which changes nothing in place."""
        device = state.particles.points.device
        target = placed(target, device)
        state = state._replace(progress=self.schedule.progress(state))

        with self.options.ranks.guarded(device) as ranks, exact(device):
            # Take the rows into the method's coordinates.
            coordinates = self.coordinates(state, target, ranks, check=self._checks_first(state))
            points = start = self.points_of(state)

            # Make any move that follows no field, such as the default flow's affine start.
            state, ends = self.jump(state, coordinates, ranks)
            if ends is not None:
                points = coordinates.place(points, ends)

            # Let the scheme turn the field into a move.
            push = StepField(self, state, target, ranks, start, coordinates)
            returned = self.options.scheme.move(points, push, state.memory or {})
            change, memory = checked_move(self.options.scheme, returned, points, push.calls)
            if self.options.space is None and (support := support_of(target)) is not None:
                change = support.kept(points, change, strict=not self.unconstrained)
            points = points + change.to(points.dtype)

            # The field's first evaluation, at the start of the move, speaks for the whole step.
            state, info = push.first
            seen = read_scalars(
                total=checksum(change, ends, *coordinates.problem.tensors()),
                movement=ranks.broadcast(info.movement.amax()),
            )
            if not math.isfinite(seen["total"]):
                self.coordinates(state, target, ranks, check=True)  # names any invalid row
                require_finite_result(change if ends is None else change + ends.sum())

        state = self.with_points(state, points)._replace(
            steps=state.steps + 1,
            left=None if state.left is None else max(state.left - 1, 0),
            movement=seen["movement"] if readable(change) else math.inf,
            memory=memory,
        )
        return state, info._replace(displacement=change)

    @property
    @abstractmethod
    def schedule(self) -> Schedule:
        """How fast it anneals."""

    @abstractmethod
    def field_step(
        self, state: State, coordinates: Coordinates, ranks: Ranks, *, damped: bool
    ) -> tuple[State, Info]:
        """The step size times the field, or if `damped` the proximal step, at the queries."""

    @abstractmethod
    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        """What is wrong with a flow that ends here, by cause. `way_out` tells how to go on."""

    def jump(
        self, state: State, coordinates: Coordinates, ranks: Ranks
    ) -> tuple[State, Tensor | None]:
        """Where the problem's queries go before the scheme's move; None if they stay."""
        return state, None

    def is_resting(self, state: State) -> bool:
        """Whether there is no field to follow now."""
        return False

    def finished(self, state: State) -> bool:
        """Whether a flow with an open number of steps may end here."""
        return state.progress == 1

    def corrected(self, state: State, target: Any) -> State:
        """After the last step of `fl.flow`, whose target is known to stand still."""
        return state

    def replanned(self, state: State, afresh: bool) -> State:
        """For a target that has more rows now; or `afresh`, for other features."""
        return state

    def refitted(self, state: State, target: Any) -> State:
        """Fit the feature map again, if that is due before the next step."""
        space = self.options.space
        if space is None or not is_due(space, state.steps):
            return state
        refit(space, state.particles, target, self.options.ranks)
        return self.replanned(state, afresh=True)

    def coordinates(
        self, state: State, target: Any, ranks: Ranks, *, check: bool = True
    ) -> Coordinates:
        """Those of this method, at the state's rows."""
        space = self.options.space
        return Coordinates(
            state,
            target,
            self.estimator,
            space,
            ranks,
            unconstrained=self.unconstrained,
            check=check,
        )

    def points_of(self, state: State) -> Tensor:
        """The particles, followed by any query points."""
        if state.queries is None:
            return state.particles.points
        return torch.cat([state.particles.points, state.queries.points], self._row_dim(state))

    def with_points(self, state: State, points: Tensor) -> State:
        """The inverse of `points_of`."""
        if state.queries is None:
            return state._replace(particles=state.particles.with_points(points))
        dim = self._row_dim(state)
        particles, queries = points.tensor_split([state.particles.points.shape[dim]], dim)
        return state._replace(
            particles=state.particles.with_points(particles),
            queries=state.queries.with_points(queries),
        )

    def _checks_first(self, state: State) -> bool:
        """Whether to check the rows before a step. Otherwise its result shows a bad one."""
        estimator = self.estimator
        return state.steps == 0 or estimator.takes_scores or callable(estimator.bandwidth)

    def _row_dim(self, state: State) -> int:
        """1 for a batch of problems. A feature map takes rows of any shape, and no batch."""
        return int(self.options.space is None and state.particles.points.ndim == 3)


class StepField:
    """A method's field during one step, in the user's coordinates: the `push` of a scheme."""

    first: tuple[State, Info]  # what the first call gave

    def __init__(
        self,
        method: Method,
        state: State,
        target: Any,
        ranks: Ranks,
        start: Tensor,
        coordinates: Coordinates,
    ) -> None:
        self.method = method
        self.state = state
        self.target = target
        self.ranks = ranks
        self.start = start
        self.coordinates = coordinates  # at the rows `start`
        self.calls = 0

    def __call__(self, points: Tensor, *, damped: bool = False) -> Tensor:
        state, info = self._evaluate(points, damped)
        if not self.calls:
            self.first = state, info
        self.calls += 1
        return info.displacement

    def _evaluate(self, points: Tensor, damped: bool) -> tuple[State, Info]:
        method = self.method
        coordinates = self.coordinates
        if method.is_resting(self.state):
            zeros = torch.zeros_like(coordinates.problem.queries.points[:, 0, 0])
            return self.state, Info(torch.zeros_like(points), zeros, zeros, zeros)

        if points is not self.start:
            moved = method.with_points(self.state, points)
            coordinates = method.coordinates(
                moved, self.target, self.ranks, check=method.estimator.takes_scores
            )
        state, info = method.field_step(self.state, coordinates, self.ranks, damped=damped)
        change = coordinates.pull_back(info.displacement, damped=damped)
        return state, info._replace(displacement=change)


def agreed(ranks: Ranks, *scalars: Tensor) -> list[float]:
    """The first rank's values, in one host sync, so that all ranks take the same branch.

    Tensors that hold no values, as on the meta device, count as 1.
    """
    if not readable(scalars[0]):
        return [1.0] * len(scalars)
    return ranks.broadcast(torch.stack([value.detach().float() for value in scalars])).tolist()


def jitter(particles: Cloud, scale: Tensor, queries: int) -> Tensor:
    """Noise, (batch, queries, d), at the particles that repeat an earlier one, and 0 elsewhere."""
    noise = JITTER * scale.detach() * noise_like(particles.points[0], 1)
    noise = noise * repeats(particles)[..., None]
    return torch.nn.functional.pad(noise, (0, 0, 0, queries - noise.shape[1]))

"""What a flow carries from one step to the next, what a step reports, and the annealing's pace."""

from typing import Any, NamedTuple

from torch import Tensor

from flowlayers._base.samples import Cloud, Samples

Memory = dict[str, Tensor]


class State(NamedTuple):
    """Everything that the next step depends on, apart from the target."""

    particles: Samples
    queries: Samples | None = None  # the layer's `at`: they move with the field but do not shape it
    steps: int = 0  # taken so far
    left: int | None = None  # steps to come, the next one included; None if that is open
    progress: float = 0.0  # of the annealing at the last step, from 0 to 1
    movement: float = 0.0  # the last step's length in bandwidths
    memory: Memory | None = None  # the scheme's
    drifting: bool = False  # whether the target is known to be on the move
    stand_ins: Tensor | None = None  # what flows for the particles' outliers, and NaN elsewhere
    method_state: Any = None  # a named tuple, or None before the method's first step


class Info(NamedTuple):
    """A step along the field, and its diagnostics."""

    displacement: Tensor  # of the particles and any query points, at least float32
    bandwidth: Tensor  # (batch,), in the coordinates that the step was taken in
    effective_size: Tensor  # (batch,), the particles' mean
    movement: Tensor  # (batch,), the step's root mean square length in bandwidths

    @staticmethod
    def of(change: Tensor, size: Tensor, bandwidth: Tensor, particles: Cloud) -> "Info":
        """From a `change`, (batch, k, d), and a `size`, (batch, k), that start with `particles`."""
        bandwidth = bandwidth.detach()
        length = particle_mean(particles, change.square().sum(-1)).sqrt()
        return Info(change, bandwidth, particle_mean(particles, size), length / bandwidth)


def particle_mean(particles: Cloud, values: Tensor) -> Tensor:
    """The mean, (batch,), of `values`, (batch, k), without those of the query points at the end."""
    own = values[:, : particles.points.shape[1], None]
    return particles.average(own).detach()[:, 0, 0]


class Schedule(NamedTuple):
    """Progress is even over the steps that are left. If those are open, it waits for the particles.

    Mass can pass between distant modes only while the bandwidth spans the distance between them.
    """

    fewest: int = 100  # steps, when nothing moves
    most: int = 1000
    calm: float = 0.004  # Steps of this many bandwidths halve the pace.
    deadline_until: float = 0.0  # Up to this progress, the steps that are left only bound the pace.

    def progress(self, state: State) -> float:
        """At the next step."""
        if state.steps == 0:
            return first_progress(state)
        duration = self.fewest * (1 + min(state.movement / self.calm, self.most) ** 2)
        pace = 1 / min(duration, self.most)
        if state.left is not None:
            even = (1 - state.progress) / max(state.left, 1)
            pace = max(pace, even) if state.progress < self.deadline_until else even
        return min(state.progress + pace, 1.0)


def first_progress(state: State) -> float:
    """Where an annealing starts. A single step is taken half way."""
    return 0.5 if state.left == 1 else 0.0

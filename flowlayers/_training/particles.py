"""A module that owns particles, and everything a flow of them must remember."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.fitted import FittedModule
from flowlayers._base.samples import Samples, as_samples, check_rows_finite, row_dtype
from flowlayers._base.state import FORMAT_VERSION, check_version, sealed, unsealed
from flowlayers._flows.state import State
from flowlayers._flows.storage import stored_plan, with_plan
from flowlayers._legacy.training import upgraded_course
from flowlayers._training.stream import Stream


class Record(NamedTuple):
    """The state of the flow in this training run, with what the callback adds to it."""

    state: State
    batches: int = 0  # seen in this run
    earlier_steps: int = 0  # taken before the flow last started afresh
    stream: Stream = Stream()
    save_queue: bool = False  # whether the stream's rows may be stored

    def afresh(self) -> "Record":
        """With a flow that starts again from where the particles are."""
        steps = self.earlier_steps + self.state.steps
        return self._replace(state=State(self.state.particles), earlier_steps=steps)

    def restarted(self) -> "Record":
        """The same particles, at the start of a new run."""
        return self.afresh()._replace(batches=0, stream=Stream())


class Particles(FittedModule):
    """Particles inside a model, for `ParticleFlow` to move. Create them in the model's `__init__`.

    They follow the model's device and are in its state dict. They are neither a parameter nor a
    buffer, so optimisers, DDP, weight averaging and half precision leave them alone; float64 does
    reach them.

    Args:
        start: (n, d), (batch, n, d), images for a `FeatureSpace`, or `Samples`. It is copied.

    Example:
        >>> particles = Particles(torch.zeros(3, 2)).to(torch.bfloat16)
        >>> particles.points.dtype
        torch.float32
    """

    def __init__(self, start: Tensor | Samples) -> None:
        super().__init__()
        start = as_samples("particles", start)
        check_rows_finite("particles", start)
        self._place_anchor(start.points.device)
        self.record = Record(State(_copied(start, row_dtype(start.points))))

    @property
    def record(self) -> Record:
        """What `ParticleFlow` keeps between steps."""
        return self._parts

    @record.setter
    def record(self, record: Record) -> None:
        self._hold(record)

    @property
    def points(self) -> Tensor:
        """The current positions. A step replaces this tensor and never changes it in place."""
        return self.samples.points

    @points.setter
    def points(self, points: Tensor) -> None:
        self._check_shape(as_samples("points", points).points)
        samples = _copied(self.samples.with_points(points), self.points.dtype)
        self.record = self.record._replace(state=self.record.state._replace(particles=samples))

    @property
    def samples(self) -> Samples:
        """The current positions with their weights, labels and groups."""
        return self.record.state.particles

    @property
    def steps(self) -> int:
        """How many steps they have taken."""
        return self.record.earlier_steps + self.record.state.steps

    def forward(self) -> Tensor:
        """The current positions."""
        return self.points

    def extra_repr(self) -> str:
        return f"{tuple(self.points.shape)}, steps={self.steps}"

    def get_extra_state(self) -> dict[str, Any]:
        record, samples = self.record, self.samples
        stream = record.stream if record.save_queue else record.stream.emptied()
        course = {
            "batches": record.batches,
            "earlier_steps": record.earlier_steps,
            "steps": record.state.steps,
            "progress": record.state.progress,
            "movement": record.state.movement,
            "plan": stored_plan(record.state),
            "groups": samples.groups,
            "stream": stream.stored(),
            "save_queue": record.save_queue,
        }
        return {
            "format_version": FORMAT_VERSION,
            "points": samples.points,
            "weights": samples.weights,
            "labels": samples.labels,
            "parts": sealed(course),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_version(state, "Particles")
        version, points = state["format_version"], state["points"]
        dtype = working_dtype(points)
        if self.is_fitted:  # It is not while a pickle is being opened.
            self._check_shape(points)
            dtype = working_dtype(points, self.points)
        if version < FORMAT_VERSION:
            course = upgraded_course(state["course"], version, Stream().stored())
        else:
            course = unsealed(state["parts"])

        samples = Samples.unchecked(
            points, state["weights"], state["labels"], None, course["groups"]
        )
        flow = State(
            _copied(samples, dtype),
            steps=course["steps"],
            progress=course["progress"],
            movement=course["movement"],
        )
        self.record = Record(
            with_plan(flow, course["plan"], version),
            course["batches"],
            course["earlier_steps"],
            Stream.restored(course["stream"]),
            course["save_queue"],
        )

    def _check_shape(self, points: Tensor) -> None:
        if points.shape != self.points.shape:
            raise ValueError(
                f"These Particles have shape {tuple(self.points.shape)}; got points of shape "
                f"{tuple(points.shape)}. Build Particles of that shape to hold them."
            )


def _copied(samples: Samples, dtype: torch.dtype) -> Samples:
    """With storages of their own, and usable outside inference mode."""
    with torch.inference_mode(False):
        samples = samples.map(lambda part: part.detach().clone())
        return samples.with_points(samples.points.to(dtype))

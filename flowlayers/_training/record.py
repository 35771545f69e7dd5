"""What `Particles` remember of their flow, and its stored form."""

from typing import Any, NamedTuple

from flowlayers._base.queue import restored, stored
from flowlayers._base.samples import Samples
from flowlayers._base.state import sealed, unsealed
from flowlayers._flows.state import State
from flowlayers._flows.storage import stored_plan, with_plan
from flowlayers._training.stream import Stream


class Record(NamedTuple):
    """The state of the flow in this training run, with what the callback adds to it."""

    state: State
    batches: int = 0  # seen in this run
    earlier_steps: int = 0  # taken in the runs before
    stream: Stream = Stream()

    def restarted(self) -> "Record":
        """The same particles, at the start of a new run."""
        return Record(State(self.state.particles), 0, self.earlier_steps + self.state.steps)

    def stored(self) -> dict[str, Any]:
        """All but the particles, as tensors and primitives.

        The keys are those of format version 1, so that its sharded checkpoints still load.
        """
        state = self.state
        plan = stored_plan(state) | {"earlier_steps": self.earlier_steps}
        return {
            "batches": self.batches,
            "steps": state.steps,
            "progress": state.progress,
            "unrest": state.movement,
            "plan": sealed(plan),
            "queue": sealed({"rows": stored(self.stream.queue), "stale": self.stream.stale}),
        }


def record_of(particles: Samples, course: dict[str, Any], version: int) -> Record:
    """The inverse of `Record.stored`, for any format version."""
    plan, queue, earlier_steps = course["plan"], {"rows": course["queue"], "stale": 0}, 0
    if version > 1:
        plan, queue = unsealed(course["plan"]), unsealed(course["queue"])
        earlier_steps = plan["earlier_steps"]
    state = State(
        particles, steps=course["steps"], progress=course["progress"], movement=course["unrest"]
    )
    stream = Stream(restored(queue["rows"]), queue["stale"])
    return Record(with_plan(state, plan, version), course["batches"], earlier_steps, stream)

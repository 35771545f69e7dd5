"""What `Particles` remember of their flow, and its stored form."""

from typing import Any, NamedTuple

from flowlayers._base.queue import restored, stored
from flowlayers._base.samples import Samples
from flowlayers._base.state import sealed, unsealed
from flowlayers._flows.plan import Plan
from flowlayers._flows.state import Match, State, Swing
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
        plan = {
            "plan": None if state.plan is None else state.plan._asdict(),
            "match": None if state.match is None else state.match._asdict(),
            "swing": None if state.swing is None else state.swing._asdict(),
            "memory": state.memory,
            "earlier_steps": self.earlier_steps,
        }
        return {
            "batches": self.batches,
            "steps": state.steps,
            "progress": state.progress,
            "unrest": state.movement,
            "plan": sealed(plan),
            "queue": sealed({"rows": stored(self.stream.queue), "stale": self.stream.stale}),
        }


def record_of(particles: Samples, course: dict[str, Any], version: int) -> Record:
    """The inverse of `Record.stored`, for either format version."""
    flow: dict[str, Any]
    if version == 1:  # With no match, the default flow's next step is a check.
        flow = {
            "plan": course["plan"],
            "match": None,
            "swing": None,
            "memory": None,
            "earlier_steps": 0,
        }
        queue = {"rows": course["queue"], "stale": 0}
    else:
        flow, queue = unsealed(course["plan"]), unsealed(course["queue"])
    state = State(
        particles,
        steps=course["steps"],
        progress=course["progress"],
        movement=course["unrest"],
        plan=None if flow["plan"] is None else Plan(**flow["plan"]),
        match=None if flow["match"] is None else Match(**flow["match"]),
        swing=None if flow["swing"] is None else Swing(**flow["swing"]),
        memory=flow["memory"],
    )
    stream = Stream(restored(queue["rows"]), queue["stale"])
    return Record(state, course["batches"], flow["earlier_steps"], stream)

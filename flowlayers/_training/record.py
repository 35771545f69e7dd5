"""What `Particles` remember of their flow, and its stored form."""

from typing import Any, NamedTuple

import torch

from flowlayers._base.queue import restored, stored
from flowlayers._base.samples import Samples
from flowlayers._base.state import sealed, unsealed
from flowlayers._flows.density.method import Oscillation
from flowlayers._flows.plain import Annealing
from flowlayers._flows.sample.state import Matching
from flowlayers._flows.state import State
from flowlayers._training.stream import Stream

_METHODS: dict[str, Any] = {"plain": Annealing, "sample": Matching, "density": Oscillation}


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
            "own": {
                name: state.own._asdict()
                for name, kind in _METHODS.items()
                if isinstance(state.own, kind)
            },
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
    """The inverse of `Record.stored`, for any format version."""
    flow: dict[str, Any]
    if version == 1:
        flow = {"plan": course["plan"], "memory": None, "earlier_steps": 0}
        queue = {"rows": course["queue"], "stale": 0}
    else:
        flow, queue = unsealed(course["plan"]), unsealed(course["queue"])
    own = (_METHODS[name](**parts) for name, parts in flow.get("own", {}).items())
    state = State(
        particles,
        steps=course["steps"],
        progress=course["progress"],
        movement=course["unrest"],
        memory=flow["memory"],
        own=_migrated(flow) if version < 3 else next(own, None),
    )
    stream = Stream(restored(queue["rows"]), queue["stale"])
    return Record(state, course["batches"], flow["earlier_steps"], stream)


def _migrated(flow: dict[str, Any]) -> Any:
    """A method's state from formats 1 and 2, which kept the parts of all methods side by side."""
    plan, match = flow["plan"], flow.get("match")
    if flow.get("swing") is not None:
        return Oscillation(**flow["swing"])
    if match is None:
        return plan and Annealing(plan["start"], plan["end"])
    # Its lengths were in units that all classes shared, so a check measures them again.
    match = dict(match, phase="rest" if match["phase"] == "rest" else "check")
    return Matching(torch.nn.functional.pad(match.pop("notes"), (0, 2)), **match)

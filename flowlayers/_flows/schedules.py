"""How fast a flow anneals, as its progress from 0 to 1."""

from typing import NamedTuple

from flowlayers._flows.state import State


class Schedule(NamedTuple):
    """Even over the steps that are left. If their number is open, slow while particles move.

    Mass can pass between distant modes only while the bandwidth spans the gap.
    """

    fewest: int = 100  # steps, when nothing moves
    most: int = 1000
    calm: float = 0.004  # Steps of this many bandwidths halve the pace.
    deadline_until: float = 0.0  # Up to this progress, the steps that are left only bound the pace.

    def progress(self, state: State) -> float:
        """At the next step."""
        if state.steps == 0:
            return first_progress(state)
        pace = max(1 / self.fewest / (1 + min(state.movement / self.calm, 1e3) ** 2), 1 / self.most)
        if state.left is not None:
            even = (1 - state.progress) / max(state.left, 1)
            pace = max(pace, even) if state.progress < self.deadline_until else even
        return min(state.progress + pace, 1.0)


def first_progress(state: State) -> float:
    """Where an annealing starts. A single step is taken half way."""
    return 0.5 if state.left == 1 else 0.0

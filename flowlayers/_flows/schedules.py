"""How fast a flow anneals, as its progress from 0 to 1."""

from dataclasses import dataclass

from flowlayers._flows.state import State


@dataclass(frozen=True)
class Constant:
    """No annealing: for steps that are taken one at a time, as a loss takes them."""

    value: float = 1.0

    def progress(self, state: State) -> float:
        return self.value


@dataclass(frozen=True)
class Paced:
    """Even over the steps that are left. If their number is open, slow while particles move.

    Mass can pass between distant modes only while the bandwidth spans the gap.
    """

    fewest: int = 100  # steps, when nothing moves
    most: int = 1000
    calm: float = 0.004  # Steps of this many bandwidths halve the pace.
    hurry: float = 0.0  # Up to this progress, the steps that are left are only a deadline.

    def progress(self, state: State) -> float:
        if state.steps == 0:
            return first_progress(state)
        pace = max(1 / self.fewest / (1 + min(state.movement / self.calm, 1e3) ** 2), 1 / self.most)
        if state.left is not None:
            even = (1 - state.progress) / max(state.left, 1)
            pace = max(pace, even) if state.progress < self.hurry else even
        return min(state.progress + pace, 1.0)


Schedule = Constant | Paced

BALANCED = Paced(fewest=30, most=200, calm=0.03)
"""Balancing carries mass between modes several times sooner than the field alone."""


def first_progress(state: State) -> float:
    """Where an annealing starts. A single step is taken half way."""
    return 0.5 if state.left == 1 else 0.0

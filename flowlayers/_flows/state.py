"""What a flow carries from one step to the next, and what a step reports."""

from typing import NamedTuple

from torch import Tensor

from flowlayers._base.samples import Samples
from flowlayers._flows.plan import Plan

Memory = dict[str, Tensor]


class Match(NamedTuple):
    """Where the default flow to a sample stands. It checks, anneals, judges, and then rests."""

    notes: Tensor  # (batch, rows, 6), the columns of `notes.Notes`
    phase: str  # what the next step does: "anneal", "judge" or "rest"
    wait: int = 0  # steps of rest before the next check
    sparse: bool = False  # whether the annealing reaches bandwidths that copy target rows
    gap: float = 0.0  # how far the samples were apart when last judged, in standard errors
    nearness: float = 1.0  # then, to the nearest target row, over those rows' own spacing


class Swing(NamedTuple):
    """What the default flow to a density needs to notice that it overshoots."""

    step: Tensor  # (batch, n, d), the last one, whitened and at full length
    gain: Tensor  # (batch,), the part of it that was taken


class State(NamedTuple):
    """Everything that the next step depends on, apart from the target."""

    particles: Samples
    riders: Samples | None = None  # rows that move with the field but do not shape it
    steps: int = 0  # taken so far
    left: int | None = None  # steps to come, the next one included; None if that is open
    progress: float = 0.0  # of the annealing at the last step, from 0 to 1
    movement: float = 0.0  # the last step's length in bandwidths, if the flow anneals
    plan: Plan | None = None
    match: Match | None = None
    swing: Swing | None = None
    memory: Memory | None = None  # the scheme's
    drifting: bool = False  # whether the target is known to be on the move

    @property
    def finished(self) -> bool:
        """Whether a flow with an open number of steps may end here."""
        if self.match is None:
            return self.progress == 1
        return self.match.phase == "rest" and self.match.wait > 0


class Info(NamedTuple):
    """A step and its diagnostics."""

    displacement: Tensor  # in the particles' shape, at least float32
    bandwidth: Tensor  # (batch,), in the coordinates that the step was taken in
    effective_size: Tensor  # (batch,), the particles' mean
    movement: Tensor  # (batch,), the step's root mean square length in bandwidths

    @staticmethod
    def unfitted(change: Tensor) -> "Info":
        """For a step that fits nothing."""
        zeros = change.new_zeros(len(change))
        return Info(change, zeros, zeros, zeros)

"""What a flow carries from one step to the next, and what a step reports."""

from typing import NamedTuple

from torch import Tensor

from flowlayers._base.samples import Samples
from flowlayers._flows.plan import Plan

Memory = dict[str, Tensor]


class State(NamedTuple):
    """Everything that the next step depends on, apart from the target."""

    particles: Samples
    riders: Samples | None = None  # rows that move with the field but do not shape it
    steps: int = 0  # taken so far
    left: int | None = None  # steps to come, the next one included; None if that is open
    progress: float = 0.0  # of the annealing at the last step, from 0 to 1
    movement: float = 0.0  # the last step's length in bandwidths, where the schedule reads it
    plan: Plan | None = None
    memory: Memory | None = None  # the scheme's


class Info(NamedTuple):
    """A step and its diagnostics."""

    displacement: Tensor  # in the particles' shape, at least float32
    bandwidth: Tensor  # (batch,), in the coordinates that the step was taken in
    effective_size: Tensor  # (batch,), the particles' mean
    movement: Tensor  # (batch,), the step's root mean square length in bandwidths
    coarse: bool = False  # whether the kernel covers much of a sample that suits a lattice

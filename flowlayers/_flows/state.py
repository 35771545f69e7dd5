"""What a flow carries from one step to the next, and what a step reports."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud, Samples

Memory = dict[str, Tensor]


class State(NamedTuple):
    """Everything that the next step depends on, apart from the target."""

    particles: Samples
    riders: Samples | None = None  # rows that move with the field but do not shape it
    steps: int = 0  # taken so far
    left: int | None = None  # steps to come, the next one included; None if that is open
    progress: float = 0.0  # of the annealing at the last step, from 0 to 1
    movement: float = 0.0  # the last step's length in bandwidths, if the flow anneals
    memory: Memory | None = None  # the scheme's
    drifting: bool = False  # whether the target is known to be on the move
    own: Any = None  # the method's: a named tuple, or None before its first step


class Info(NamedTuple):
    """A step along the field, and its diagnostics."""

    displacement: Tensor  # of all queries, at least float32
    bandwidth: Tensor  # (batch,), in the coordinates that the step was taken in
    effective_size: Tensor  # (batch,), the particles' mean
    movement: Tensor  # (batch,), the step's root mean square length in bandwidths

    @staticmethod
    def of(change: Tensor, size: Tensor, bandwidth: Tensor, particles: Cloud) -> "Info":
        """For queries that begin with the `particles`."""
        parts = torch.stack([size, change.square().sum(-1)], -1).detach()
        means = particles.average(parts[:, : particles.points.shape[1]]).detach()[:, 0]
        return Info(
            change, bandwidth.detach(), means[:, 0], means[:, 1].sqrt() / bandwidth.detach()
        )

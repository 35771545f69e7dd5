"""The solver's objectives for one tile of queries, whose weights stay in memory while it runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._ops.axes import Axes
from flowlayers._ops.pairs import dot
from flowlayers._ops.solver import MOST_STEPS, Quadratic, newtons_step
from flowlayers._ops.tiles import LOG2E, exponentiate

GROWTH = 2.0  # No step lifts a row's weight above e to this power, in units of the whole mass.


class Task(NamedTuple):
    """What the solver is to do at each of k queries."""

    mean: Tensor  # (batch, k, d), under the plain weights
    gap: Tensor  # (batch, k, d), the gradient at 0
    ridge: Tensor  # (batch, k, 1)
    first: Tensor  # (batch, k, d), the first direction
    tolerance: float
    most: int = MOST_STEPS
    hinted: bool = False  # whether that is anything but the preconditioned gradient

    def some(self, index: slice) -> "Task":
        """For the queries `index`."""
        mean, gap, ridge, first = (part[:, index] for part in self[:4])
        return Task(mean, gap, ridge, first, *self[4:])


def covariance_times(weights: Tensor, y: Tensor, mean: Tensor, v: Tensor) -> Tensor:
    """Σ weight · (y − mean) ((y − mean) · v)."""
    along = torch.bmm(v, y.mT).sub_(dot(mean, v)).mul_(weights)
    return torch.bmm(along, y).addcmul_(along.sum(-1, keepdim=True), mean, value=-1)


class Covariance(Quadratic):
    """The system (C + ridge) v = gap."""

    def __init__(self, weights: Tensor, y: Tensor, axes: Axes, task: Task) -> None:
        self.weights, self.y, self.axes = weights, y, axes
        self.mean, self.gradient, self.ridge = task[:3]

    def precondition(self, gradient: Tensor) -> Tensor:
        return self.axes.inverse(gradient, self.ridge)

    def keep(self, queries: Tensor) -> None:
        super().keep(queries)
        parts = self.weights, self.mean, self.ridge
        self.weights, self.mean, self.ridge = (part[:, queries] for part in parts)

    def product(self, v: Tensor) -> Tensor:
        return covariance_times(self.weights, self.y, self.mean, v).addcmul_(self.ridge, v)


class Tilted:
    """Backward KL's objective, v · gap − log Σ a exp(v · (y − mean)) − ridge |v|² / 2.

    The first step is taken whole, so the weights at 0 are never needed.

    Args:
        logits: of the weights at that step's end, in base 2. They are changed in place.
        offset: the value there, plus the logarithm of their mass.
    """

    _BY_QUERY = "logits", "weights", "mass", "log_mass", "offset", "start", "mean", "gap", "ridge"

    def __init__(self, logits: Tensor, y: Tensor, axes: Axes, offset: Tensor, task: Task) -> None:
        self.y, self.axes, self.logits, self.weights = y, axes, logits, torch.empty_like(logits)
        self.start, self.gap, self.ridge = task[:3]
        self.offset, self.mean, self.begun = offset, task.mean, False

    def precondition(self, gradient: Tensor) -> Tensor:
        return self.axes.inverse(gradient, self.ridge)

    def along(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        if not self.begun:
            return torch.ones_like(slope), torch.ones_like(slope)
        self.rise = rise = torch.bmm(direction, self.y.mT).sub_(dot(self.mean, direction))
        self.slope, self.bend = slope, self.ridge * dot(direction, direction)
        variance = self.weights.mul_(rise).mul_(rise).sum(-1, keepdim=True) / self.mass
        length = newtons_step(slope, variance + self.bend)
        strain = rise.amax(-1, keepdim=True) * (length / GROWTH)  # as if that row had all the mass
        if on_host(strain) and not strain.amax() > 1:
            return length, strain
        room = torch.sub(self.log_mass + GROWTH * LOG2E, self.logits, out=self.weights)
        return length, torch.div(rise, room, out=room).amax(-1, keepdim=True) * (LOG2E * length)

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        if self.begun:
            self.logits.addcmul_(self.rise, LOG2E * length)
            self.offset = self.offset.addcmul(length, self.slope - length * self.bend / 2)
        peak, self.begun = self.logits.amax(-1, keepdim=True), True
        self.mass = exponentiate(torch.sub(self.logits, peak, out=self.weights)).sum(-1, True)
        self.log_mass = peak + self.mass.log2()
        self.mean = torch.bmm(self.weights, self.y).div_(self.mass)
        gradient = (self.start - self.mean).add_(self.gap).addcmul_(self.ridge, point, value=-1)
        return gradient, self.offset - self.log_mass / LOG2E

    def keep(self, queries: Tensor) -> None:
        for name in self._BY_QUERY:
            setattr(self, name, getattr(self, name).index_select(1, queries))

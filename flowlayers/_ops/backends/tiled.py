"""Every pass over the pairs in plain torch, a tile at a time: the reference for all back ends.

The weight of row y at a query x is softmax(x·y − |y|²/2 + log weight), so a moment is attention.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import has_float64, on_host
from flowlayers._ops.backends.pruned import Pruner, worth_pruning
from flowlayers._ops.pairs import ABSENT, Cotangent, Gradients, Line, Queries, Rows, dot, lifted
from flowlayers._ops.preconditioner import FEWEST_ROWS, PROBES, Axes, no_axes, principal_axes
from flowlayers._ops.solver import (
    MAX_ITERATIONS,
    Objective,
    Quadratic,
    Solution,
    conjugate_gradients,
    newton_step,
    rhs_scale,
)
from flowlayers._ops.tiles import (
    LOG2E,
    Labels,
    Softened,
    Sums,
    exponentiate,
    logit_tiles,
    softened,
    tiled_sums,
    weighted_sum,
)

NARROW_WIDTH = 4  # Up to here the Triton kernels form covariances too.
DENSE_WIDTH = 12  # Wider covariances cost more to form than to multiply by.
TIGHT = 3e-3  # a tolerance at which the solver's path no longer shows in a choice by "cv"
_PILOTED_WIDTH, _PILOTED_ROWS = 128, 256  # Smaller fits gain less from pilots than those cost.
_PILOT_TOLERANCE, _PILOT_STEPS = 0.1, 24
_FAR = 4.0  # squared local deviations between the means: the fit then rests on 2% of the rows
GROWTH = 2.0  # No step lifts a row's weight above e to this power, in units of the whole mass.


class Task(NamedTuple):
    """What the solver is to do at each of k queries."""

    mean: Tensor  # (batch, k, d), under the plain weights
    gap: Tensor  # (batch, k, d), the gradient at 0
    ridge: Tensor  # (batch, k, 1)
    first: Tensor  # (batch, k, d), the first direction
    tolerance: float
    most: int = MAX_ITERATIONS
    hinted: bool = False  # whether that is anything but the preconditioned gradient

    def some(self, index: slice) -> "Task":
        """For the queries `index`."""
        mean, gap, ridge, first = (part[:, index] for part in self[:4])
        return Task(mean, gap, ridge, first, *self[4:])


class Tiled:
    """The passes over one sample. Another back end overrides those that it speeds up.

    Results are in the dtype of the sample, and `log_mass` is always that of `sums`.
    """

    solver_share = 0.25  # The solver has many small operations, so its tiles are 4 times as large.

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @staticmethod
    def forms_covariances(width: int) -> bool:
        """Whether systems of this width are best solved with the covariance written out."""
        return width <= DENSE_WIDTH

    def sums(self, at: Queries, values: Tensor | None = None, squares: bool = False) -> Sums:
        """log Σ weight · kernel, Σ a · value (by default the points), and 1 / Σ a² if asked."""
        queries = lifted(at.points)
        values = self.rows.points if values is None else values
        if at.skip is not None or at.labels is not None:
            sums = tiled_sums(
                queries, self._keys, values, squares, at.skip, self._labels(at), self._soften
            )
        elif worth_pruning(at.points, self.rows.points):
            sums = self._pruner.sums(self._attend, queries, values, squares)
        else:
            sums = self._attend(queries, self._keys, values, squares)
        return sums._replace(log_mass=sums.log_mass - at.points.square().sum(-1) / 2)

    def linked_sums(
        self, at: Queries, log_mass: Tensor, line: Line, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Σ a ρ(u) (y, 1) and Σ a ρ′(u) (value, 1)."""
        columns = [lifted(t).mT.contiguous() for t in (self.rows.points, values)]
        sums = [values.new_empty(*at.points.shape[:2], t.shape[1]) for t in columns]
        for span, weights in self._weights(at, log_mass):
            for total, factor, side in zip(sums, self._linked(line, span), columns, strict=True):
                total[:, span] = weighted_sum(weights * factor, side)
        return sums[0], sums[1]

    def product(self, at: Queries, log_mass: Tensor, mean: Tensor, v: Tensor) -> Tensor:
        """C v = Σ a (y − mean) ((y − mean) · v)."""
        result = torch.empty_like(v)
        for span, weights in self._weights(at, log_mass):
            result[:, span] = covariance_times(weights, self.rows.points, mean[:, span], v[:, span])
        return result

    def solve(
        self,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        rhs: Tensor,
        ridge: Tensor,
        tolerance: float,
        line: Line | None = None,
    ) -> Tensor:
        """(C + ridge)⁻¹ rhs by conjugate gradients. With a line, C is under the weights a ρ′(u)."""
        unit = rhs_scale(rhs)
        rhs, parts = rhs / unit, []
        task = Task(mean, rhs, ridge, self.axes.inverse(rhs, ridge), tolerance)
        for span, weights in self._weights(at, log_mass, self.solver_share):
            if line is not None:
                weights.mul_(self._linked(line, span)[1])
                weights.div_(weights.sum(-1, keepdim=True).clamp_min(1e-20))
            parts.append(self._climb(weights, None, task.some(span)).point)
        return torch.cat(parts, 1) * unit

    def exponential_fit(
        self,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        gap: Tensor,
        ridge: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """All of `local_fit` for backward KL.

        Where the samples lie apart, the fit tilts the weights onto a few rows, whose covariance is
        unlike the plain one. A few queries go ahead to find it, and a first direction for the rest.
        """
        k = at.points.shape[1]
        if min(k, self.rows.points.shape[1]) < _PILOTED_ROWS or not self._may_be_far(
            gap, ridge, tolerance
        ):
            task = Task(mean, gap, ridge, self.axes.inverse(gap, ridge), tolerance)
        else:
            few, self.axes = slice(None, None, -(-k // PROBES)), no_axes(self.rows.points)
            task = Task(mean, gap, ridge, gap, _PILOT_TOLERANCE, _PILOT_STEPS).some(few)
            task, pilots = (
                task._replace(first=self.axes.inverse(task.gap, task.ridge)),
                at.some(few),
            )
            slope = self.tilt(pilots, log_mass[:, few], task).point
            self.adapt_to(pilots._replace(points=pilots.points + slope))
            hint = slope.mean(1, keepdim=True)
            first = hint.where(dot(hint, gap) > 0, self.axes.inverse(gap, ridge))
            task = Task(mean, gap, ridge, first, tolerance, hinted=True)
        slope, value, done = self.tilt(at, log_mass, task)
        return slope, value - dot(slope, gap.addcmul(ridge, slope, value=-0.5)), done[..., 0]

    def tilt(self, at: Queries, log_mass: Tensor, task: Task) -> Solution:
        """The solver, on backward KL's objective."""
        offset = dot(
            task.first, (task.mean + task.gap).addcmul_(task.ridge, task.first, value=-0.5)
        )
        offset += log_mass[..., None] + dot(at.points, at.points) / 2
        parts = []
        for span, logits in self._logits(at._replace(points=at.points + task.first)):
            parts.append(self._climb(logits, offset[:, span], task.some(span)))
        return (
            parts[0]
            if len(parts) == 1
            else Solution(*(torch.cat(t, 1) for t in zip(*parts, strict=True)))
        )

    def gradients(
        self, at: Queries, log_mass: Tensor, cotangent: Cotangent, both: bool
    ) -> Gradients:
        """Carry it back. Those of the sample may be left at zero unless `both` are wanted."""
        x, y, line = at.points, self.rows.points, cotangent.line
        values = y if cotangent.values is None else cotangent.values
        level = cotangent.level + cotangent.offset if line is None else cotangent.level
        shares = logit_tiles(torch.cat([cotangent.along, level], -1), lifted(values))
        queries, columns = lifted(x), lifted(y).mT.contiguous()
        at_queries, at_rows = torch.empty_like(queries), torch.zeros_like(columns)
        d_values = values.new_zeros(values.mT.shape)
        for (span, a), (_, d_logits) in zip(self._weights(at, log_mass), shares, strict=True):
            if cotangent.bend is not None:
                d_logits.addcmul_(a, cotangent.bend[:, span], value=-1)
            d_logits.mul_(a)
            if line is not None:
                ratio, slope = self._linked(line, span)
                if both:
                    turn = d_logits if line.link.kind == "identity" else d_logits * slope
                    d_values += line.slope[:, span].mT @ turn
                d_logits.mul_(ratio).addcmul_(a, cotangent.offset[:, span])
                a.mul_(ratio)
            at_queries[:, span] = weighted_sum(d_logits, columns)
            if both:
                at_rows += queries[:, span].mT @ d_logits
                d_values += cotangent.along[:, span].mT @ a
        d_x = at_queries[..., :-1] - at_queries[..., -1:] * x
        d_log_weights = at_rows[:, -1]
        d_y = at_rows[:, :-1].mT - d_log_weights[..., None] * y
        if cotangent.values is None:
            return Gradients(d_x, d_y + d_values.mT, d_log_weights, None)
        return Gradients(d_x, d_y, d_log_weights, d_values.mT)

    @cached_property
    def axes(self) -> Axes:
        """The preconditioner. By default it is that around the sample's own rows."""
        return self._axes_at(Queries(self.rows.points, None, self.rows.labels))

    def adapt_to(self, at: Queries) -> None:
        """Precondition later solves by the covariances around these queries."""
        self.axes = self._axes_at(at)

    def _axes_at(self, at: Queries) -> Axes:
        y = self.rows.points
        if y.shape[1] < FEWEST_ROWS or not has_float64(y.device):  # MPS has no QR
            return no_axes(y)
        probes = at.some(slice(None, None, -(-at.points.shape[1] // PROBES)))
        tiles = [
            tile / self._soften(tile, False).mass[..., None] for _, tile in self._logits(probes)
        ]
        return principal_axes(y, tiles[0] if len(tiles) == 1 else torch.cat(tiles, 1))

    def _may_be_far(self, gap: Tensor, ridge: Tensor, tolerance: float) -> bool:
        """Narrow fits go without pilots, unless the host sees that they are needed.

        A loose fit depends on its path, so that has to be the same on every device.
        """
        if gap.shape[-1] > _PILOTED_WIDTH:
            return True
        looks = on_host(gap) and tolerance <= TIGHT
        return looks and bool(dot(gap, self.axes.inverse(gap, ridge)).median() > _FAR)

    def _climb(self, tile: Tensor, offset: Tensor | None, task: Task) -> Solution:
        """On a tile of logits with their `offset`; or without one, on a tile of weights."""
        y, (_, gap, _, first, tolerance, most, hinted) = self.rows.points, task
        surface: Objective = (
            Covariance(tile, y, self.axes, task)
            if offset is None
            else Tilted(tile, y, self.axes, offset, task)
        )
        return conjugate_gradients(surface, gap, first, tolerance, most, warm_start=hinted)

    def _logits(self, at: Queries) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of log₂ a, but for a constant at each query. Each may overwrite the last."""
        queries = lifted(at.points) * LOG2E
        return logit_tiles(queries, self._keys, at.skip, self._labels(at), self.solver_share)

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        """softmax(queries @ keys.mT) @ values, where no pair is left out."""
        return tiled_sums(queries, keys, values, squares, soften=self._soften)

    def _soften(self, tile: Tensor, squares: bool) -> Softened:
        return softened(tile, squares)

    def _weights(
        self, at: Queries, log_mass: Tensor, copies: float = 1
    ) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of the weights a. Each may overwrite the last."""
        shift = log_mass[..., None] + dot(at.points, at.points) / 2
        queries = torch.cat([lifted(at.points), -shift], -1) * LOG2E
        # A mass of this size has lost the digits that would cancel those of the logits.
        rounded = not on_host(shift) or bool(
            shift.abs().amax() > 1e-4 / torch.finfo(shift.dtype).eps
        )
        if rounded:
            queries[..., -1] = 0
        for span, tile in logit_tiles(
            queries, lifted(self._keys), at.skip, self._labels(at), copies
        ):
            if rounded:
                yield span, tile.div_(self._soften(tile, False).mass[..., None])
            else:
                yield span, exponentiate(tile)

    def _linked(self, line: Line, span: slice) -> tuple[Tensor, Tensor]:
        """Tiles of ρ(u) and ρ′(u)."""
        slope, intercept, link, log_ratio = line.some(span)
        return link.ratio(torch.bmm(slope, self.rows.points.mT).add_(intercept), log_ratio)

    def _labels(self, at: Queries) -> Labels:
        if at.labels is None or self.rows.labels is None:
            return None
        return at.labels, self.rows.labels

    @cached_property
    def _keys(self) -> Tensor:
        y, log_weights, _ = self.rows
        bias = (-math.log(y.shape[1]) if log_weights is None else log_weights) - y.square().sum(
            -1
        ) / 2
        return torch.cat([y, bias.clamp_min(ABSENT)[..., None]], -1)

    @cached_property
    def _pruner(self) -> Pruner:
        return Pruner(self._keys)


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

    def line_search(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        if not self.begun:
            return torch.ones_like(slope), torch.ones_like(slope)
        self.rise = rise = torch.bmm(direction, self.y.mT).sub_(dot(self.mean, direction))
        self.slope, self.bend = slope, self.ridge * dot(direction, direction)
        variance = self.weights.mul_(rise).mul_(rise).sum(-1, keepdim=True) / self.mass
        length = newton_step(slope, variance + self.bend)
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

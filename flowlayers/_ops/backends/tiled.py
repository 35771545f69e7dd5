"""Every pass over the pairs in plain torch, a tile at a time: the reference for all back ends.

The weight of row y at a query x is softmax(x·y − |y|²/2 + log weight), so a moment is attention.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.linalg import cast_like
from flowlayers._base.samples import Cloud
from flowlayers._ops.pairs import ABSENT, Cotangent, Gradients, Line, dot, lifted, log_weights_of
from flowlayers._ops.preconditioner import (
    FEWEST_ROWS,
    PROBES,
    Preconditioner,
    principal_axes,
    spherical,
)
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
    Normalisers,
    Sums,
    exponentiate,
    logit_tiles,
    subtract_peak,
    tiled_sums,
    weighted_sum,
)

NARROW_WIDTH = 4  # Up to here the Triton kernels form covariances too.
DENSE_WIDTH = 12  # Wider covariances cost more to form than to multiply by.
STREAMED_WIDTH = 128  # Wider rows do not fit in a Triton kernel's registers.
TIGHT_TOLERANCE = 3e-3  # At this, the solver's path no longer shows in a choice by "cv".
TRUST_REGION = 2.0  # No step lifts a row's weight above e to this power, in units of the mass.
LEAST_MASS = 1e-20  # of the weights a ρ′(u), which a flat link can make 0
_PILOT_ROWS = 256  # Smaller fits gain less from a pilot fit than it costs.
_PILOT_TOLERANCE = 0.1
_PILOT_ITERATIONS = 24
_FAR_APART = 4.0  # squared Mahalanobis distance of the local means: 2% of the rows carry the fit
_ROUNDED_LOGIT = 1e-4  # A weight is normalised anew if its logit may be wrong by this much.
_SOLVER_COPIES = 1 / 4  # The solver has many small operations, so its tiles are 4 times as large.


class Task(NamedTuple):
    """What the solver is to do at each of k queries."""

    mean: Tensor  # (batch, k, d), under the plain weights
    gradient: Tensor  # (batch, k, d), at 0
    ridge: Tensor  # (batch, k, 1)
    direction: Tensor  # (batch, k, d), the first one
    tolerance: float
    max_iterations: int = MAX_ITERATIONS
    warm_start: bool = False  # whether the direction is a guess, not the preconditioned gradient

    def select(self, queries: slice) -> "Task":
        """For some of the queries."""
        return self._replace(
            mean=self.mean[:, queries],
            gradient=self.gradient[:, queries],
            ridge=self.ridge[:, queries],
            direction=self.direction[:, queries],
        )


class Tiled:
    """The passes over one sample. Another back end overrides those that it speeds up.

    Results are in the dtype of the sample, and `log_mass` is always that of `sums`.
    """

    def __init__(self, rows: Cloud) -> None:
        self.rows = rows

    @staticmethod
    def forms_covariances(width: int) -> bool:
        """Whether systems of this width are best solved with the covariance written out."""
        return width <= DENSE_WIDTH

    def cast(self, *tensors: Tensor) -> list[Tensor]:
        """The tensors in the sample's dtype, and on its device."""
        return [cast_like(tensor, self.rows.points) for tensor in tensors]

    def sums(self, at: Cloud, values: Tensor | None = None, squares: bool = False) -> Sums:
        """log Σ weight · kernel, Σ a · value (by default the points), and 1 / Σ a² if asked."""
        queries = lifted(at.points)
        if values is None:
            values = self.rows.points
        if at.groups is not None or at.labels is not None:
            tiles = self._tiles(queries * LOG2E, self._keys, at)
            sums = tiled_sums(tiles, values, squares, self._subtract_peak)
        else:
            sums = self._attend(queries, self._keys, values, squares)
        return sums._replace(log_mass=sums.log_mass - at.points.square().sum(-1) / 2)

    def linked_sums(
        self, at: Cloud, log_mass: Tensor, line: Line, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Σ a ρ(u) (y, 1) and Σ a ρ′(u) (value, 1)."""
        point_columns = lifted(self.rows.points).mT.contiguous()
        value_columns = lifted(values).mT.contiguous()
        first = values.new_empty(*log_mass.shape, point_columns.shape[1])
        second = values.new_empty(*log_mass.shape, value_columns.shape[1])
        for span, weights in self._weights(at, log_mass):
            ratio, derivative = self._link(line, span)
            first[:, span] = weighted_sum(weights * ratio, point_columns)
            second[:, span] = weighted_sum(weights * derivative, value_columns)
        return first, second

    def product(self, at: Cloud, log_mass: Tensor, mean: Tensor, v: Tensor) -> Tensor:
        """C v = Σ a (y − mean) ((y − mean) · v)."""
        y = self.rows.points
        result = torch.empty_like(v)
        for span, weights in self._weights(at, log_mass):
            result[:, span] = _covariance_times(weights, y, mean[:, span], v[:, span])
        return result

    def solve(
        self,
        at: Cloud,
        log_mass: Tensor,
        mean: Tensor,
        rhs: Tensor,
        ridge: Tensor,
        tolerance: float,
        line: Line | None = None,
    ) -> Tensor:
        """(C + ridge)⁻¹ rhs by conjugate gradients. With a line, C is under the weights a ρ′(u)."""
        scale = rhs_scale(rhs)
        task = self.task(mean, rhs / scale, ridge, tolerance)
        parts = []
        for span, weights in self._weights(at, log_mass, _SOLVER_COPIES):
            if line is not None:
                weights.mul_(self._link(line, span)[1])
                weights.div_(weights.sum(-1, keepdim=True).clamp_min(LEAST_MASS))
            parts.append(self._solve_tile(weights, None, task.select(span)).point)
        return torch.cat(parts, 1) * scale

    def exponential_fit(
        self,
        at: Cloud,
        log_mass: Tensor,
        mean: Tensor,
        shift: Tensor,
        ridge: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """All of `local_fit` for backward KL: the slope, the intercept, and where it converged.

        Where the samples lie apart, the fit tilts the weights onto a few rows, whose covariance is
        unlike the plain one. A rough pilot fit at a few queries then finds the preconditioner, and
        a warm start for all.
        """
        if self._needs_pilot(shift, ridge, tolerance):
            guess = self._pilot_fit(at, log_mass, mean, shift, ridge)
            direction = guess.where(dot(guess, shift) > 0, self.preconditioner.solve(shift, ridge))
            task = Task(mean, shift, ridge, direction, tolerance, warm_start=True)
        else:
            task = self.task(mean, shift, ridge, tolerance)
        slope, value, converged = self.tilt(at, log_mass, task)
        intercept = value - dot(slope, shift.addcmul(ridge, slope, value=-0.5))
        return slope, intercept, converged[..., 0]

    def task(self, mean: Tensor, gradient: Tensor, ridge: Tensor, tolerance: float) -> Task:
        """A task that starts along the preconditioned gradient."""
        return Task(mean, gradient, ridge, self.preconditioner.solve(gradient, ridge), tolerance)

    def tilt(self, at: Cloud, log_mass: Tensor, task: Task) -> Solution:
        """Maximise backward KL's objective, `TiltedObjective`, at each query."""
        step = task.direction
        offset = dot(step, (task.mean + task.gradient).addcmul_(task.ridge, step, value=-0.5))
        offset += log_mass[..., None] + dot(at.points, at.points) / 2
        parts = []
        for span, logits in self._logits(at._replace(points=at.points + step)):
            parts.append(self._solve_tile(logits, offset[:, span], task.select(span)))
        if len(parts) == 1:
            return parts[0]
        return Solution(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))

    def gradients(
        self, at: Cloud, log_mass: Tensor, cotangent: Cotangent, of_rows: bool
    ) -> Gradients:
        """Carry the cotangent back. Unless `of_rows`, only the queries' gradient is valid."""
        x = at.points
        y = self.rows.points
        along, level, offset, concentration, values, line = cotangent
        if values is None:
            values = y
        if line is None:
            level = level + offset
        s_tiles = logit_tiles(torch.cat([along, level], -1), lifted(values))
        queries = lifted(x)
        columns = lifted(y).mT.contiguous()
        at_queries = torch.empty_like(queries)  # Σ over rows of d_logit · (y, 1)
        at_rows = torch.zeros_like(columns)  # Σ over queries of d_logit · (x, 1)
        d_values = values.new_zeros(values.mT.shape)
        for (span, a), (_, d_logits) in zip(self._weights(at, log_mass), s_tiles, strict=True):
            # In place, s becomes the logits' gradient, a (ρ s + offset − concentration · a).
            if concentration is not None:
                d_logits.addcmul_(a, concentration[:, span], value=-1)
            d_logits.mul_(a)
            if line is not None:
                ratio, derivative = self._link(line, span)
                if of_rows:
                    d_u = d_logits if line.link.kind == "identity" else d_logits * derivative
                    d_values.baddbmm_(line.slope[:, span].mT, d_u)
                d_logits.mul_(ratio).addcmul_(a, offset[:, span])
                a.mul_(ratio)
            at_queries[:, span] = weighted_sum(d_logits, columns)
            if of_rows:
                at_rows += queries[:, span].mT @ d_logits
                d_values += along[:, span].mT @ a
        d_x = at_queries[..., :-1] - at_queries[..., -1:] * x
        d_log_weights = at_rows[:, -1]
        d_y = at_rows[:, :-1].mT - d_log_weights[..., None] * y
        if cotangent.values is None:
            return Gradients(d_x, d_y + d_values.mT, d_log_weights, None)
        return Gradients(d_x, d_y, d_log_weights, d_values.mT)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """By default, from the covariances around the sample's own rows."""
        return self._preconditioner_at(Cloud(self.rows.points, labels=self.rows.labels))

    def adapt_to(self, at: Cloud) -> None:
        """Precondition later solves by the covariances around these queries."""
        self.preconditioner = self._preconditioner_at(at)

    def _preconditioner_at(self, at: Cloud) -> Preconditioner:
        y = self.rows.points
        if y.shape[1] < FEWEST_ROWS:
            return spherical(y)
        tiles = [
            tile / self._subtract_peak(tile, False).mass[..., None]
            for _, tile in self._logits(at.rows(_probes(at)))
        ]
        return principal_axes(y, tiles[0] if len(tiles) == 1 else torch.cat(tiles, 1))

    def _needs_pilot(self, shift: Tensor, ridge: Tensor, tolerance: float) -> bool:
        """Wide fits always take one. Narrow ones do if a CPU sees that the samples lie apart.

        A loose fit depends on its path, so that has to be the same on every device.
        """
        _, k, d = shift.shape
        if min(k, self.rows.points.shape[1]) < _PILOT_ROWS:
            return False
        if d > STREAMED_WIDTH:
            return True
        if not on_host(shift) or tolerance > TIGHT_TOLERANCE:
            return False
        return bool(dot(shift, self.preconditioner.solve(shift, ridge)).median() > _FAR_APART)

    def _pilot_fit(
        self, at: Cloud, log_mass: Tensor, mean: Tensor, shift: Tensor, ridge: Tensor
    ) -> Tensor:
        """The mean slope at a few queries, (batch, 1, d). The preconditioner adapts to them."""
        few = _probes(at)
        pilots = at.rows(few)
        self.preconditioner = spherical(self.rows.points)
        task = self.task(mean[:, few], shift[:, few], ridge[:, few], _PILOT_TOLERANCE)
        task = task._replace(max_iterations=_PILOT_ITERATIONS)
        slope = self.tilt(pilots, log_mass[:, few], task).point
        self.adapt_to(pilots._replace(points=pilots.points + slope))
        return slope.mean(1, keepdim=True)

    def _solve_tile(self, tile: Tensor, offset: Tensor | None, task: Task) -> Solution:
        """The tilted fit on a tile of logits with their `offset`; else the system on weights."""
        objective: Objective
        if offset is None:
            objective = CovarianceSystem(tile, self.rows.points, self.preconditioner, task)
        else:
            objective = TiltedObjective(tile, self.rows.points, self.preconditioner, offset, task)
        return conjugate_gradients(
            objective,
            task.gradient,
            task.direction,
            task.tolerance,
            task.max_iterations,
            warm_start=task.warm_start,
        )

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        """softmax(queries @ keys.mT) @ values, where no pair is left out."""
        return tiled_sums(logit_tiles(queries * LOG2E, keys), values, squares, self._subtract_peak)

    def _subtract_peak(self, tile: Tensor, squares: bool) -> Normalisers:
        return subtract_peak(tile, squares)

    def _logits(self, at: Cloud) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of log₂ a, but for a constant at each query. Each may overwrite the last."""
        return self._tiles(lifted(at.points) * LOG2E, self._keys, at, _SOLVER_COPIES)

    def _weights(
        self, at: Cloud, log_mass: Tensor, copies: float = 1
    ) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of the weights a. Each may overwrite the last."""
        normaliser = log_mass[..., None] + dot(at.points, at.points) / 2
        queries = torch.cat([lifted(at.points), -normaliser], -1) * LOG2E
        # A large normaliser has lost the digits that would cancel those of the logits.
        largest = _ROUNDED_LOGIT / torch.finfo(normaliser.dtype).eps
        rounded = not on_host(normaliser) or bool(normaliser.abs().amax() > largest)
        if rounded:
            queries[..., -1] = 0
        for span, tile in self._tiles(queries, lifted(self._keys), at, copies):
            if rounded:
                yield span, tile.div_(self._subtract_peak(tile, False).mass[..., None])
            else:
                yield span, exponentiate(tile)

    def _tiles(
        self, queries: Tensor, keys: Tensor, at: Cloud, copies: float = 1
    ) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of query · key, without the pairs that `at` leaves out."""
        labels = None
        if at.labels is not None and self.rows.labels is not None:
            labels = at.labels, self.rows.labels
        return logit_tiles(queries, keys, at.groups, labels, copies, groups=self.rows.groups)

    def _link(self, line: Line, span: slice) -> tuple[Tensor, Tensor]:
        """Tiles of ρ(u) and ρ′(u)."""
        u = torch.bmm(line.slope[:, span], self.rows.points.mT).add_(line.intercept[:, span])
        return line.link.ratio(u, line.log_ratio[:, span])

    @cached_property
    def _keys(self) -> Tensor:
        """Each row y, then log weight − |y|²/2."""
        y = self.rows.points
        log_weights: Tensor | float | None = log_weights_of(self.rows)
        if log_weights is None:
            log_weights = -math.log(y.shape[1])
        bias = log_weights - y.square().sum(-1) / 2
        return torch.cat([y, bias.clamp_min(ABSENT)[..., None]], -1)


class CovarianceSystem(Quadratic):
    """The system (C + ridge) v = gradient, for one tile of queries with their `weights`."""

    def __init__(
        self, weights: Tensor, y: Tensor, preconditioner: Preconditioner, task: Task
    ) -> None:
        self.weights = weights
        self.y = y
        self.preconditioner = preconditioner
        self.mean = task.mean
        self.gradient = task.gradient
        self.ridge = task.ridge

    def product(self, v: Tensor) -> Tensor:
        return _covariance_times(self.weights, self.y, self.mean, v).addcmul_(self.ridge, v)

    def precondition(self, gradient: Tensor) -> Tensor:
        return self.preconditioner.solve(gradient, self.ridge)

    def keep(self, queries: Tensor) -> None:
        for name in ("weights", "mean", "gradient", "ridge"):
            setattr(self, name, getattr(self, name).index_select(1, queries))


class TiltedObjective:
    """Backward KL's objective, v · shift − log Σ a exp(v · (y − mean)) − ridge |v|² / 2.

    Its gradient is shift − (tilted mean − mean) − ridge · v, and its Hessian is minus the tilted
    covariance and the ridge. The first step is taken whole, so the weights at 0 are never needed.

    Args:
        logits: of one tile's weights at that step's end, in base 2. They are changed in place.
        offset: the value there, plus the logarithm of their mass.
    """

    def __init__(
        self, logits: Tensor, y: Tensor, preconditioner: Preconditioner, offset: Tensor, task: Task
    ) -> None:
        self.y = y
        self.preconditioner = preconditioner
        self.logits = logits
        self.weights = torch.empty_like(logits)
        self.offset = offset
        self.plain_mean = task.mean
        self.shift = task.gradient
        self.ridge = task.ridge
        self.mean = task.mean  # the tilted one, from the first step on
        self.first_step = True

    def precondition(self, gradient: Tensor) -> Tensor:
        return self.preconditioner.solve(gradient, self.ridge)

    def line_search(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        if self.first_step:
            return torch.ones_like(slope), torch.ones_like(slope)
        # `rise` is how fast each row's logit grows along the direction.
        self.rise = rise = torch.bmm(direction, self.y.mT).sub_(dot(self.mean, direction))
        self.slope = slope
        self.penalty = self.ridge * dot(direction, direction)
        variance = self.weights.mul_(rise).mul_(rise).sum(-1, keepdim=True) / self.mass
        length = newton_step(slope, variance + self.penalty)
        # A cheap bound on the ratio to the trust region, as if one row had all the mass.
        bound = rise.amax(-1, keepdim=True) * (length / TRUST_REGION)
        if on_host(bound) and not bound.amax() > 1:
            return length, bound
        room = torch.sub(self.log_mass + TRUST_REGION * LOG2E, self.logits, out=self.weights)
        return length, torch.div(rise, room, out=room).amax(-1, keepdim=True) * (LOG2E * length)

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        if not self.first_step:
            self.logits.addcmul_(self.rise, LOG2E * length)
            self.offset = self.offset.addcmul(length, self.slope - length * self.penalty / 2)
        self.first_step = False
        peak = self.logits.amax(-1, keepdim=True)
        exponentiate(torch.sub(self.logits, peak, out=self.weights))
        self.mass = self.weights.sum(-1, keepdim=True)
        self.log_mass = peak + self.mass.log2()
        self.mean = torch.bmm(self.weights, self.y).div_(self.mass)
        gradient = (self.plain_mean - self.mean).add_(self.shift)
        return gradient.addcmul_(self.ridge, point, value=-1), self.offset - self.log_mass / LOG2E

    def keep(self, queries: Tensor) -> None:
        tilted = "logits", "weights", "mass", "log_mass", "mean"
        for name in (*tilted, "offset", "plain_mean", "shift", "ridge"):
            setattr(self, name, getattr(self, name).index_select(1, queries))


def _covariance_times(weights: Tensor, y: Tensor, mean: Tensor, v: Tensor) -> Tensor:
    """Σ weight · (y − mean) ((y − mean) · v)."""
    along = torch.bmm(v, y.mT).sub_(dot(mean, v)).mul_(weights)
    return torch.bmm(along, y).addcmul_(along.sum(-1, keepdim=True), mean, value=-1)


def _probes(at: Cloud) -> slice:
    """About `PROBES` of the queries, evenly spaced."""
    return slice(None, None, math.ceil(at.points.shape[1] / PROBES))

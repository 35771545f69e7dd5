"""The Triton back ends: the passes of `Tiled`, each as a launch or two."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.optional import passes_check
from flowlayers._ops.backends.tiled import LEAST_MASS, STREAMED_WIDTH, Task, Tiled
from flowlayers._ops.backends.triton import common
from flowlayers._ops.backends.triton.launch import (
    MANY,
    NARROW,
    SOFTMAX,
    STORED_SOLVER,
    Shape,
    launch,
    padded,
    variant_for,
)
from flowlayers._ops.backends.triton.trial import trial_results
from flowlayers._ops.pairs import Cotangent, Gradients, Line, dot, log_weights_of
from flowlayers._ops.preconditioner import MAX_AXES
from flowlayers._ops.solver import Solution, rhs_scale, solve_linear
from flowlayers._ops.tiles import Normalisers, Sums

# The links that the kernels know. A tabulated one goes by tiles.
_LINKS = {
    "identity": common.IDENTITY,
    "power": common.POWER,
    "jensen_shannon": common.JENSEN_SHANNON,
}


def passes_of(rows: Cloud, trial: tuple[Shape, ...] = ()) -> "Triton":
    """The back end for rows of this width. `trial` is the variant that a first-use check tries."""
    if rows.points.shape[-1] > STREAMED_WIDTH:
        return Stored(rows, trial)
    return Streamed(rows, trial)


class Triton(Tiled):
    """Float32 rows. What a kernel cannot do, or does wrongly, goes by tiles."""

    def __init__(self, rows: Cloud, trial: tuple[Shape, ...]) -> None:
        super().__init__(rows)
        self._trial = trial

    def serves(self, at: Cloud, jobs: tuple[str, ...], values: Tensor | None) -> bool:
        """Whether kernels do all these jobs on such rows, and have passed their checks."""
        return all(self._variant(job, at.points, values) for job in jobs)

    @staticmethod
    def forms_covariances(width: int) -> bool:
        return False

    def _variant(
        self, job: str, queries: Tensor, values: Tensor | None = None
    ) -> tuple[Shape, ...]:
        """The kernels for a job; empty where tiles must serve."""
        if self._trial:
            return self._trial
        batch, k, _ = queries.shape
        d = self.rows.points.shape[-1]
        width = d if values is None else max(d, values.shape[-1])
        if d <= STREAMED_WIDTH < width:
            return ()
        variant = variant_for(job, width, batch * k >= MANY, values is None)
        if d > STREAMED_WIDTH:  # All jobs share two kernels, and so two checks.
            job = "fit" if STORED_SOLVER in variant else "moments"
        device = queries.device
        works = passes_check(
            (job, *((shape.constants, shape.warps, shape.stages) for shape in variant), device),
            lambda: trial_results(job, variant, device, lambda rows: passes_of(rows, variant)),
            lambda: trial_results(job, variant, device, Tiled, torch.float64),
        )
        return variant if works else ()

    def _solver_arguments(self, task: Task, width: int) -> tuple[list[Any], Solution]:
        """The arguments that a solver's kernel ends with, and the results among them."""
        batch, k, d = task.gradient.shape
        empty = task.gradient.new_empty
        axes, variances, rest = self.preconditioner
        r = axes.shape[1]
        if r:
            axes = padded(axes, width)
        else:  # An empty tensor has no address to pass.
            axes = variances = rest
        point = empty(batch, k, width)
        solution = Solution(
            point[..., :d], empty(batch, k, 1), empty(batch, k, 1, dtype=torch.bool)
        )
        arguments = [padded(task.mean, width), padded(task.gradient, width), task.ridge]
        arguments += [padded(task.direction, width), axes, variances, rest]
        options = [r, float(task.tolerance), task.max_iterations, int(task.warm_start)]
        scratch = empty(batch * k * (4 * width + MAX_AXES))  # for `cg.Vectors`
        results = [empty(batch, k, width), point, solution.value, solution.converged]
        return [*arguments, *options, scratch, *results], solution


class Stored(Triton):
    """Rows of over 128 columns. Torch multiplies a slab of pairs, and kernels do the rest."""

    def _subtract_peak(self, tile: Tensor, squares: bool) -> Normalisers:
        if not self._variant("moments", tile):
            return super()._subtract_peak(tile, squares)
        batch, k, m = tile.shape
        queries_a_tile, _ = SOFTMAX.constants
        result = Normalisers(*(tile.new_empty(batch, k) for _ in Normalisers._fields))
        launch(SOFTMAX, cdiv(batch * k, queries_a_tile), tile, batch * k, m, *result)
        return result

    def _solve_tile(self, tile: Tensor, offset: Tensor | None, task: Task) -> Solution:
        if not self._variant("fit", tile):
            return super()._solve_tile(tile, offset, task)
        batch, k, m = tile.shape
        chunk, queries_a_tile, _ = STORED_SOLVER.constants
        y = self._padded_points
        linear = offset is None
        offsets = y if linear else offset  # A linear system's value is never read.
        problem = tile, torch.empty_like(tile), y, k, m, y.shape[-1] // chunk, int(linear), offsets
        arguments, solution = self._solver_arguments(task, y.shape[-1])
        launch(STORED_SOLVER, batch * cdiv(k, queries_a_tile), *problem, *arguments)
        return solution

    @cached_property
    def _padded_points(self) -> Tensor:
        y = self.rows.points
        chunk = STORED_SOLVER.constants[0]
        return padded(y, cdiv(y.shape[-1], chunk) * chunk).contiguous()


class Streamed(Triton):
    """Rows of up to 128 columns. No pair is ever in memory, and far queries take differences."""

    def __init__(self, rows: Cloud, trial: tuple[Shape, ...]) -> None:
        super().__init__(rows, trial)
        self._layouts: dict[int, tuple[Tensor, ...]] = {}

    def sums(self, at: Cloud, values: Tensor | None = None, squares: bool = False) -> Sums:
        variant = self._variant("moments", at.points, values)
        if not variant:
            return super().sums(at, values, squares)
        return self._moments(variant[0], at, values)[0]

    def linked_sums(
        self, at: Cloud, log_mass: Tensor, line: Line, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        variant = self._variant("linked", at.points)
        if not variant or line.link.kind not in _LINKS:
            return super().linked_sums(at, log_mass, line, values)
        one = torch.zeros_like(line.slope), torch.ones_like(line.intercept)  # as a line in y
        first = self._linked(variant[0], at, line, *one, derivative=False)
        second = self._linked(variant[0], at, line, *one, derivative=True)
        return torch.cat(first, -1), torch.cat(second, -1)

    def product(self, at: Cloud, log_mass: Tensor, mean: Tensor, v: Tensor) -> Tensor:
        variant = self._variant("linked", at.points)
        if not variant:
            return super().product(at, log_mass, mean, v)
        level = -dot(mean, v)
        line = Line(v, level, Link("identity"), level)
        image, total = self._linked(variant[0], at, line, v, level, derivative=True)
        return image.addcmul(total, mean, value=-1)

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
        variant = self._variant("solve" if line is None else "linked", at.points)
        if not variant or (line is not None and line.link.kind not in _LINKS):
            return super().solve(at, log_mass, mean, rhs, ridge, tolerance, line)
        (shape,) = variant
        if shape.constants[0] in NARROW:
            return self._newton(shape, at, mean, rhs, ridge, tolerance, linear=True)[0]
        if line is None:
            scale = rhs_scale(rhs)
            task = self.task(mean, rhs / scale, ridge, tolerance)
            return self._conjugate_gradients(shape, at, log_mass, task).point * scale

        # Under a link's weights, the loop runs in torch, with a launch for each product.
        one = torch.zeros_like(rhs), torch.ones_like(ridge)
        mass = self._linked(shape, at, line, *one, derivative=True)[1].clamp_min(LEAST_MASS)

        def product(v: Tensor) -> Tensor:
            image, total = self._linked(shape, at, line, v, -dot(mean, v), derivative=True)
            return (image.addcmul(total, mean, value=-1) / mass).addcmul_(ridge, v)

        def precondition(gradient: Tensor) -> Tensor:
            return self.preconditioner.solve(gradient, ridge)

        return solve_linear(product, rhs, tolerance, precondition=precondition)

    def exponential_fit(
        self,
        at: Cloud,
        log_mass: Tensor,
        mean: Tensor,
        shift: Tensor,
        ridge: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        variant = self._variant("fit", at.points)
        if variant and variant[0].constants[0] in NARROW:
            return self._newton(variant[0], at, mean, shift, ridge, tolerance, linear=False)
        return super().exponential_fit(at, log_mass, mean, shift, ridge, tolerance)

    def tilt(self, at: Cloud, log_mass: Tensor, task: Task) -> Solution:
        variant = self._variant("fit", at.points)
        if not variant:
            return super().tilt(at, log_mass, task)
        return self._conjugate_gradients(variant[0], at, log_mass, task)

    def gradients(
        self, at: Cloud, log_mass: Tensor, cotangent: Cotangent, of_rows: bool
    ) -> Gradients:
        along, level, offset, concentration, values, line = cotangent
        variant = self._variant("gradients", at.points, values)
        if not variant or (line is not None and line.link.kind not in _LINKS):
            return super().gradients(at, log_mass, cotangent, of_rows)
        moments, to_queries, to_rows = variant
        width, _, rows_a_tile = to_rows.constants
        batch, k, d = at.points.shape
        m = self.rows.points.shape[1]
        along = padded(along, width)
        if concentration is None:
            concentration = torch.zeros_like(level)
        # Far from the origin, `log_mass` has lost the digits that would cancel the logits'.
        normalisers = self._moments(moments, at, None)[1]
        given = [self._values(values, width), normalisers, along, level, offset, concentration]
        if line is None:  # The kernels then read none of the line's tensors.
            given += [along, level, level, common.NO_LINE.value, 1.0]  # type: ignore[list-item]
        else:
            given += _line_arguments(line, width)

        d_x, d_y, d_values = (along.new_empty(batch, rows, width) for rows in (k, m, m))
        d_log_weights = along.new_empty(batch, m)
        self._launch(to_queries, at, *given, d_x)
        if of_rows:
            programs = batch * cdiv(m, rows_a_tile)
            self._launch(to_rows, at, *given, d_y, d_log_weights, d_values, programs=programs)
        if values is None:
            return Gradients(d_x[..., :d], (d_y + d_values)[..., :d], d_log_weights, None)
        d_values = d_values[..., : values.shape[-1]]
        return Gradients(d_x[..., :d], d_y[..., :d], d_log_weights, d_values)

    def _moments(self, shape: Shape, at: Cloud, values: Tensor | None) -> tuple[Sums, Tensor]:
        """The sums, and the normalisers of the kernel's own logits."""
        batch, k, d = at.points.shape
        width = shape.constants[0]
        log_mass, normalisers, size = (at.points.new_empty(batch, k) for _ in range(3))
        mean = at.points.new_empty(batch, k, width)
        if width in NARROW:
            self._launch(shape, at, log_mass, mean, size)
        else:
            self._launch(shape, at, self._values(values, width), normalisers, log_mass, mean, size)
        c = d if values is None else values.shape[-1]
        return Sums(log_mass, mean[..., :c], size), normalisers

    def _newton(
        self,
        shape: Shape,
        at: Cloud,
        mean: Tensor,
        shift: Tensor,
        ridge: Tensor,
        tolerance: float,
        *,
        linear: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        batch, k, d = at.points.shape
        width = shape.constants[0]
        slope = shift.new_empty(batch, k, width)
        intercept = shift.new_empty(batch, k, 1)
        converged = shift.new_empty(batch, k, dtype=torch.bool)
        given = padded(mean, width), padded(shift, width), ridge, tolerance, int(linear)
        self._launch(shape, at, *given, slope, intercept, converged)
        return slope[..., :d], intercept, converged

    def _conjugate_gradients(
        self, shape: Shape, at: Cloud, log_mass: Tensor, task: Task
    ) -> Solution:
        arguments, solution = self._solver_arguments(task, shape.constants[0])
        self._launch(shape, at, log_mass, *arguments)
        return solution

    def _linked(
        self, shape: Shape, at: Cloud, line: Line, along: Tensor, level: Tensor, *, derivative: bool
    ) -> tuple[Tensor, Tensor]:
        batch, k, d = at.points.shape
        width = shape.constants[0]
        sums = along.new_empty(batch, k, width)
        totals = along.new_empty(batch, k, 1)
        given = *_line_arguments(line, width), padded(along, width), level, int(derivative)
        self._launch(shape, at, *given, sums, totals)
        return sums[..., :d], totals

    def _launch(self, shape: Shape, at: Cloud, *rest: Any, programs: int = 0) -> None:
        """With the arguments that every kernel starts with. What is not given is never read."""
        rows = self.rows
        batch, k, d = at.points.shape
        m = rows.points.shape[1]
        width, queries_a_tile, _ = shape.constants
        given = common.WEIGHTS.value * (rows.weights is not None)
        given += common.SKIPS.value * (at.groups is not None)
        given += common.GROUPS.value * (at.groups is not None and rows.groups is not None)
        given += common.LABELS.value * (at.labels is not None and rows.labels is not None)
        unread = at.points.new_empty(1, dtype=torch.long)
        skips, query_labels, labels, groups = (
            unread if ids is None else ids
            for ids in (at.groups, at.labels, rows.labels, rows.groups)
        )
        queries = padded(at.points, width), skips, query_labels
        sample = *self._layout(width), self._log_weights, labels, groups
        sizes = (k, m) if width in NARROW else (k, m, d)
        programs = programs or batch * cdiv(k, queries_a_tile)
        launch(shape, programs, *queries, *sample, *sizes, given, *rest)

    def _layout(self, width: int) -> tuple[Tensor, ...]:
        """Narrow rows column by column; wider ones with their norms, and the largest of those."""
        if width not in self._layouts:
            points = padded(self.rows.points, width)
            if width in NARROW:
                self._layouts[width] = (points.mT.contiguous(),)
            else:
                norms = torch.linalg.vector_norm(points, dim=-1)
                self._layouts[width] = points.contiguous(), norms, norms.amax(1)
        return self._layouts[width]

    @cached_property
    def _log_weights(self) -> Tensor:
        log_weights = log_weights_of(self.rows)
        return self.rows.points.new_empty(1) if log_weights is None else log_weights

    def _values(self, values: Tensor | None, width: int) -> Tensor:
        return padded(self.rows.points if values is None else values, width)


def _line_arguments(line: Line, width: int) -> list[Any]:
    link = _LINKS[line.link.kind].value
    exponent = line.link.exponent or 1.0
    return [padded(line.slope, width), line.intercept, line.log_ratio, link, exponent]

"""The Triton back ends: the passes of `Tiled`, each as a launch or two."""

from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from flowlayers._base.links import Link
from flowlayers._ops.backends.optional import passes_check
from flowlayers._ops.backends.tiled import Task, Tiled
from flowlayers._ops.backends.triton import common, variants
from flowlayers._ops.backends.triton.launch import Shape, launch, padded
from flowlayers._ops.backends.triton.trial import trial_results
from flowlayers._ops.backends.triton.variants import CLIMB, NARROW, SOFTMAX, WIDTHS
from flowlayers._ops.pairs import Cotangent, Gradients, Line, Queries, Rows, dot
from flowlayers._ops.preconditioner import MOST_AXES
from flowlayers._ops.solver import Solution, rhs_scale, solve_linear
from flowlayers._ops.tiles import Softened, Sums

_LINKS = {
    "identity": common.IDENTITY,
    "power": common.POWER,
    "jensen_shannon": common.JENSEN_SHANNON,
}


def passes_of(rows: Rows, trial: tuple[Shape, ...] = ()) -> "Triton":
    """The back end for rows of this width. `trial` is the variant that a first-use check tries."""
    return (Stored if rows.points.shape[-1] > WIDTHS[-1] else Streamed)(rows, trial)


class Triton(Tiled):
    """Float32 rows. What a kernel cannot do, or does wrongly, goes by tiles."""

    takes_differences: ClassVar[bool]  # where products would round

    def __init__(self, rows: Rows, trial: tuple[Shape, ...]) -> None:
        super().__init__(rows)
        self._trial = trial

    def serves(self, at: Queries, jobs: tuple[str, ...], values: Tensor | None) -> bool:
        """Whether kernels do all these jobs on such rows, and have passed their checks."""
        return all(self._variant(job, at.points, values) for job in jobs)

    @staticmethod
    def forms_covariances(width: int) -> bool:
        return False

    def _variant(
        self, job: str, queries: Tensor, values: Tensor | None = None
    ) -> tuple[Shape, ...]:
        """Empty where tiles must serve."""
        if self._trial:
            return self._trial
        (batch, k, _), d, device = queries.shape, self.rows.points.shape[-1], queries.device
        width = d if values is None else max(d, values.shape[-1])
        if d <= WIDTHS[-1] < width:
            return ()
        variant = variants.variant_for(job, width, batch * k >= variants.MANY, values is None)
        job = job if d <= WIDTHS[-1] else "fit" if CLIMB in variant else "moments"
        works = passes_check(
            (job, *(shape[1:] for shape in variant), device),
            lambda: trial_results(job, variant, device, lambda rows: passes_of(rows, variant)),
            lambda: trial_results(job, variant, device, Tiled, torch.float64),
        )
        return variant if works else ()

    def _search(self, task: Task, width: int) -> tuple[list[Any], Solution]:
        """The arguments that a solver's kernel ends with, and the results among them."""
        (batch, k, d), empty = task.gap.shape, task.gap.new_empty
        mean, gap, first = (padded(t, width) for t in (task.mean, task.gap, task.first))
        directions, variances, rest = self.axes
        r = directions.shape[1]
        axes = (padded(directions, width), variances, rest) if r else (rest,) * 3
        scratch = empty(batch * k * (4 * width + MOST_AXES)), empty(batch, k, width)
        found = empty(batch, k, width), empty(batch, k, 1), empty(batch, k, 1, dtype=torch.bool)
        options = float(task.tolerance), task.most, +task.hinted
        arguments = [mean, gap, task.ridge, first, *axes, r, *options, *scratch, *found]
        return arguments, Solution(found[0][..., :d], *found[1:])


class Stored(Triton):
    """Rows of over 128 columns. Torch multiplies a slab of pairs, and kernels do the rest."""

    takes_differences = False

    def _soften(self, tile: Tensor, squares: bool) -> Softened:
        if not self._variant("moments", tile):
            return super()._soften(tile, squares)
        (batch, k, m), tall = tile.shape, SOFTMAX.constants[0]
        result = Softened(*(tile.new_empty(batch, k) for _ in Softened._fields))
        launch(SOFTMAX, -(-batch * k // tall), tile, batch * k, m, *result)
        return result

    def _climb(self, tile: Tensor, offset: Tensor | None, task: Task) -> Solution:
        if not self._variant("fit", tile):
            return super()._climb(tile, offset, task)
        (batch, k, m), (chunk, tall, _), y = tile.shape, CLIMB.constants, self._points
        arguments, summit = self._search(task, y.shape[-1])
        given = k, m, y.shape[-1] // chunk, +(offset is None), y if offset is None else offset
        launch(CLIMB, batch * -(-k // tall), tile, torch.empty_like(tile), y, *given, *arguments)
        return summit

    @cached_property
    def _points(self) -> Tensor:
        y, chunk = self.rows.points, CLIMB.constants[0]
        return padded(y, -(-y.shape[-1] // chunk) * chunk).contiguous()


class Streamed(Triton):
    """Rows of up to 128 columns. No pair is ever in memory."""

    takes_differences = True

    def __init__(self, rows: Rows, trial: tuple[Shape, ...]) -> None:
        super().__init__(rows, trial)
        self._laid_out: dict[int, tuple[Tensor, ...]] = {}

    def sums(self, at: Queries, values: Tensor | None = None, squares: bool = False) -> Sums:
        variant = self._variant("moments", at.points, values)
        if not variant:
            return super().sums(at, values, squares)
        return self._moments(variant[0], at, values)[0]

    def linked_sums(
        self, at: Queries, log_mass: Tensor, line: Line, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        variant = self._variant("linked", at.points)
        if not variant or line.link.kind == "table":
            return super().linked_sums(at, log_mass, line, values)
        flat = torch.zeros_like(line.slope), torch.ones_like(line.intercept)
        first, second = (
            self._linked_pass(variant[0], at, line, *flat, curved) for curved in (0, 1)
        )
        return torch.cat(first, -1), torch.cat(second, -1)

    def product(self, at: Queries, log_mass: Tensor, mean: Tensor, v: Tensor) -> Tensor:
        variant = self._variant("linked", at.points)
        if not variant:
            return super().product(at, log_mass, mean, v)
        level = -dot(mean, v)
        line = Line(v, level, Link("identity"), level)
        image, total = self._linked_pass(variant[0], at, line, v, level, 1)
        return image.addcmul(total, mean, value=-1)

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
        variant = self._variant("solve" if line is None else "linked", at.points)
        if not variant or (line is not None and line.link.kind == "table"):
            return super().solve(at, log_mass, mean, rhs, ridge, tolerance, line)
        (shape,) = variant
        if shape.constants[0] in NARROW:
            return self._newton(shape, at, mean, rhs, ridge, tolerance, 1)[0]
        if line is None:
            rhs = rhs / (unit := rhs_scale(rhs))
            task = Task(mean, rhs, ridge, self.axes.inverse(rhs, ridge), tolerance)
            return self._searched(shape, at, log_mass, task).point * unit
        flat = torch.zeros_like(rhs), torch.ones_like(ridge)
        mass = self._linked_pass(shape, at, line, *flat, 1)[1].clamp_min(1e-20)

        def product(v: Tensor) -> Tensor:
            image, total = self._linked_pass(shape, at, line, v, -dot(mean, v), 1)
            return (image.addcmul(total, mean, value=-1) / mass).addcmul_(ridge, v)

        return solve_linear(
            product, rhs, tolerance, precondition=lambda g: self.axes.inverse(g, ridge)
        )

    def exponential_fit(
        self,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        gap: Tensor,
        ridge: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        variant = self._variant("fit", at.points)
        if variant and variant[0].constants[0] in NARROW:
            return self._newton(variant[0], at, mean, gap, ridge, tolerance, 0)
        return super().exponential_fit(at, log_mass, mean, gap, ridge, tolerance)

    def tilt(self, at: Queries, log_mass: Tensor, task: Task) -> Solution:
        variant = self._variant("fit", at.points)
        return (
            self._searched(variant[0], at, log_mass, task)
            if variant
            else super().tilt(at, log_mass, task)
        )

    def gradients(
        self, at: Queries, log_mass: Tensor, cotangent: Cotangent, both: bool
    ) -> Gradients:
        variant = self._variant("gradients", at.points, cotangent.values)
        if not variant or (cotangent.line is not None and cotangent.line.link.kind == "table"):
            return super().gradients(at, log_mass, cotangent, both)
        (moments, to_queries, to_rows), (batch, k, d) = variant, at.points.shape
        m, (width, _, long) = self.rows.points.shape[1], to_rows.constants
        along = padded(cotangent.along, width)
        line = (along, cotangent.level, cotangent.level, common.NO_LINE.value, 1.0)
        line = line if cotangent.line is None else _flat(cotangent.line, width)
        bend = torch.zeros_like(cotangent.level) if cotangent.bend is None else cotangent.bend
        # Far from the origin, `log_mass` has lost the digits that would cancel the logits'.
        normalisers = self._moments(moments, at, None)[1]
        given = (
            self._values(cotangent.values, width),
            normalisers,
            along,
            cotangent.level,
            cotangent.offset,
            bend,
        )
        d_x, d_y, d_values = (along.new_empty(batch, rows, width) for rows in (k, m, m))
        d_log_weights = along.new_empty(batch, m)
        self._launch(to_queries, at, *given, *line, d_x)
        if both:
            results = d_y, d_log_weights, d_values
            self._launch(to_rows, at, *given, *line, *results, programs=batch * -(-m // long))
        if cotangent.values is None:
            return Gradients(d_x[..., :d], (d_y + d_values)[..., :d], d_log_weights, None)
        c = cotangent.values.shape[-1]
        return Gradients(d_x[..., :d], d_y[..., :d], d_log_weights, d_values[..., :c])

    def _moments(self, shape: Shape, at: Queries, values: Tensor | None) -> tuple[Sums, Tensor]:
        (batch, k, d), width, empty = at.points.shape, shape.constants[0], at.points.new_empty
        log_mass, normalisers, size, mean = (empty(batch, k, *c) for c in ((), (), (), (width,)))
        given = [] if width in NARROW else [self._values(values, width), normalisers]
        self._launch(shape, at, *given, log_mass, mean, size)
        return Sums(
            log_mass, mean[..., : d if values is None else values.shape[-1]], size
        ), normalisers

    def _newton(
        self,
        shape: Shape,
        at: Queries,
        mean: Tensor,
        gap: Tensor,
        ridge: Tensor,
        tolerance: float,
        linear: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        (batch, k, d), width = at.points.shape, shape.constants[0]
        slope, intercept = gap.new_empty(batch, k, width), gap.new_empty(batch, k, 1)
        converged = gap.new_empty(batch, k, dtype=torch.bool)
        given = padded(mean, width), padded(gap, width), ridge, tolerance, linear
        self._launch(shape, at, *given, slope, intercept, converged)
        return slope[..., :d], intercept, converged

    def _searched(self, shape: Shape, at: Queries, log_mass: Tensor, task: Task) -> Solution:
        arguments, summit = self._search(task, shape.constants[0])
        self._launch(shape, at, log_mass, *arguments)
        return summit

    def _linked_pass(
        self, shape: Shape, at: Queries, line: Line, along: Tensor, level: Tensor, curved: int
    ) -> tuple[Tensor, Tensor]:
        (batch, k, d), width = at.points.shape, shape.constants[0]
        sums, totals = along.new_empty(batch, k, width), along.new_empty(batch, k, 1)
        given = *_flat(line, width), padded(along, width), level, curved
        self._launch(shape, at, *given, sums, totals)
        return sums[..., :d], totals

    def _launch(self, shape: Shape, at: Queries, *rest: Any, programs: int = 0) -> None:
        """With the arguments that every kernel starts with. What is not given is never read."""
        (batch, k, d), (width, tall, _) = at.points.shape, shape.constants
        points, log_weights, labels = self.rows
        if width in NARROW and width not in self._laid_out:
            self._laid_out[width] = (padded(points, width).mT.contiguous(),)
        elif width not in self._laid_out:
            norms = torch.linalg.vector_norm(points, dim=-1)
            self._laid_out[width] = padded(points, width).contiguous(), norms, norms.amax(1)
        nothing = points.new_empty(1, dtype=torch.long)
        masked = at.labels is not None and labels is not None
        given = (log_weights is not None) + 2 * (at.skip is not None) + 4 * masked
        skip, ours, theirs = (nothing if t is None else t for t in (at.skip, at.labels, labels))
        weights = points.new_empty(1) if log_weights is None else log_weights
        sample = *self._laid_out[width], weights, theirs
        sizes = k, points.shape[1], *([] if width in NARROW else [d]), given
        queries = padded(at.points, width), skip, ours
        launch(shape, programs or batch * -(-k // tall), *queries, *sample, *sizes, *rest)

    def _values(self, values: Tensor | None, width: int) -> Tensor:
        return padded(self.rows.points if values is None else values, width)


def _flat(line: Line, width: int) -> tuple[Any, ...]:
    link = _LINKS[line.link.kind].value, line.link.exponent or 1.0
    return padded(line.slope, width), line.intercept, line.log_ratio, *link

"""The Triton back end: the passes of `Tiled`, each as one launch."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.links import Link
from flowlayers._ops.backends.optional import passes_check
from flowlayers._ops.backends.tiled import Tiled, most_iterations
from flowlayers._ops.backends.triton import backward, common, narrow, wide
from flowlayers._ops.backends.triton.launch import Shape, launch
from flowlayers._ops.backends.triton.trial import trial_results
from flowlayers._ops.linear import conjugate_gradients
from flowlayers._ops.pairs import Gradients, Line, Pull, Queries, Rows, dot
from flowlayers._ops.tiles import Sums

NARROW, WIDTHS = (2, 3, 4), (32, 64, 128)  # Wider rows spill out of the registers.
MANY = 8192  # From this many queries, tall tiles still give every multiprocessor work.
# (width, queries, rows, warps, stages), by whether the queries are many.
_FORWARD = {
    False: [(32, 16, 64, 4, 2), (64, 16, 64, 4, 2), (128, 16, 32, 4, 2)],
    True: [(32, 64, 64, 4, 2), (64, 64, 32, 4, 2), (128, 32, 32, 8, 1)],
}
_HEAVY = [(32, 32, 32, 4, 1), (64, 32, 32, 4, 1), (128, 16, 16, 4, 1)]
_LINKS = {
    "identity": common.IDENTITY,
    "power": common.POWER,
    "jensen_shannon": common.JENSEN_SHANNON,
}


def shape_of(name: str, width: int, many: bool, of_points: bool = True) -> Shape | None:
    """The variant of a kernel for rows of this width; None if they are too wide."""
    if width <= NARROW[-1] and of_points and name in ("moments", "fit"):
        return Shape(getattr(narrow, name), (max(width, NARROW[0]), 2, 512), 1, 1)
    kernel = backward.gradients if name == "gradients" else getattr(wide, name)
    table = _FORWARD[many] if name in ("moments", "fit") else _HEAVY
    return next((Shape(kernel, row[:3], *row[3:]) for row in table if row[0] >= width), None)


def shapes() -> list[Shape]:
    """Every variant that can be picked."""
    names, widths = ("moments", "fit", "linked", "gradients"), (*NARROW, *WIDTHS)
    found = (shape_of(name, w, many) for name in names for w in widths for many in (False, True))
    return list(dict.fromkeys(shape for shape in found if shape is not None))


class Triton(Tiled):
    """Float32 rows of up to 128 columns. What a kernel cannot do, or does wrongly, goes by tiles.

    Args:
        trial: the shape that its first-use check is trying.
    """

    def __init__(self, rows: Rows, trial: Shape | None = None) -> None:
        super().__init__(rows)
        self._trial = trial
        self._laid_out: dict[int, tuple[Tensor, ...]] = {}

    def serves(self, at: Queries, kernels: tuple[str, ...], values: Tensor | None) -> bool:
        """Whether all these kernels take such rows, and have passed their checks."""
        return all(self._shape(name, at, values) for name in kernels)

    @staticmethod
    def forms_covariances(width: int) -> bool:
        return False

    def sums(self, at: Queries, values: Tensor | None = None, squares: bool = False) -> Sums:
        shape = self._shape("moments", at, values)
        if shape is None:
            return super().sums(at, values, squares)
        (batch, k, d), width = at.points.shape, shape.constants[0]
        log_mass, size, mean = (at.points.new_empty(batch, k, *c) for c in ((), (), (width,)))
        given = [] if width in NARROW else [self._values(values, width)]
        self._launch(shape, at, *given, log_mass, mean, size)
        return Sums(log_mass, mean[..., : d if values is None else values.shape[-1]], size)

    def linked_sums(
        self, at: Queries, log_mass: Tensor, line: Line, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        shape = self._shape("linked", at)
        if shape is None or line.link.kind == "table":
            return super().linked_sums(at, log_mass, line, values)
        flat = torch.zeros_like(line.slope), torch.ones_like(line.intercept)
        first, second = (self._linked_pass(shape, at, line, *flat, curved) for curved in (0, 1))
        return torch.cat(first, -1), torch.cat(second, -1)

    def product(self, at: Queries, log_mass: Tensor, mean: Tensor, v: Tensor) -> Tensor:
        shape = self._shape("linked", at)
        if shape is None:
            return super().product(at, log_mass, mean, v)
        level = -dot(mean, v)
        line = Line(v, level, Link("identity"), level)
        image, total = self._linked_pass(shape, at, line, v, level, 1)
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
        shape = self._shape("fit" if line is None else "linked", at)
        if shape is None or (line is not None and line.link.kind == "table"):
            return super().solve(at, log_mass, mean, rhs, ridge, tolerance, line)
        if line is None:
            return self._fit(shape, at, log_mass, mean, rhs, ridge, tolerance, 1)[0]
        flat = torch.zeros_like(rhs), torch.ones_like(ridge)
        mass = self._linked_pass(shape, at, line, *flat, 1)[1].clamp_min(1e-20)

        def product(v: Tensor) -> Tensor:
            image, total = self._linked_pass(shape, at, line, v, -dot(mean, v), 1)
            return (image.addcmul(total, mean, value=-1) / mass).addcmul_(ridge, v)

        most = most_iterations(rhs.shape[-1])
        return conjugate_gradients(product, rhs, flat[1], tolerance, most, may_wait=readable(rhs))

    def exponential_fit(
        self,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        gap: Tensor,
        ridge: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        shape = self._shape("fit", at)
        if shape is None:
            return None
        return self._fit(shape, at, log_mass, mean, gap, ridge, tolerance, 0)

    def gradients(self, at: Queries, log_mass: Tensor, pull: Pull, both: bool) -> Gradients:
        shape = self._shape("gradients", at, pull.values)
        if shape is None or (pull.line is not None and pull.line.link.kind == "table"):
            return super().gradients(at, log_mass, pull, both)
        (batch, k, d), (width, tall, long) = at.points.shape, shape.constants
        m = self.rows.points.shape[1]
        along = _padded(pull.along, width)
        line = (along, pull.level, pull.level, common.NO_LINE.value, 1.0)
        line = line if pull.line is None else _flat(pull.line, width)
        bend = torch.zeros_like(pull.level) if pull.bend is None else pull.bend
        d_x, d_y, d_values = (along.new_empty(batch, rows, width) for rows in (k, m, m))
        d_log_weights, first = along.new_empty(batch, m), batch * -(-k // tall)
        given = self._values(pull.values, width), log_mass, along, pull.level, pull.offset, bend
        results = d_x, d_y, d_log_weights, d_values
        self._launch(shape, at, *line, *given, first, *results, more=both * batch * -(-m // long))
        if pull.values is None:
            return Gradients(d_x[..., :d], (d_y + d_values)[..., :d], d_log_weights, None)
        c = pull.values.shape[-1]
        return Gradients(d_x[..., :d], d_y[..., :d], d_log_weights, d_values[..., :c])

    def _shape(self, name: str, at: Queries, values: Tensor | None = None) -> Shape | None:
        if self._trial is not None:
            return self._trial
        batch, k, d = at.points.shape
        width = d if values is None else max(d, values.shape[-1])
        shape = shape_of(name, width, batch * k >= MANY, values is None)
        return shape if shape is not None and _works(name, shape, at.points.device) else None

    def _fit(
        self,
        shape: Shape,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        gap: Tensor,
        ridge: Tensor,
        tolerance: float,
        linear: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        (batch, k, d), width = at.points.shape, shape.constants[0]
        slope, intercept = gap.new_empty(batch, k, width), gap.new_empty(batch, k, 1)
        converged = gap.new_empty(batch, k, dtype=torch.bool)
        given = log_mass, _padded(mean, width), _padded(gap, width), ridge, tolerance, linear
        self._launch(shape, at, *given, slope, intercept, converged)
        return slope[..., :d], intercept, converged

    def _linked_pass(
        self, shape: Shape, at: Queries, line: Line, along: Tensor, level: Tensor, curved: int
    ) -> tuple[Tensor, Tensor]:
        (batch, k, d), width = at.points.shape, shape.constants[0]
        sums, totals = along.new_empty(batch, k, width), along.new_empty(batch, k, 1)
        given = *_flat(line, width), _padded(along, width), level, curved
        self._launch(shape, at, *given, sums, totals)
        return sums[..., :d], totals

    def _launch(self, shape: Shape, at: Queries, *rest: Any, more: int = 0) -> None:
        """With the arguments that every kernel starts with. What is not given is never read."""
        (batch, k, d), (width, tall, _) = at.points.shape, shape.constants
        points, log_weights, labels = self.rows
        if width not in self._laid_out:
            padded = _padded(points, width)
            self._laid_out[width] = (
                (padded.mT.contiguous(),)
                if width in NARROW
                else (padded.contiguous(), torch.linalg.vector_norm(points, dim=-1))
            )
        nothing = points.new_empty(1, dtype=torch.long)
        masked = at.labels is not None and labels is not None
        given = (log_weights is not None) + 2 * (at.skip is not None) + 4 * masked
        skip, ours, theirs = (nothing if t is None else t for t in (at.skip, at.labels, labels))
        weights = points.new_empty(1) if log_weights is None else log_weights
        sample = *self._laid_out[width], weights, theirs
        sizes = k, points.shape[1], *([] if width in NARROW else [d]), given
        queries = _padded(at.points, width), skip, ours
        launch(shape, batch * -(-k // tall) + more, *queries, *sample, *sizes, *rest)

    def _values(self, values: Tensor | None, width: int) -> Tensor:
        return _padded(self.rows.points if values is None else values, width)


def _padded(rows: Tensor, width: int) -> Tensor:
    return rows if rows.shape[-1] == width else F.pad(rows, (0, width - rows.shape[-1]))


def _flat(line: Line, width: int) -> tuple[Any, ...]:
    link = _LINKS[line.link.kind].value, line.link.exponent or 1.0
    return _padded(line.slope, width), line.intercept, line.log_ratio, *link


def _works(name: str, shape: Shape, device: torch.device) -> bool:
    """The first-use check of one variant."""
    return passes_check(
        (name, shape[1:], device),
        lambda: trial_results(name, shape, device, partial(Triton, trial=shape), torch.float32),
        lambda: trial_results(name, shape, device, Tiled, torch.float64),
    )

"""The small problems on which a kernel has to agree with tiles before it is trusted.

For most users they are the only test that the kernels meet on a real card. So each has
several tiles of queries and of rows, both with a ragged edge, and every query leaves out a row.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from flowlayers._base.devices import noise_like
from flowlayers._base.links import Link
from flowlayers._ops.backends.tiled import Task, Tiled
from flowlayers._ops.backends.triton.launch import Shape
from flowlayers._ops.backends.triton.variants import CLIMB, NARROW, SOFTMAX, WIDTHS
from flowlayers._ops.pairs import ABSENT, Cotangent, Line, Queries, Rows, dot
from flowlayers._ops.preconditioner import FEWEST_ROWS

_STEPS = 4  # A wrong direction only slows the solver, so it is also compared before it is done.


def trial_results(
    job: str,
    variant: tuple[Shape, ...],
    device: torch.device,
    build: Callable[[Rows], Tiled],
    dtype: torch.dtype = torch.float32,
) -> list[Tensor]:
    """What the back end that `build` makes gives for a job, through all its kernels' branches."""
    results = []
    for hard, (at, rows, v) in enumerate(_problems(variant, device, dtype)):
        results += _run(job, build(rows), at, v, bool(hard))
    return results


def _problems(
    variant: tuple[Shape, ...], device: torch.device, dtype: torch.dtype
) -> Iterator[tuple[Queries, Rows, Tensor]]:
    """One fills every column. The other is a batch with weights and labels, half of it far out."""
    stored, tiles = SOFTMAX in variant, [CLIMB] if CLIMB in variant else variant
    tall, long = (max(shape.constants[i] for shape in tiles) for i in (-2, -1))
    width = WIDTHS[-1] + 3 if stored else variant[0].constants[0]
    k, m = tall + 3, max(2 * long, FEWEST_ROWS) + 5
    index = torch.arange(m, device=device)
    own = m - 3 - index[:k] * (m // k)
    for batch, d in ((1, width), (2, width if stored else min(width, NARROW[-1] + 1))):
        blank = torch.empty(batch, m, d, device=device, dtype=dtype)
        y, shift, v = (noise_like(blank, seed) * (2 / d**0.5) for seed in range(3))
        y = y * torch.linspace(1, 0.3, d, device=device, dtype=dtype)
        y[:, -3::2, 0] += 5  # The first query sees only the row that it leaves out, and the last.
        at, rows = Queries(y[:, own] + shift[:, :k] / 4, own.expand(batch, k)), Rows(y)
        if batch > 1:
            far = index[:batch, None, None] * (0 if stored else 25 / d**0.5)
            labels = (index + index[:batch, None]) % 2
            at = Queries(at.points + far, at.skip, labels[:, own])
            rows = Rows(y + far, (v[..., 0] * d**0.5 / 2).masked_fill(index == 1, ABSENT), labels)
        yield at, rows, v[:, :k] / 8


def _run(job: str, passes: Tiled, at: Queries, v: Tensor, hard: bool) -> list[Tensor]:
    y, log_weights, labels = passes.rows
    if job == "moments":
        log_mass, mean, size = passes.sums(at, None, True)
        assert size is not None
        return [log_mass, mean - at.points, size]
    exact = Tiled(Rows(y.double(), None if log_weights is None else log_weights.double(), labels))
    log_mass, mean = (t.to(v) for t in exact.sums(at._replace(points=at.points.double()))[:2])
    level, ridge = -dot(v, mean), 0.3 + v[..., :1].abs()
    line = Line(3 * v, 3 * level, Link("power", 0.5) if hard else Link("jensen_shannon"), ridge)
    if job == "linked":
        return [*passes.linked_sums(at, log_mass, line, y), passes.product(at, log_mass, mean, v)]
    if job == "gradients":
        cotangent = (
            Cotangent(v, level, ridge, line=line)
            if hard
            else Cotangent(v, ridge, ridge, ridge, y.flip(-1))
        )
        return [t for t in passes.gradients(at, log_mass, cotangent, True) if t is not None]
    if hard:  # The first problem has had several tiles of queries.
        at, (log_mass, mean, v, ridge) = (
            at.some(slice(3)),
            (t[:, :3] for t in (log_mass, mean, v, ridge)),
        )
    results, narrow = [], y.shape[-1] <= NARROW[-1]
    if job == "solve" or (hard and y.shape[-1] > WIDTHS[-1]):
        results = [passes.solve(at, log_mass, mean, v, ridge, 2e-4)]
    if job == "fit" and (hard or narrow):
        slope, intercept, converged = passes.exponential_fit(at, log_mass, mean, v, ridge, 2e-4)
        results += [slope, intercept.exp(), converged.to(v.dtype)]
    elif job == "fit":
        task = Task(mean, 4 * v, ridge / 8, v, 0.0, _STEPS)
        results += passes.tilt(at, log_mass, task._replace(first=passes.axes.inverse(*task[1:3])))[
            :2
        ]
    return results

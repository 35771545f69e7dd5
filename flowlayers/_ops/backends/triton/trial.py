"""The small problems on which a kernel has to agree with tiles before it is trusted.

For most users they are the only test that the kernels meet on a real GPU. So each has several
tiles of queries and of rows, both with a ragged edge, and every query leaves out a row.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from flowlayers._base.devices import noise_like
from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.tiled import NARROW_WIDTH, STREAMED_WIDTH, Tiled
from flowlayers._ops.backends.triton.launch import SOFTMAX, STORED_SOLVER, Shape
from flowlayers._ops.pairs import Cotangent, Line, dot
from flowlayers._ops.preconditioner import FEWEST_ROWS

_TOLERANCE = 2e-4
_EARLY_STOP = 4  # A wrong direction only slows the solver, so it is also compared before it ends.


def trial_results(
    job: str,
    variant: tuple[Shape, ...],
    device: torch.device,
    build: Callable[[Cloud], Tiled],
    dtype: torch.dtype = torch.float32,
) -> list[Tensor]:
    """What the back end that `build` makes gives for a job, through all its kernels' branches."""
    results = []
    for at, rows, v in _problems(variant, device, dtype):
        results += _run(job, build(rows), at, v)
    return results


def _problems(
    variant: tuple[Shape, ...], device: torch.device, dtype: torch.dtype
) -> Iterator[tuple[Cloud, Cloud, Tensor]]:
    """The queries, the rows, and a vector at each query.

    The first problem fills every column. The second is a batch with weights, labels and groups,
    half of it far from the origin.
    """
    stored = SOFTMAX in variant
    shapes = [STORED_SOLVER] if STORED_SOLVER in variant else variant
    k = max(shape.constants[-2] for shape in shapes) + 3
    m = max(2 * max(shape.constants[-1] for shape in shapes), FEWEST_ROWS) + 5
    index = torch.arange(m, device=device)
    own = m - 3 - index[:k] * (m // k)  # the row near each query, which it leaves out
    if stored:
        widths = [STREAMED_WIDTH + 3] * 2
    else:
        widths = [variant[0].constants[0], min(variant[0].constants[0], NARROW_WIDTH + 1)]
    for batch, d in enumerate(widths, 1):
        blank = torch.empty(batch, m, d, device=device, dtype=dtype)
        y, shift, v = (noise_like(blank, seed) * (2 / d**0.5) for seed in range(3))
        y = y * torch.linspace(1, 0.3, d, device=device, dtype=dtype)
        y[:, -3::2, 0] += 5  # The first query sees only the row that it leaves out, and the last.
        x = y[:, own] + shift[:, :k] / 4
        if batch == 1:
            yield Cloud(x, groups=own[None]), Cloud(y), v[:, :k] / 8
            continue
        far = index[:batch, None, None] * (0 if stored else 25 / d**0.5)
        weights = (v[..., 0] * d**0.5 / 2).exp().masked_fill(index == 1, 0)
        labels = (index + index[:batch, None]) % 2
        groups = (index % (m // 2 & -2)).expand(batch, m)  # pairs of rows with one label
        at = Cloud(x + far, None, labels[:, own], groups[:, own])
        yield at, Cloud(y + far, weights, labels, groups), v[:, :k] / 8


def _run(job: str, passes: Tiled, at: Cloud, v: Tensor) -> list[Tensor]:
    if job == "moments":
        log_mass, mean, size = passes.sums(at, squares=True)
        assert size is not None
        return [log_mass, mean - at.points, size]
    y = passes.rows.points
    second_problem = len(y) > 1
    if second_problem and job in ("fit", "solve"):  # The first has had several tiles of queries.
        at = at.rows(slice(3))
        v = v[:, :3]
    exact = Tiled(passes.rows._replace(points=y.double()))
    log_mass, mean = passes.cast(*exact.sums(at._replace(points=at.points.double()))[:2])
    level = -dot(v, mean)
    ridge = 0.3 + v[..., :1].abs()
    link = Link("power", 0.5) if second_problem else Link("jensen_shannon")
    line = Line(3 * v, 3 * level, link, ridge)

    if job == "linked":
        return [*passes.linked_sums(at, log_mass, line, y), passes.product(at, log_mass, mean, v)]
    if job == "gradients":
        if second_problem:
            cotangent = Cotangent(v, level, ridge, line=line)
        else:
            cotangent = Cotangent(v, ridge, ridge, ridge, y.flip(-1))
        gradients = passes.gradients(at, log_mass, cotangent, of_rows=True)
        return [gradient for gradient in gradients if gradient is not None]

    results = []
    if job == "solve" or (second_problem and y.shape[-1] > STREAMED_WIDTH):
        results.append(passes.solve(at, log_mass, mean, v, ridge, _TOLERANCE))
    if job == "fit" and (second_problem or y.shape[-1] <= NARROW_WIDTH):
        slope, intercept, done = passes.exponential_fit(at, log_mass, mean, v, ridge, _TOLERANCE)
        results += [slope, intercept.exp(), done.to(v.dtype)]
    elif job == "fit":
        task = passes.task(mean, 4 * v, ridge / 8, 0.0)._replace(max_iterations=_EARLY_STOP)
        solution = passes.tilt(at, log_mass, task)
        results += [solution.point, solution.value]
    return results

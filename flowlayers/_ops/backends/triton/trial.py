"""The small problems on which a kernel has to agree with tiles before it is trusted."""

from collections.abc import Callable

import torch
from torch import Tensor

from flowlayers._base.devices import noise_like
from flowlayers._base.links import Link
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.backends.triton.launch import Shape
from flowlayers._ops.pairs import Line, Pull, Queries, Rows, dot


def trial_results(
    name: str,
    shape: Shape,
    device: torch.device,
    build: Callable[[Rows], Tiled],
    dtype: torch.dtype,
) -> list[Tensor | None]:
    """What the back end that `build` makes gives for the kernel `name`, through all its branches.

    One problem fills every column. The other lies far from the origin, spills into a second tile,
    and has weights, labels and left-out pairs.
    """
    width, _, long = shape.constants
    results = []
    for d, m, hard in ((width, 12, False), (2, long + 3, True)):
        blank = torch.empty(1, m, d, device=device, dtype=dtype)
        x, y, v = (noise_like(blank, seed) / d**0.5 for seed in range(3))
        at, rows = Queries(x[:, :2]), Rows(y)
        if hard:
            index = torch.arange(m, device=device)[None]
            at = Queries(at.points + 15, index[:, :2], index[:, :2])
            rows = Rows(y + 15, v[..., 0], index % 2)
        results += _run(name, build(rows), at, v[:, :2] / 4, hard)
    return results


def _run(name: str, passes: Tiled, at: Queries, v: Tensor, hard: bool) -> list[Tensor | None]:
    if name == "moments":
        log_mass, mean, size = passes.sums(at, None, True)
        return [log_mass, mean - at.points, size]
    y, log_weights, labels = passes.rows
    exact = Tiled(Rows(y.double(), None if log_weights is None else log_weights.double(), labels))

    def moments(points: Tensor) -> list[Tensor]:
        return [t.to(v) for t in exact.sums(at._replace(points=points.double()))[:2]]

    log_mass, mean = moments(at.points)
    one = torch.ones_like(mean[..., :1])
    line = Line(v, -dot(v, mean), Link("power", 0.5), one)
    if name == "linked":
        if hard:
            return [*passes.linked_sums(at, log_mass, line, y)]
        return [passes.product(at, log_mass, mean, v)]
    if name == "gradients":
        pull = Pull(v, -dot(v, mean), one, line=line) if hard else Pull(v, one, one, one)
        return [*passes.gradients(at, log_mass, pull, True)]
    if hard:
        return [passes.solve(at, log_mass, mean, v, one, 1e-5)]
    # A fit is judged by the gap that it closes, which is v for the reference.
    fit = passes.exponential_fit(at, log_mass, mean, v, one, 1e-4)
    return [v if fit is None else moments(at.points + fit[0])[1] - mean + fit[0]]

"""What the operations take: a sample, the queries that look at it, and a line at each query.

Coordinates are in bandwidths. The weight of the row y at the query x is

    a = exp(log weight − |x − y|²/2 − log mass),

where the mass makes a query's weights sum to 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud

ABSENT = -1e30  # The logit of a row that must get no weight. Finite, so gradients are too.
TINY = 1e-30  # A floor under a divisor that may be 0. Its reciprocal is finite in float32.
SKIPPED = ABSENT / 4  # That of a row left out. It still beats padding, if nothing else does.


class Rows(NamedTuple):
    """A sample."""

    points: Tensor  # (batch, m, d)
    log_weights: Tensor | None = None  # (batch, m), ABSENT for padding; None for −log m each
    labels: Tensor | None = None  # (batch, m) integers


class Queries(NamedTuple):
    """Where a sample is looked at."""

    points: Tensor  # (batch, k, d)
    skip: Tensor | None = None  # (batch, k): a row that each query leaves out, or -1
    labels: Tensor | None = None  # (batch, k): each query sees only the rows with its label

    def some(self, index: Tensor | slice) -> "Queries":
        """The queries `index`."""
        return Queries(self.points[:, index], *(t if t is None else t[:, index] for t in self[1:]))


class Line(NamedTuple):
    """u = slope · y + intercept at each query, and the link that makes it a ratio ρ(u)."""

    slope: Tensor  # (batch, k, d)
    intercept: Tensor  # (batch, k, 1)
    link: Link
    log_ratio: Tensor  # (batch, k, 1), which some links depend on

    def some(self, index: Tensor | slice) -> "Line":
        """The lines of the queries `index`."""
        slope, intercept, link, log_ratio = self
        return Line(slope[:, index], intercept[:, index], link, log_ratio[:, index])


class Cotangent(NamedTuple):
    """A gradient to carry back through the weights. With s = along · value + level, it is that of

        Σ a (ρ(u) s + offset) − ½ bend Σ a²,

    with the mass held fixed. Without a line, ρ is 1. With one, the values are the points,
    and there is no bend.
    """

    along: Tensor  # (batch, k, c)
    level: Tensor  # (batch, k, 1)
    offset: Tensor  # (batch, k, 1)
    bend: Tensor | None = None  # (batch, k, 1)
    values: Tensor | None = None  # (batch, m, c); None for the points
    line: Line | None = None


class Gradients(NamedTuple):
    """Of a `Cotangent`. Where the values are the points, `points` holds their part too."""

    queries: Tensor
    points: Tensor
    log_weights: Tensor
    values: Tensor | None

    def by_name(self) -> dict[str, Tensor]:
        """Under the names that the operations give their arguments."""
        names = ("at.points", "rows.points", "rows.log_weights", "values")
        return {name: t for name, t in zip(names, self, strict=True) if t is not None}


def rows_of(cloud: Cloud) -> Rows:
    """A checked sample as the operations take it; differentiable."""
    if cloud.weights is None:
        return Rows(cloud.points, None, cloud.labels)
    present = cloud.weights > 0
    log_weights = torch.where(present, torch.where(present, cloud.weights, 1).log(), ABSENT)
    return Rows(cloud.points, log_weights, cloud.labels)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Row by row: (..., 1)."""
    return (first * second).sum(-1, keepdim=True)


def lifted(rows: Tensor) -> Tensor:
    """With a column of ones, which picks up a bias or gives a plain sum."""
    return torch.cat([rows, torch.ones_like(rows[..., :1])], -1)

"""What the operations over pairs share. Each takes two `Cloud`s: the queries `at`, and the `rows`.

Coordinates are in bandwidths. The weight of the row y at the query x is

    a = exp(log weight − |x − y|²/2 − log mass),

where the mass makes a query's weights sum to 1. Two rules leave pairs out:

- If both clouds have labels, a query sees only the rows with its label.
- If the queries have groups, each leaves out the rows of its own. A group is named by the number of
  one of its rows, or −1 for none. In a sample without groups, every row is a group by itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud

TINY = 1e-30  # A floor under a divisor that may be 0. Its reciprocal is finite in float32.
ABSENT = -1e30  # The logit of a row that must get no weight. Finite, so gradients are too.
SKIPPED = ABSENT / 4  # That of a row left out. It still beats padding, if nothing else does.
SAMPLE = ("rows.points", "rows.weights")  # Every operation has gradients in these,
PAIRS = ("at.points", *SAMPLE)  # and in the queries.


class Line(NamedTuple):
    """u = slope · y + intercept at each query, and the link that makes it a ratio ρ(u)."""

    slope: Tensor  # (batch, k, d)
    intercept: Tensor  # (batch, k, 1)
    link: Link
    log_ratio: Tensor  # (batch, k, 1), which some links depend on


class Cotangent(NamedTuple):
    """A gradient to carry back through the weights. With s = along · value + level, it is that of

        Σ a (ρ(u) s + offset) − ½ concentration Σ a²,

    with the mass held fixed. Without a line, ρ is 1. With one, the values are the points,
    and the last term is absent.
    """

    along: Tensor  # (batch, k, c)
    level: Tensor  # (batch, k, 1)
    offset: Tensor  # (batch, k, 1)
    concentration: Tensor | None = None  # (batch, k, 1)
    values: Tensor | None = None  # (batch, m, c); None for the points
    line: Line | None = None


class Gradients(NamedTuple):
    """Of a `Cotangent`. Where the values are the points, `points` holds their part too."""

    queries: Tensor
    points: Tensor
    log_weights: Tensor
    values: Tensor | None

    def by_name(self, rows: Cloud) -> dict[str, Tensor]:
        """Under the names that the operations give their arguments."""
        named = {"at.points": self.queries, "rows.points": self.points}
        if rows.weights is not None:
            named["rows.weights"] = (self.log_weights / rows.weights).where(rows.weights > 0, 0)
        if self.values is not None:
            named["values"] = self.values
        return named


def log_weights_of(rows: Cloud) -> Tensor | None:
    """(batch, m), with ABSENT for padding; None if the weights are equal."""
    if rows.weights is None:
        return None
    return rows.weights.log().clamp_min_(ABSENT)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Row by row: (..., 1)."""
    return (first * second).sum(-1, keepdim=True)


def lifted(rows: Tensor) -> Tensor:
    """With a column of ones, which picks up a bias or gives a plain sum."""
    return torch.cat([rows, torch.ones_like(rows[..., :1])], -1)

"""Logarithmic and rank scales for skewed columns."""

from typing import NamedTuple

import torch
from torch import Tensor

_LOG_KNOTS = 128
_RANK_KNOTS = 17  # More would follow the noise of the sample's quantiles.
_FEWEST_VALUES = 12  # With fewer distinct values, a column's shape cannot be told.
_STRAIGHT = 0.95  # A scale that correlates this well with its column would change little.
_SYMMETRIC = 0.45  # A median this far into the range needs an origin so distant as to be none.
_MOST_TIED = 0.1  # Ranks would open a false distance beside a value that more cells share.
_NEAREST_ORIGIN = 1e-12  # of the column's range


class Scale(NamedTuple):
    """A rising, piecewise linear map of a column, which goes on straight beyond its knots.

    >>> scale = Scale("log", torch.tensor([1.0, 10, 100]), torch.tensor([0.0, 1, 2]))
    >>> scale.forward(torch.tensor([10.0, 190])), scale.inverse(torch.tensor([1.5]))
    (tensor([1., 3.]), tensor([55.]))
    """

    name: str
    values: Tensor  # (knots,) in the table's units
    scores: Tensor  # (knots,) on the scale

    def forward(self, values: Tensor) -> Tensor:
        return _interpolate(values, self.values, self.scores)

    def inverse(self, scores: Tensor) -> Tensor:
        return _interpolate(scores, self.scores, self.values)


def candidates(column: Tensor) -> list[Scale]:
    """The scales that would change the shape of `column`, (n,), which may have missing cells."""
    cells = column[~column.isnan()].sort().values
    if len(cells.unique_consecutive()) < _FEWEST_VALUES:
        return []
    unit = (cells - cells[0]) / (cells[-1] - cells[0])
    scales = [scale for scale in (_logarithm(cells), _ranks(cells)) if scale is not None]
    return [
        scale
        for scale in scales
        if torch.corrcoef(torch.stack([unit, scale.forward(cells)]))[0, 1] < _STRAIGHT
    ]


def _logarithm(cells: Tensor) -> Scale | None:
    """log |x − origin|, with the origin that puts the median midway between the extremes.

    So neither the column's units nor its zero matter, and the long tail may lie on either side.
    """
    distinct = cells.unique_consecutive()
    low, high = distinct[0], distinct[-1]
    middle = (distinct[len(distinct) // 2] - low) / (high - low)
    near = torch.minimum(middle, 1 - middle)
    if near > _SYMMETRIC:
        return None
    origin = (near.square() / (1 - 2 * near)).clamp_min(_NEAREST_ORIGIN)
    scores = torch.linspace(0, 1, _LOG_KNOTS).to(cells) * (1 / origin).log1p()
    distances = (high - low) * origin * scores.expm1()
    if middle < 0.5:
        return _rising("log", low + distances, scores)
    return _rising("log", (high - distances).flip(0), -scores.flip(0))


def _ranks(cells: Tensor) -> Scale | None:
    """The normal quantile of each value's rank. Ties share their mean rank."""
    n = len(cells)
    if cells.unique_consecutive(return_counts=True)[1].max() > max(_MOST_TIED * n, 2):
        return None
    reach = torch.special.ndtri(cells.new_tensor(1 - 0.5 / n))
    levels = torch.special.ndtr(torch.linspace(-1, 1, _RANK_KNOTS).to(cells) * reach)
    values = cells[(levels * n).long().clamp(0, n - 1)].unique_consecutive()
    ranks = torch.searchsorted(cells, values) + torch.searchsorted(cells, values, right=True)
    scores = torch.special.ndtri(ranks.to(cells) / (2 * n))

    def extended(knots: Tensor) -> Tensor:
        """The two outermost values may lie close by chance, so theirs is no slope to go on with."""
        inner = min(len(knots) - 1, _RANK_KNOTS // 4)
        first, last = 2 * knots[0] - knots[inner], 2 * knots[-1] - knots[-1 - inner]
        return torch.cat([first[None], knots, last[None]])

    return _rising("rank", extended(values), extended(scores))


def _rising(name: str, values: Tensor, scores: Tensor) -> Scale:
    """Without the knots that rounding has merged."""
    kept = torch.cat([values.new_ones(1, dtype=torch.bool), values.diff() > 0])
    return Scale(name, values[kept], scores[kept])


def _interpolate(x: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    left = (torch.searchsorted(knots, x.contiguous(), right=True) - 1).clamp(0, len(knots) - 2)
    fraction = (x - knots[left]) / (knots[left + 1] - knots[left])
    return heights[left] + fraction * (heights[left + 1] - heights[left])

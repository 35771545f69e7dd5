"""A score for each row: whether the other sample has more such rows, or fewer.

It starts from a row's distance to its neighbours in the other sample, which finds isolated rows.
Where they tell the sides apart beyond that, the distance within its own sample and its place along
the difference of the means join in, by least squares.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from flowlayers._base import linalg
from flowlayers._base.subsets import scrambled
from flowlayers._stats.permutation.views import Views

_NEIGHBOURS = 5
_PAIRS = 2**24  # in a search of the other sample. A larger one looks among fewer rows,
_FEWEST = 512  # but so many at least. So many also stand for a row's own sample.
_CONTROLS = 256  # rows of the other sample, which show what is usual
_TILE = 2**19  # distances at a time
_SETS = 64  # of keys, of which only the nearest competes. The five nearest seldom share one.
_CLUMPED = 2.0  # standard deviations by which a row is nearer to its own sample than usual
_EVIDENCE = 16.0  # the χ² that the further features must explain


class Neighbourhood(NamedTuple):
    """One sample's rows of one class, as searches take them."""

    points: Tensor  # (n, k), along the leading axes
    squares: Tensor  # (n,), the whole rows' squared lengths
    order: Tensor  # (n,), a random one, in which rows are taken as keys
    spacing: Tensor  # (n,), the distance to the nearest of its own first `_FEWEST` keys

    @staticmethod
    def of(rows: Tensor, views: Views) -> "Neighbourhood":
        """For standardised rows."""
        order = scrambled(torch.arange(len(rows), device=rows.device))
        found = Neighbourhood(*views.projected(rows), order, rows[:, 0])
        return found._replace(spacing=found.distances(found, slice(None), _FEWEST))

    def distances(self, other: "Neighbourhood", rows: Tensor | slice, keys: int) -> Tensor:
        """From some `rows` of the `other` to the nearest of so many keys here, but themselves."""
        chosen = self.order[:keys]
        points, squares = self.points[chosen], self.squares[chosen]
        itself = torch.full_like(other.order, -1)
        if other is self and len(chosen) > 1:
            itself[chosen] = torch.arange(len(chosen), device=points.device)
        count = min(_NEIGHBOURS, max(len(chosen) - 1, 1))
        if len(chosen) > 2 * _SETS:
            points = pad(points, (0, 0, 0, -len(chosen) % _SETS))
            squares = pad(squares, (0, -len(chosen) % _SETS), value=torch.inf)

        nearest = []
        step = max(_TILE // len(chosen), _SETS)
        for queries, own in zip(
            other.points[rows].split(step), itself[rows].split(step), strict=True
        ):
            tile = torch.addmm(squares, queries, points.mT, alpha=-2)
            if other is self:
                penalties = torch.where(own < 0, 0, torch.inf).to(tile)
                tile.scatter_add_(1, own.clamp_min(0)[:, None], penalties[:, None])
            if len(chosen) > 2 * _SETS:
                tile = tile.unflatten(1, (-1, _SETS)).amin(1)
            nearest.append(tile.topk(count, largest=False, sorted=False).values)
        return (torch.cat(nearest) + other.squares[rows, None]).relu().sqrt().mean(1)


def oddness(own: Neighbourhood, other: Neighbourhood, views: Views) -> Tensor:
    """For each row of `own`, in standard deviations: how much the `other` lacks such rows."""
    n, m = len(own.points), len(other.points)
    controls = other.order[:_CONTROLS]
    keys = max(_PAIRS // (n + len(controls)), _FEWEST)
    across = [other.distances(own, slice(None), keys), other.distances(other, controls, keys)]
    within = [own.spacing, own.distances(other, controls, _FEWEST)]

    # A row draws its own side's mean towards itself, which would give that side away.
    direction = views.precisions * (own.points.mean(0) - other.points.mean(0))
    itself = views.precisions @ views.variances
    along = [own.points @ direction - itself / n, other.points[controls] @ direction + itself / m]

    features = torch.stack([torch.cat(parts) for parts in (across, within, along)], 1)
    features = features - features.mean(0)
    features = (features / features.std(0)).nan_to_num(0, 0, 0)
    is_own = (torch.arange(len(features), device=features.device) < n).to(features.dtype)
    pulls = features.mT @ (is_own - is_own.mean()) / (len(features) * is_own.std())
    gram = features.mT @ features / len(features) + 1e-3 * torch.eye(3).to(features)
    weights = linalg.solve_positive(gram, pulls[:, None])[:, 0]
    # A few rows that clump, far from the other sample, are too few to sway those weights.
    clumping = features[:, 0] - gram[0, 1] * features[:, 1]
    values = features[:, 0] + (clumping / clumping.std() - _CLUMPED).relu().nan_to_num(0)
    if len(features) * (weights @ pulls - pulls[0].relu().square()) > _EVIDENCE:
        values = features @ weights / (weights @ pulls).sqrt()
    return values[:n] - values[n:].median()

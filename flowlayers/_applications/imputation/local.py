"""Filling a row by a regression among its neighbours in a filled table."""

import torch
from torch import Tensor

from flowlayers._applications.imputation.adaptive import Neighbourhood, neighbourhood
from flowlayers._applications.imputation.gaussian import Pattern, complete, patterns_of, solved

_FILLED_PENALTY = (
    4.0  # A neighbour whose cell was itself filled counts e^4 times less for that cell.
)
_ENTRIES = 2**20  # local moments held at once
_WIDEST = 128  # features; above this, products of all pairs of them take too much memory


class LocalRegression:
    """Gaussians fitted around each query, with kernel weights on the cells that it has.

    The slopes come from C + ½ (d / effective size) G, where C is the local covariance and G the
    global one, scaled down to the same trace. On very wide tables they come from G alone.
    So do the slopes on wide features, and C and G then describe what those leave unexplained.

    Args:
        reference: (copies, m, d), several fillings of the same rows.
        missing: (m, d), the cells that were filled, which count for less; but only a little
            less in a sparse column, where there is not much else.
        covariance: G, (d, d).
        wide: (d,), the features of categories with many levels.
    """

    def __init__(
        self, reference: Tensor, missing: Tensor, covariance: Tensor, wide: Tensor
    ) -> None:
        self.reference, self.covariance, self.wide = reference, covariance, wide
        self.uncertainty = _FILLED_PENALTY * missing * (~missing).to(reference.dtype).mean(0)
        self._last: tuple[list[int], tuple[Tensor, Tensor | None]] | None = None

    def __call__(
        self, rows: Tensor, places: Tensor, neighbours: int, chances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The conditional means of `rows`, (n, d), and r draws of each, (r, n, d).

        A draw adds the residual of one neighbour to the mean, so it keeps the shape of the data.
        No row's result depends on the other rows.

        Args:
            rows: (n, d), with missing cells.
            places: (n,), each row's own place in the reference, which it leaves out; or -1.
            neighbours: sets the bandwidth.
            chances: (n, r), uniform numbers that pick the neighbours; r may be 0.
        """
        result = rows.repeat(1 + chances.shape[1], 1, 1)
        for pattern in patterns_of(rows, self.covariance, self.wide):
            values, place = self._values(pattern)
            for part in pattern.rows.split(max(_ENTRIES // values.shape[1], 1)):
                own = rows[part]
                near = neighbourhood(
                    own,
                    self.reference,
                    values,
                    neighbours,
                    places[part],
                    self.uncertainty,
                    chances[part],
                )
                anchors = _anchors(own, near, values[:, : len(pattern.rest)])
                filled = _condition_anchors(
                    pattern.residuals(own), anchors, near, pattern.covariance, place
                )
                result[:, part[:, None], pattern.rest] = filled.transpose(0, 1) + pattern.explained(
                    own
                )
        result = torch.where(rows.isnan(), result, rows)
        return result[0], result[1:]

    def _values(self, pattern: Pattern) -> tuple[Tensor, Tensor | None]:
        """What is averaged over the neighbours. Most tables have one pattern: it is kept."""
        if self._last is None or self._last[0] != pattern.known.tolist():
            points = pattern.residuals(self.reference.flatten(0, 1))
            self._last = pattern.known.tolist(), _with_products(points, int((~self.wide).sum()))
        return self._last[1]


def _with_products(points: Tensor, k: int) -> tuple[Tensor, Tensor | None]:
    """Each row's d features, then their products with the first k; and where those are, (k, d)."""
    d = points.shape[1]
    if not 0 < k * d <= _WIDEST**2:
        return points, None
    first, second = torch.triu_indices(k, d, device=points.device)
    place = first.new_empty(d, d)
    place[first, second] = place[second, first] = d + torch.arange(len(first), device=first.device)
    return torch.cat([points, points[:, first].mul_(points[:, second])], 1), place[:k]


def _anchors(rows: Tensor, near: Neighbourhood, points: Tensor) -> Tensor:
    """Each row's local mean of `points`, and then its donors: (n, 1 + r, features)."""
    mean = near.mean[:, None, : points.shape[1]]
    # Residuals of the rows that a regression was fitted to are too small by about this.
    widening = 1 + (~rows.isnan()).sum(1) / (near.size + rows.shape[1] / 2)
    return torch.cat([mean, mean + widening[:, None, None] * (points[near.drawn] - mean)], 1)


def _condition_anchors(
    rows: Tensor, anchors: Tensor, near: Neighbourhood, covariance: Tensor, place: Tensor | None
) -> Tensor:
    """The `anchors`, moved along the regression on the narrow features to meet `rows`."""
    if place is None:
        return complete(rows, anchors, covariance)
    mean, k = anchors[:, :1], len(place)
    local = near.mean[:, place] - mean[..., :k].mT * mean
    spread = local.diagonal(dim1=1, dim2=2).sum(1) / covariance[:k].trace()
    shrinkage = 0.5 * k / near.size * spread.clamp(1e-3, 1)
    local.addcmul_(shrinkage[:, None, None], covariance[:k])
    return anchors + solved(rows[:, :k], anchors[..., :k], local[..., :k]) @ local

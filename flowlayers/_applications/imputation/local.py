"""Filling a row by a regression among its neighbours in a filled table."""

import torch
from torch import Tensor

from flowlayers._applications.imputation.gaussian import complete
from flowlayers._ops.adaptive import Neighbourhood, neighbourhood

_DOUBT = 4.0  # A neighbour whose cell was itself filled counts e^4 times less for that cell.
_ENTRIES = 2**20  # local moments held at once
_WIDEST = 128  # features; above this, products of all pairs of them take too much memory


class LocalRegression:
    """Gaussians fitted around each query, with kernel weights on the cells that it has.

    The slopes come from C + ½ (d / effective size) G, where C is the local covariance and G the
    global one, scaled down to the same trace. On very wide tables they come from G alone.

    Args:
        reference: (copies, m, d), several fillings of the same rows.
        missing: (m, d), the cells that were filled, which count for less; but only a little
            less in a sparse column, where there is not much else.
        covariance: G, (d, d).
    """

    def __init__(self, reference: Tensor, missing: Tensor, covariance: Tensor) -> None:
        self.reference, self.covariance = reference, covariance
        self.uncertainty = _DOUBT * missing * (~missing).to(reference.dtype).mean(0)
        self.points = reference.flatten(0, 1)
        d = len(covariance)
        self.values, self.place = self.points, None  # Each row's features, then their products.
        if d <= _WIDEST:
            first, second = torch.triu_indices(d, d, device=reference.device)
            products = self.points[:, first].mul_(self.points[:, second])
            self.values, self.place = torch.cat([self.points, products], 1), first.new_empty(d, d)
            pairs = d + torch.arange(len(first), device=reference.device)
            self.place[first, second] = self.place[second, first] = pairs

    def __call__(
        self, rows: Tensor, twins: Tensor, neighbours: int, chances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The conditional means of `rows`, (n, d), and r draws of each, (r, n, d).

        A draw adds the residual of one neighbour to the mean, so it keeps the shape of the data.
        No row's result depends on the other rows.

        Args:
            rows: (n, d), with gaps.
            twins: (n,), each row's own place in the reference, which it leaves out; or -1.
            neighbours: sets the bandwidth.
            chances: (n, r), uniform numbers that pick the neighbours; r may be 0.
        """
        d = rows.shape[1]
        result = rows.new_empty(len(rows), 1 + chances.shape[1], d)
        slopes, run = (~rows.isnan()).sum(1), max(_ENTRIES // self.values.shape[1], 1)
        for part in (slice(start, start + run) for start in range(0, len(rows), run)):
            near = neighbourhood(
                rows[part],
                self.reference,
                self.values,
                neighbours,
                twins[part],
                self.uncertainty,
                chances[part],
            )
            mean, donors = near.mean[:, None, :d], self.points[near.drawn]
            # Residuals of the rows that a regression was fitted to are too small by about this.
            widening = 1 + slopes[part] / (near.size + d / 2)
            anchors = torch.cat([mean, mean + widening[:, None, None] * (donors - mean)], 1)
            result[part] = complete(rows[part], anchors, self._covariance(near))
        return result[:, 0], result[:, 1:].transpose(0, 1)

    def _covariance(self, near: Neighbourhood) -> Tensor:
        if self.place is None:
            return self.covariance
        mean = near.mean[:, None, : len(self.covariance)]
        local = near.mean[:, self.place] - mean.mT * mean
        spread = local.diagonal(dim1=1, dim2=2).sum(1) / self.covariance.trace()
        shrinkage = 0.5 * mean.shape[-1] / near.size * spread.clamp(1e-3, 1)
        return local.addcmul_(shrinkage[:, None, None], self.covariance)

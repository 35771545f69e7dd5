"""Filling a row by a regression among its neighbours in a filled table."""

import torch
from torch import Tensor

from flowlayers._applications.imputation.adaptive import adaptive_tiles
from flowlayers._applications.imputation.chance import choose
from flowlayers._applications.imputation.gaussian import complete

_DOUBT = 4.0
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
        self.products = None
        if d <= _WIDEST:
            first, second = torch.triu_indices(d, d, device=reference.device)
            self.products = self.points[:, first].mul_(self.points[:, second])
            self.place = first.new_empty(d, d)
            pairs = torch.arange(len(first), device=reference.device)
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
        copies, _, d = self.reference.shape
        result = rows.new_empty(len(rows), 1 + chances.shape[1], d)
        slopes = (~rows.isnan()).sum(1)
        for part, weights in adaptive_tiles(
            rows, self.reference, neighbours, twins, self.uncertainty
        ):
            weights /= weights.sum(1, keepdim=True)
            size = 1 / weights.unflatten(1, (copies, -1)).sum(1).square().sum(1)
            mean = (weights @ self.points)[:, None]
            # Residuals of the rows that a regression was fitted to are too small by about this.
            widening = 1 + slopes[part] / (size + d / 2)
            donors = self.points[choose(weights, chances[part])]
            anchors = torch.cat([mean, mean + widening[:, None, None] * (donors - mean)], 1)
            result[part] = complete(rows[part], anchors, self._covariance(weights, mean, size))
        return result[:, 0], result[:, 1:].transpose(0, 1)

    def _covariance(self, weights: Tensor, mean: Tensor, size: Tensor) -> Tensor:
        if self.products is None:
            return self.covariance
        local = (weights @ self.products)[:, self.place] - mean.mT * mean
        spread = local.diagonal(dim1=1, dim2=2).sum(1) / self.covariance.trace()
        shrinkage = 0.5 * mean.shape[-1] / size * spread.clamp(1e-3, 1)
        return local.addcmul_(shrinkage[:, None, None], self.covariance)

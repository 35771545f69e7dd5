"""A rising curve for each column that matches its quantiles, as for a saturating instrument."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import running_shares
from flowlayers._base.samples import Cloud

_KNOTS = 12
_TAIL_ROWS = 8  # lie beyond each outer knot; with fewer, the curve's ends follow noise
_BENT, _SURELY_BENT = 0.1, 0.75  # Cramér-von Mises statistics, which chance keeps near 0.06 here


class Curves(NamedTuple):
    """Piecewise linear maps from `knots` to `values`, both (k, d). With k = 0, the identity."""

    knots: Tensor
    values: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        """(n, d) to (n, d). The outer pieces go on for ever."""
        if len(self.knots) == 0:
            return rows
        piece = (rows[:, None] > self.knots[1:-1]).sum(1)
        slopes = self.values.diff(dim=0) / self.knots.diff(dim=0)
        offsets = rows - self.knots.gather(0, piece)
        return self.values.gather(0, piece) + offsets * slopes.gather(0, piece)


def fitted_curves(source: Cloud, affine: Cloud, target: Cloud, size: float) -> Curves | None:
    """Curves for the columns that the `affine` map of `source` leaves in the wrong shape, if any.

    `size` is the samples' effective number of rows. A column with many ties gets no curve, since
    matching its quantiles would take a jump.
    """
    if size < 8 * _TAIL_ROWS:
        return None
    reach = min(NormalDist().inv_cdf(1 - _TAIL_ROWS / size), 3)
    grid = torch.linspace(-reach, reach, _KNOTS).to(source.points)
    knots, values = (_quantiles(cloud, torch.special.ndtr(grid)) for cloud in (source, target))
    rising = (knots.diff(dim=0) > 0).all(0) & (values.diff(dim=0) > 0).all(0)

    marks = _quantiles(target, torch.linspace(0.025, 0.975, 20).to(grid))
    gaps = [_share_below(affine, mark) - _share_below(target, mark) for mark in marks]
    misfit = size / 2 * torch.stack(gaps).square().mean(0) * rising
    if not (misfit.max() > _SURELY_BENT) | (misfit.mean() > 2 * _BENT):
        return None
    bent, line = misfit > _BENT, grid[:, None].expand_as(knots)
    return Curves(knots.where(bent, line), values.where(bent, line))


def _quantiles(cloud: Cloud, levels: Tensor) -> Tensor:
    """Of each column, (levels, d)."""
    columns, order = cloud.points[0].T.sort(stable=True)
    shares = running_shares(cloud.masses()[0][order]).contiguous()
    ranks = torch.searchsorted(shares, (levels * shares[:, -1:]).contiguous())
    return columns.gather(1, ranks.clamp_max(columns.shape[1] - 1)).T


def _share_below(cloud: Cloud, mark: Tensor) -> Tensor:
    return cloud.average((cloud.points <= mark).to(mark))[0, 0]

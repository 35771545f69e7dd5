"""A rising curve for each column that matches its quantiles, as for a saturating instrument."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from flowlayers._base.devices import running_shares
from flowlayers._base.samples import Cloud

KNOTS = 23
_QUANTILES = 12
_BENDS = 0.001, 0.5, 1, 2, 4, 8, 16, 32, 64, 150, 400, 1500, 8000  # the end slopes' ratio, less 1
_BEYOND = (0.15, 0.4, 0.8, 1.3, 2.0)  # of its range: the knots of a bend past the rows
_TAIL_ROWS = 8  # lie beyond each outer knot; with fewer, the curve's ends follow noise
_TAIL_SHARE = 0.025  # or this share of a small sample


class Curves(NamedTuple):
    """Piecewise linear maps from `knots` to `values`, both (k, d). With k = 0, the identity."""

    knots: Tensor
    values: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        """(n, d) to (n, d). The outer pieces go on for ever."""
        if len(self.knots) == 0:
            return rows
        piece = (rows[:, None] > self.knots[1:-1]).sum(1, dtype=torch.uint8).long()
        slopes = self.values.diff(dim=0) / self.knots.diff(dim=0)
        offsets = rows - self.knots.gather(0, piece)
        return self.values.gather(0, piece) + offsets * slopes.gather(0, piece)


def straight(like: Tensor) -> Curves:
    """The identity for rows `like` these. All lie on the first piece, so nothing is rounded."""
    knots = torch.arange(KNOTS).to(like)[:, None].expand(-1, like.shape[-1]) * 2.0**100
    return Curves(knots, knots)


def quantile_curves(source: Cloud, target: Cloud, size: float) -> Curves:
    """Through twelve quantiles, for samples of `size` effective rows.

    A column with many ties gets no curve, since matching its quantiles would take a jump.
    """
    reach = min(NormalDist().inv_cdf(1 - min(_TAIL_ROWS / size, _TAIL_SHARE)), 3)
    levels = torch.special.ndtr(torch.linspace(-reach, reach, _QUANTILES).to(source.points))
    halved = (quantiles(cloud, levels).mT[None] for cloud in (source, target))
    knots, values = (
        interpolate(q, 2 * _QUANTILES - 1, mode="linear", align_corners=True)[0].mT for q in halved
    )
    return _where_rising(knots, values)


def smooth_curves(source: Cloud, target: Cloud, size: float) -> Curves:
    """The one bend, a logarithm's or an exponential's, that lines the quantiles up best.

    It has a single parameter, so a few dozen rows serve, and it goes on sensibly past them.
    """
    count = min(max(round(size), 4), 256)
    levels = ((torch.arange(count) + 0.5) / count).to(source.points)
    ours, theirs = (quantiles(cloud, levels) for cloud in (source, target))
    low, width = ours[0], ours[-1] - ours[0]
    bends = levels.new_tensor(_BENDS).log1p()
    bends = torch.cat([bends, -bends])[:, None, None]
    places, theirs = ((ours - low) / width).nan_to_num(0), normalize(theirs - theirs.mean(0), dim=0)
    fits = []
    for curve in (_logarithm, _exponential):
        for bend in bends:
            bent = curve(places, bend)
            fits.append((normalize(bent - bent.mean(0), dim=0) * theirs).sum(0))
    best = torch.stack(fits).argmax(0)
    bend, inverse = bends[best % len(bends), 0, 0], best < len(bends)
    # A logarithm goes on where it flattens, and so tames a new row far out in a long tail.
    beyond = 1 + levels.new_tensor(_BEYOND)[:, None] * torch.where(inverse, 1, 0.02)
    within = torch.linspace(0, 1, KNOTS - len(_BEYOND)).to(levels)[:, None].expand(-1, len(best))
    even = torch.cat([within, beyond])
    even = even.where(bend > 0, 1 - even.flip(0))
    uneven = _exponential(even, bend)
    return _where_rising(low + width * uneven.where(inverse, even), even.where(inverse, uneven))


def _exponential(x: Tensor, bend: Tensor) -> Tensor:
    """From (0, 0) to (1, 1)."""
    return (bend * x).expm1() / bend.expm1()


def _logarithm(x: Tensor, bend: Tensor) -> Tensor:
    """Its inverse."""
    return (x * bend.expm1()).log1p() / bend


def _where_rising(knots: Tensor, values: Tensor) -> Curves:
    rising = (knots.diff(dim=0) > 0).all(0) & (values.diff(dim=0) > 0).all(0)
    line = straight(knots).knots
    return Curves(knots.where(rising, line), values.where(rising, line))


def quantiles(cloud: Cloud, levels: Tensor) -> Tensor:
    """Of each column, (levels, d)."""
    columns, order = cloud.points[0].T.sort(stable=True)
    shares = running_shares(cloud.masses()[0][order]).contiguous()
    ranks = torch.searchsorted(shares, (levels * shares[:, -1:]).contiguous())
    return columns.gather(1, ranks.clamp_max(columns.shape[1] - 1)).T

"""A rising curve for each column that matches its quantiles, as for a saturating instrument."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from flowlayers._base.devices import running_shares
from flowlayers._base.samples import Cloud
from flowlayers._stats.landmarks import FEWEST_ROWS

_BLOCKS = 64  # at most, between quantiles at even steps of a Gaussian
_MERGED = 4  # of these blocks make one knot of a free curve
_KNOTS = 32  # of a bend
_STRONGEST = 9.0  # the log of the ratio of a bend's slopes at its two ends


class Curves(NamedTuple):
    """Piecewise linear maps from `knots` to `values`, both (..., k, d); for k = 0, the identity."""

    knots: Tensor
    values: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        """(..., n, d) to (..., n, d). The outer pieces go on for ever."""
        if self.knots.shape[-2] == 0:
            return rows
        inner = self.knots[..., 1:-1, :].mT.contiguous()
        piece = torch.searchsorted(inner, rows.detach().mT.contiguous()).mT
        slopes = self.values.diff(dim=-2) / self.knots.diff(dim=-2)
        offsets = rows - self.knots.gather(-2, piece)
        return self.values.gather(-2, piece) + offsets * slopes.gather(-2, piece)


def block_means(cloud: Cloud, size: int) -> tuple[Tensor, Tensor]:
    """The means of each sorted column's blocks, (batch, k, d), and the blocks' proportions, (k, 1).

    They serve as quantiles, but none is the value of one row. `size` is the effective number of
    rows. All entries of the batch have the same points, under their own weights.
    """
    count = min(max(size // FEWEST_ROWS // _MERGED, 1) * _MERGED, _BLOCKS)
    reach = -torch.special.ndtri(cloud.points.new_tensor(min(FEWEST_ROWS / size, 1 / count)))
    edges = torch.special.ndtr(torch.linspace(-1, 1, count - 1).to(reach) * reach.clamp_max(3))
    edges = pad(pad(edges, (1, 0)), (0, 1), value=1)

    columns, order = cloud.points[0].mT.sort()
    centre = columns[:, columns.shape[1] // 2, None]
    columns = (columns - centre).expand(len(cloud.points), -1, -1)
    weights = cloud.masses()[:, order]
    shares = running_shares(weights).contiguous()
    places = torch.searchsorted(shares, edges.expand(*shares.shape[:2], -1).contiguous())
    places = places.clamp_max(shares.shape[-1] - 1)
    # The integral of the quantile function up to each edge.
    integrals = _running_sums(weights * columns).gather(2, places)
    integrals = integrals - (shares.gather(2, places) - edges) * columns.gather(2, places)
    return (integrals.diff() / edges.diff() + centre).mT, edges.diff()[:, None]


def _running_sums(values: Tensor) -> Tensor:
    """By `running_shares`, since CUDA promises no deterministic cumulative sum of floats."""
    parts = torch.stack([values, -values]).relu()
    rises, falls = running_shares(parts) * parts.sum(-1, keepdim=True)
    return rises - falls


def free_curves(ours: Tensor, theirs: Tensor, proportions: Tensor) -> Curves:
    """Through both samples' `block_means`. Beyond them, each goes on as its outer third does."""
    merged = []
    for means in (ours, theirs):
        sums = (means * proportions).unflatten(1, (-1, _MERGED)).sum(2)
        means = sums / proportions.unflatten(0, (-1, _MERGED)).sum(1)
        third = torch.full_like(means[:, :1], means.shape[1] // 3, dtype=torch.long)
        merged.append(_extended(means, third))
    return _where_rising(*merged)


def bends(ours: Tensor, theirs: Tensor, proportions: Tensor) -> Curves:
    """The logarithm or exponential that lines up both samples' `block_means` best.

    It has a single parameter, so a few dozen rows serve.
    """
    low = ours[:, :1]
    width = ours[:, -1:] - low
    places = ((ours - low) / width).nan_to_num(0)
    strengths = torch.linspace(-1, 1, _KNOTS).to(ours)
    strengths = _STRONGEST * strengths * (strengths.abs() + 1) / 2
    tried = strengths[:, None, None, None]
    shapes = torch.cat([_logarithm(places, tried), _exponential(places, tried)])
    fits = (_standard(shapes, proportions) * _standard(theirs, proportions)).sum(-2, keepdim=True)
    best = fits.argmax(0)
    strength = strengths[best % _KNOTS]
    logarithmic = best < _KNOTS

    # A logarithm goes on where it flattens, and so tames a new row far out in a long tail.
    even = torch.linspace(0, 1, _KNOTS).to(ours)[:, None] * (1 + logarithmic / 2)
    even = even.where(strength > 0, 1 - even.flip(-2))
    uneven = _exponential(even, strength)
    knots = low + width * uneven.where(logarithmic, even)
    values = even.where(logarithmic, uneven)
    # An exponential would run away, so it goes on as its outer half does.
    inner = torch.where(logarithmic, 1, _KNOTS // 2)
    return _where_rising(_extended(knots, inner), _extended(values, inner))


def _extended(points: Tensor, inner: Tensor) -> Tensor:
    """With one more at each end, in line with it and the `inner`-th from it, (batch, 1, d)."""
    before = 2 * points[:, :1] - points.gather(1, inner)
    after = 2 * points[:, -1:] - points.gather(1, points.shape[1] - 1 - inner)
    return torch.cat([before, points, after], 1)


def _standard(values: Tensor, proportions: Tensor) -> Tensor:
    centred = values - (values * proportions).sum(-2, keepdim=True)
    centred = centred * proportions.sqrt()
    return centred / centred.square().sum(-2, keepdim=True).sqrt()


def _exponential(x: Tensor, strength: Tensor) -> Tensor:
    """From (0, 0) to (1, 1)."""
    return (strength * x).expm1() / strength.expm1()


def _logarithm(x: Tensor, strength: Tensor) -> Tensor:
    """Its inverse."""
    return (x * strength.expm1()).log1p() / strength


def _where_rising(knots: Tensor, values: Tensor) -> Curves:
    """A column with many ties gets no curve, since matching its quantiles would take a jump."""
    rising = torch.ones_like(knots[:, :1], dtype=torch.bool)
    for part in (knots, values):
        least = torch.finfo(torch.float32).eps * (part[:, -1:] - part[:, :1])
        rising &= (part.diff(dim=1) > least).all(1, keepdim=True)
    line = torch.arange(knots.shape[1]).to(knots)[:, None]
    return Curves(knots.where(rising, line), values.where(rising, line))

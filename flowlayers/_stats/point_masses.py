"""Point masses: single values that hold a real part of a sample's weight, such as exact zeros.

Weights count, so one row of weight 800 is the same point mass as 800 equal rows. Shapes are fixed,
and nothing here syncs the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable, running_shares
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, row_numbers
from flowlayers._stats.equal_rows import first_copies

_LEAST_PROPORTION = 0.02  # of the weight. A rarer value is treated like any other.
_ROW_RATIO = 10  # typical rows' weight. Resampling and repeated records give fewer copies.
_VALUE_RATIO = 2.5  # the same for one column: three rows, since two may agree by rounding
_COPIES = 64  # of a heavy row, so that none of them weighs as much as a point mass


class PointMasses(NamedTuple):
    """Among a sample's rows. Each is (batch, n)."""

    found: Tensor  # whether the row lies on a point mass
    weights: Tensor  # the total weight of equal rows, at the first of them; 0 at the others
    first: Tensor  # the index of that first row


@torch.no_grad()
def point_masses(cloud: Cloud) -> PointMasses:
    """The rows that weigh, with their copies, far more than a typical distinct row does.

    A data set that is repeated as a whole has none, unless it has only a few distinct rows, as a
    die or a collapsed generator has. Rows with different integer labels are different rows.

    Example:
        >>> weights = torch.tensor([[0.8] + [0.01] * 20])
        >>> point_masses(Cloud(torch.arange(21.0).view(1, 21, 1), weights)).found[0, :3]
        tensor([ True, False, False])
    """
    masses = cloud.masses()
    first = first_copies(cloud)
    weights = torch.zeros_like(masses).scatter_add(1, first, masses)
    heavy = weights >= _ROW_RATIO * _typical(weights)
    # Among a few distinct rows the typical one is itself a point mass, so single rows set the unit.
    few = (weights > 0).sum(1, keepdim=True) <= _ROW_RATIO
    heavy |= few & (weights >= _ROW_RATIO * _typical(masses))
    found = heavy & (weights >= _LEAST_PROPORTION)
    return PointMasses(found.gather(1, first), weights, first)


def with_heavy_rows_repeated(cloud: Cloud) -> Cloud:
    """The same distribution, where a single row that is a point mass has become many equal rows.

    Standard errors and unbiased variances would take its weight for a sign of few rows. Weights
    cost a host sync, and a traced call gets the sample as it is.
    """
    if cloud.weights is None or not readable(cloud.weights):
        return cloud
    heavy = cloud.weights >= (_ROW_RATIO * _typical(cloud.weights)).clamp_min(_LEAST_PROPORTION)
    count = int(heavy.sum(1).max())
    if not count:
        return cloud
    rows = heavy.float().topk(count).indices.repeat_interleave(_COPIES - 1, 1)
    weights = cloud.weights.where(~heavy, cloud.weights / _COPIES)
    weights = torch.cat([weights, (weights * heavy).gather(1, rows)], 1)
    return picked(cloud, torch.cat([row_numbers(heavy), rows], 1))._replace(weights=weights)


@torch.no_grad()
def column_point_masses(cloud: Cloud, values: Tensor) -> Tensor:
    """Which of `values`, (batch, k, d), are point masses of their columns in `cloud`.

    Pass `cloud.points` for the sample's own entries, or each column's minimum to ask for a bound.
    A NaN in `cloud` is a missing value, which has no weight in its column.

    Example:
        >>> cloud = Cloud(torch.tensor([[[0.0], [0.0], [0.0], [1.5], [2.5]]]))
        >>> column_point_masses(cloud, torch.tensor([[[0.0], [1.5]]]))[0, :, 0]
        tensor([ True, False])
    """
    below, up_to = cumulative_proportions(cloud, values)
    observed = cloud.average((~cloud.points.isnan()).to(below.dtype))
    least = _VALUE_RATIO * _typical(cloud.masses())[..., None] / observed
    return up_to - below >= least.clamp_min(_LEAST_PROPORTION)


@torch.no_grad()
def cumulative_proportions(cloud: Cloud, values: Tensor) -> tuple[Tensor, Tensor]:
    """The proportion of each column's weight below each of `values`, and up to and including it.

    `values` and both results are (batch, k, d). NaN in `cloud` has no weight.
    """
    columns = cloud.points.mT
    missing = columns.isnan()
    ordered, order = columns.masked_fill(missing, torch.inf).contiguous().sort()
    masses = (cloud.masses()[:, None] * ~missing).gather(2, order)
    totals = torch.nn.functional.pad(running_shares(masses), (1, 0))
    wanted = values.mT.contiguous()
    below = totals.gather(2, torch.searchsorted(ordered, wanted))
    up_to = totals.gather(2, torch.searchsorted(ordered, wanted, right=True))
    return below.mT, up_to.mT


def _typical(weights: Tensor) -> Tensor:
    """The lower median of the positive `weights`, (batch, n), as (batch, 1)."""
    positive = weights > 0
    ordered = weights.where(positive, torch.inf).sort(1).values
    return ordered.gather(1, (positive.sum(1, keepdim=True) - 1).clamp_min(0) // 2)

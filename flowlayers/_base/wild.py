"""Cells so far out that they hold their column's whole spread, as a marker for gaps does."""

import torch
from torch import Tensor

from flowlayers._base.deferred import unless
from flowlayers._base.devices import readable
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud

_MARKERS = 3  # different values; more are a tail or a mode
_LEAP = 20.0  # times as far from the column's median as any other cell
_BULK = 20  # other cells off the median, or a quarter of all. A sparse column has no scale.


@torch.no_grad()
def wild_cells(cloud: Cloud) -> Tensor:
    """Which cells, (batch, n, d), are wild."""
    present = cloud.masses()[..., None] > 0
    cells = cloud.points.where(present, torch.nan)
    middle = (present.sum(1, keepdim=True) // 2).expand(-1, -1, cells.shape[-1])
    median = cells.nan_to_num(torch.inf).sort(1).values.gather(1, middle)
    distances = (cells - median).abs().nan_to_num(0)
    least = (present.sum(1, keepdim=True) / 4).clamp(4, _BULK)
    wild, edge = torch.zeros_like(distances, dtype=torch.bool), distances.amax(1, keepdim=True)
    for _ in range(_MARKERS):
        rest = distances * (distances < edge)
        reach = rest.amax(1, keepdim=True)
        # One value off the median, such as a mean that fills gaps, is a poor scale.
        leap = _LEAP ** (1 + ((rest == 0) | (rest == reach)).all(1, keepdim=True))
        leaps = (edge > leap * reach) & ((rest > 0).sum(1, keepdim=True) >= least)
        wild, edge = wild | (leaps & (distances >= edge)), reach
    return wild


def mention_wild(
    name: str, cloud: Cloud, outcome: str, usual: Cloud | None = None
) -> Tensor | None:
    """Warn of the wild cells, and return them. `outcome` says what the caller makes of them.

    A cell near the range of the `usual` rows is a rare value of a sparse column. So is one in a
    column where those are too sparse to have a range.
    """
    if not readable(cloud.points):
        return None
    wild = wild_cells(cloud)
    if usual is not None:
        low, high = usual.points.aminmax(dim=1, keepdim=True)
        wild &= (cloud.points < 2 * low - high) | (cloud.points > 2 * high - low)
        wild &= (usual.points != low).sum(1, keepdim=True) >= min(_BULK, usual.points.shape[1] / 4)

    def complain() -> None:
        batch, row, column = wild.nonzero()[0].tolist()
        warn(
            f"wild {name}",
            f"{name} holds {float(cloud.points[batch, row, column]):g} in row {row}, column "
            f"{column}, far beyond the rest of that column; {int(wild.sum())} cell(s) are so. "
            f"{outcome} If they mark gaps, drop those rows or fill the cells first. If "
            "they are a long tail, take logarithms.",
        )

    unless(~wild, complain)
    return wild

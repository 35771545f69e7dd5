"""The flow that makes each column's filled cells look like its observed ones."""

import torch
from torch import Tensor

from flowlayers._applications.imputation.adaptive import adaptive_sums
from flowlayers._applications.imputation.moments import MomentHold, speed
from flowlayers._base.devices import exact
from flowlayers._base.progress import steps_of

# How much a row counts for itself, beside its nearest neighbour. Much more shrinks the particles'
# spread, and much less inflates it.
_OWN_WEIGHT = 0.6


def columnwise_flow(
    table: Tensor,
    missing: Tensor,
    residual_map: Tensor,
    bounds: tuple[Tensor, Tensor],
    *,
    steps: int,
    moving: int | None = None,
    caution: float = 0.0,
    hold: MomentHold | None = None,
    pinned: Tensor | None = None,
    progress: bool = False,
) -> Tensor:
    """Move the missing cells of a filled `table`.

    For column j the rows that lack it are the particles, and the rows that have it are the target.
    Each step is a Newton step along coordinate j of the local linear field:

        x_j += [P (m_observed − m_missing)]_j / P_jj

    The m are the two groups' kernel means at x, and P is the table's precision matrix. The kernel
    narrows from half the rows to 5 d of them.

    Args:
        table: (n, d), standardised.
        missing: (n, d), true where a cell was filled.
        residual_map: (d, d), P with each column divided by its diagonal entry.
        bounds: the least and greatest values, each (d,).
        moving: only this many rows, the first, move and come back; by default all.
        caution: a cell moves at half speed when this many other particles are near it. A few
            particles can match the target's local means only by giving up their spread.
        hold: applied after each step to the moving rows, which must then all have missing cells.
        pinned: (moving, d), filled cells that stay where they are.
    """
    n, d = table.shape
    low, high, residual_map = (t.float() for t in (*bounds, residual_map))
    points = torch.where(missing, table.clamp(*bounds), table).float()
    groups = torch.cat([~missing, missing], 1).float()
    own = missing[:moving].any(1).nonzero()[:, 0]
    free = missing[own] if pinned is None else missing[own] & ~pinned[own]
    narrowing = min(5 * d / (n / 2), 1) ** (1 / max(steps - 1, 1))
    with exact(table.device):
        for step in steps_of(range(steps), "Flow", progress):
            neighbours = round(n / 2 * narrowing**step)
            values = torch.cat([groups, groups * (points @ residual_map).repeat(1, 2)], 1)
            sums = adaptive_sums(points[own], points[None], values, neighbours, own)
            mass, total = (_OWN_WEIGHT * values[own] + sums).chunk(2, 1)
            observed_mean, missing_mean = (total / mass.clamp_min(1e-30)).chunk(2, 1)
            company = (mass[:, d:] - _OWN_WEIGHT).clamp_min(1e-6)
            shift = speed(company, caution) * (observed_mean - missing_mean)
            moved = torch.where(free, (points[own] + shift).clamp(low, high), points[own])
            if hold is not None:
                moved = torch.where(free, hold(moved).clamp(low, high), moved)
            points[own] = moved
    return torch.where(missing, points.to(table.dtype), table)[:moving]

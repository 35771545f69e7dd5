"""Holding one draw of a table to the moments that its draws have on average."""

import torch
from torch import Tensor

from flowlayers._base.affine import affine_map
from flowlayers._base.samples import Cloud

_FEW = 20.0  # The hold has half its strength on this many cells of a column.


def speed(particles: Tensor, caution: float) -> Tensor:
    """The proportion of a step to take: one half for `caution` particles, and little for fewer."""
    return 1 / (1 + (caution / particles).square())


class MomentHold:
    """Pulls the filled cells back toward the expected column means and covariance.

    Both carry the luck of the draw. In a sparse table they would also drift along the flow, whose
    target is a few rows with random other cells. A few rows are hardly held, since their luck is
    all the spread that they have.

    Args:
        means: (n, d), the rows' conditional means.
        draws: (r, n, d), conditional draws of them.
        free: (n, d), the cells that may move.
    """

    def __init__(self, means: Tensor, draws: Tensor, free: Tensor) -> None:
        pool, self.means, self.free = draws.flatten(0, 1), means.float(), free
        # A few rows with the moments of all the draws, since each step needs them again.
        axes = torch.linalg.qr((pool - pool.mean(0)) / len(pool) ** 0.5, mode="r").R
        offsets = torch.cat([axes, -axes]) * (len(axes) - 0.5) ** 0.5
        self.expected = Cloud((pool.mean(0) + offsets).float()[None])
        self.cells = free.sum(0).clamp_min(1)
        self.strength = speed(self.cells, _FEW)

    def __call__(self, points: Tensor) -> Tensor:
        """`points`, (n, d), with their free cells moved."""
        moved = affine_map(Cloud(points[None]), self.expected, nearby=True)(points[None])
        shift = moved[0] - points
        drift = torch.where(self.free, points + shift - self.means, 0).sum(0) / self.cells
        return torch.where(self.free, points + self.strength * (shift - drift), points)

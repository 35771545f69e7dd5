"""Holding one draw of a table to the moments that its draws have on average."""

import torch
from torch import Tensor

from flowlayers._base.devices import exact

_FEW = 20.0  # The hold has half its strength on this many cells of a column.


def speed(particles: Tensor, caution: float) -> Tensor:
    """The share of a step to take: one half for `caution` particles, and little for fewer."""
    return 1 / (1 + (caution / particles).square())


class MomentHold:
    """Pulls the filled cells back toward the expected column means and covariance.

    Both carry the luck of the draw. In a sparse table they would also drift along the flow, whose
    target is a few rows with random other cells. The means are set at once. The covariance C takes
    a gradient step toward its expectation S: x += ¾ x (S − C) / λ, with λ the largest eigenvalue
    of either. A few rows are hardly held, since their luck is all the spread that they have.

    Args:
        means: (n, d), the rows' conditional means.
        draws: (r, n, d), conditional draws of them.
        free: (n, d), the cells that may move.
    """

    def __init__(self, means: Tensor, draws: Tensor, free: Tensor) -> None:
        pool = draws.flatten(0, 1).float()
        self.means, self.free, self.centre = means.float(), free, pool.mean(0)
        with exact(pool.device):
            self.covariance = _scatter(pool - self.centre)
        self.cells = free.sum(0).clamp_min(1)
        self.strength = speed(self.cells, _FEW)

    def __call__(self, points: Tensor) -> Tensor:
        """`points`, (n, d), with their free cells moved."""
        centred = points - self.centre
        covariance = _scatter(centred)
        largest = torch.linalg.eigvalsh(torch.stack([self.covariance, covariance])).amax()
        shift = centred @ (self.covariance - covariance) * (0.75 / largest.clamp_min(1e-12))
        drift = torch.where(self.free, points + shift - self.means, 0).sum(0) / self.cells
        return torch.where(self.free, points + self.strength * (shift - drift), points)


def _scatter(centred: Tensor) -> Tensor:
    return centred.T @ centred / len(centred)

"""The samples that a feature map learns from: pooled, whitened, and split for testing."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._base.groups import split
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import subset

_FOLDS = 5  # One row in this many is held out.
_ROWS_PER_AXIS = 8  # With fewer, whitening makes all rows equally far apart.
_FLAT = 1e-4  # An axis with this part of the largest spread, or less, is rounding error.


class Contrast(NamedTuple):
    """Two samples as one list of rows: one class of one entry of a batch."""

    points: Tensor  # (n, d)
    masses: Tensor  # (n,) sum to `share` over the target, and to −`share` over the particles
    share: float  # of all contrasts

    def sides(self) -> tuple[Samples, Samples]:
        """The particles and the target."""
        particles, target = (
            Samples(self.points[rows], self.masses[rows].abs())
            for rows in (self.masses < 0, self.masses > 0)
        )
        return particles, target

    def project(self, matrix: Tensor) -> "Contrast":
        """With the rows multiplied by `matrix`, (d, m)."""
        return self._replace(points=self.points @ matrix)

    def select(self, rows: Tensor) -> "Contrast":
        """With only the rows in the mask `rows`, each side at its full mass again."""
        masses = self.masses[rows]
        totals = torch.where(masses > 0, masses.clamp_min(0).sum(), -masses.clamp_max(0).sum())
        return Contrast(self.points[rows], masses / totals * self.share, self.share)


def contrasts_of(problem: Problem, most_rows: int) -> list[Contrast]:
    """A centred contrast for each class and batch entry, without padding."""
    contrasts = []
    for group in split(problem):
        ours, theirs = (subset(cloud, most_rows)[0] for cloud in (group.particles, group.target))
        points = torch.cat([ours.points, theirs.points], 1)
        masses = torch.cat([-ours.masses(), theirs.masses()], 1)
        points = points - Cloud(points, masses.abs() / 2).mean()
        for x, c, share in zip(
            points, masses, (group.mass / len(problem.target.points)).tolist(), strict=True
        ):
            if share > 0:
                contrasts.append(Contrast(x, c, share).select(c != 0))
    return contrasts


def principal_whitening(contrasts: list[Contrast], fewest: int) -> tuple[Tensor, Tensor]:
    """W and its left inverse, (d, r) and (r, d), such that the rows x W have unit covariance.

    Axes without spread are left out. So are the lesser axes of a sample with few rows, down to
    `fewest`. No d × d matrix is formed unless there are d rows.
    """
    rows = torch.cat([widened(c.points) * (c.masses.abs()[:, None] / 2).sqrt() for c in contrasts])
    spread = torch.linalg.vector_norm(rows, dim=0)
    scale = torch.where(spread > 0, 1 / spread, 0)
    _, lengths, axes = torch.linalg.svd(rows.mul_(scale), full_matrices=False)
    rank = min(int((lengths > _FLAT * lengths[0]).sum()), max(len(rows) // _ROWS_PER_AXIS, fewest))
    lengths, axes = lengths[:rank, None], axes[:rank]
    like = contrasts[0].points
    return (axes * scale / lengths).mT.to(like), (axes * spread * lengths).to(like)


def hold_out(contrast: Contrast) -> tuple[Contrast, Contrast | None]:
    """Rows to learn from and rows to test on, or None if there are too few to spare.

    Every fifth row of each side by length is held out, so row order does not matter.
    """
    held = torch.zeros_like(contrast.masses, dtype=torch.bool)
    order = contrast.points.square().sum(1).argsort(stable=True)
    for side in (contrast.masses < 0, contrast.masses > 0):
        rows = order[side[order]]
        if len(rows) < _FOLDS:
            return contrast, None
        held[rows[_FOLDS // 2 :: _FOLDS]] = True
    return contrast.select(~held), contrast.select(held)

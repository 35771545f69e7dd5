"""The two samples that a feature map learns from, as one list of rows that is cut into folds."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.groups import class_sums, split
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import shuffled_by, subset
from flowlayers._base.whitening import column_units
from flowlayers._estimators.families import families_of

FOLDS = 5


class Pool(NamedTuple):
    """A class here is one label in one entry of a batch."""

    points: Tensor  # (n, d), less their class's mean
    masses: Tensor  # (n,): they sum to 1 over the target, and to −1 over the particles
    classes: Tensor | None  # (n,), or None for one class
    folds: Tensor  # (n,). A family shares one.
    families: Tensor  # (n,): a row that stands for each row and its near-copies
    means: Tensor  # (classes, d)

    def known(self) -> Tensor:
        """For each fold, the masses of the others, (FOLDS, n). Each class's sides stay even."""
        sides = 2 * self.class_of() + (self.masses > 0)
        outside = self.folds[:, None] != torch.arange(FOLDS, device=sides.device)
        parts = torch.cat([outside, torch.ones_like(outside[:, :1])], 1) * self.masses[:, None]
        sums = class_sums(parts[None], sides[None], sides[None])[0]
        return (parts * sums[:, -1:] / sums).nan_to_num(0)[:, :-1].mT

    def class_of(self) -> Tensor:
        """Written out, (n,)."""
        return torch.zeros_like(self.folds) if self.classes is None else self.classes

    def deviations(self) -> Tensor:
        """Of each column, (d,)."""
        size = self.points.abs().amax(0).clamp_min(torch.finfo(self.points.dtype).tiny)
        return (self.masses.abs() / 2 @ (self.points / size).square()).sqrt() * size

    def can_hold_out(self) -> bool:
        """Whether every fold has rows of both sides."""
        return len((2 * self.folds + (self.masses > 0)).unique()) == 2 * FOLDS


def pool_of(problem: Problem, most_rows: int) -> Pool:
    """Without padding, and with at most so many rows of each side of each class."""
    parts = []
    for group in split(problem):
        ours, theirs = (subset(cloud, most_rows)[0] for cloud in (group.particles, group.target))
        points = torch.cat([ours.points, theirs.points], 1)
        masses = torch.cat([-ours.masses(), theirs.masses()], 1)
        means = Cloud(points, masses.abs() / 2).mean()
        masses = masses * group.mass[:, None] / len(problem.target.points)
        entries = zip(points - means, masses, means, strict=True)
        parts += [(x[c != 0], c[c != 0], mean) for x, c, mean in entries if c.any()]
    if not parts:
        raise ValueError("particles and target share no label. Give both the same classes.")
    points, masses, means = (torch.cat(part) for part in zip(*parts, strict=True))
    classes = torch.cat(
        [torch.full_like(c, i, dtype=torch.long) for i, (_, c, _) in enumerate(parts)]
    )
    pool = Pool(points, masses, classes if len(parts) > 1 else None, classes, classes, means)
    return _folded(pool)


def _folded(pool: Pool) -> Pool:
    """Families take turns within each class and side. The rows' order plays no part."""
    points = pool.points / column_units(pool.deviations())[0]
    # Folds that were even in length would share each chance difference in it.
    order = shuffled_by(points.square().sum(1))
    sides = (2 * pool.class_of() + (pool.masses > 0))[order]
    order, places = order[sides.argsort(stable=True)], torch.arange(len(order), device=order.device)
    # A value that is more common is evidence, and would turn up again in any fold.
    families = families_of(points[order], largest=len(order) // (2 * FOLDS))
    turns = (families == places).cumsum(0)[families] % FOLDS
    return pool._replace(
        folds=turns.scatter(0, order, turns), families=order.scatter(0, order, families)
    )

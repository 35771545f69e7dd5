"""The two samples that a feature map learns from, as one list of rows that is cut into folds."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import class_sums, split_classes
from flowlayers._base.queue import select
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import at_most, pooled_groups, row_numbers
from flowlayers._stats.duplicates import HELD_OUT, find_groups_of_both
from flowlayers._stats.equal_rows import first_with_id
from flowlayers._stats.folds import folds_of

FOLDS = 5


class Pool(NamedTuple):
    """A class here is one label in one entry of a batch."""

    points: Tensor  # (n, d), less their class's mean
    masses: Tensor  # (n,): they sum to 1 over the target, and to −1 over the particles
    classes: Tensor | None  # (n,), or None for one class
    folds: Tensor  # (n,). A group shares one.
    groups: Tensor  # (n,), ids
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

    def even_weights(self) -> Tensor:
        """(n,), with which each side counts by its effective number of rows.

        Coordinates that were whitened with balanced sides would shrink a small side's rows, and so
        give their side away.
        """
        sides = [self.masses.clamp_min(0), -self.masses.clamp_max(0)]
        weights = torch.stack([side / side.square().sum() for side in sides]).sum(0)
        return weights / weights.sum()

    def can_hold_out(self) -> bool:
        """Whether every fold has rows of both sides."""
        return len((2 * self.folds + (self.masses > 0)).unique()) == 2 * FOLDS

    def samples(self, features: Tensor) -> list[Samples]:
        """The particles and the target, with `features`, (n, k), for their rows."""
        whole = Samples.unchecked(features, self.masses.abs(), groups=self.groups)
        return [select(whole, side, 0) for side in (self.masses < 0, self.masses > 0)]


def pool_of(problem: Problem, most_rows: int | None) -> Pool:
    """Of a standardised problem, without padding.

    With `most_rows` of each side of each class, duplicates are found and the folds are cut.
    """
    parts: list[tuple[Tensor, ...]] = []
    unused = 0  # the first id that no group has
    for batch in split_classes(problem):
        ours, theirs = batch.problem[:2]
        if most_rows is not None:
            ours, theirs = _with_groups(at_most(ours, most_rows)[0], at_most(theirs, most_rows)[0])
        points = torch.cat([ours.points, theirs.points], 1)
        masses = torch.cat([-ours.masses(), theirs.masses()], 1)
        means = Cloud(points, masses.abs() / 2).mean()
        masses = masses * batch.mass[:, None] / len(problem.target.points)
        groups = pooled_groups(ours, theirs)
        if groups is None:
            groups = row_numbers(masses)
        if problem.particles.groups is None or problem.target.groups is None:
            places = torch.arange(len(masses), device=masses.device)[:, None]
            groups = first_with_id(groups) + unused + places * masses.shape[1]
            unused += masses.numel()
        for rows, mass, ids, mean in zip(points - means, masses, groups, means, strict=True):
            if mass.any():
                classes = torch.full_like(ids, len(parts))
                parts.append((*(t[mass != 0] for t in (rows, mass, classes, ids)), mean))
    if not parts:
        raise ValueError("particles and target share no label. Give both the same classes.")
    points, masses, classes, groups, means = (torch.cat(part) for part in zip(*parts, strict=True))
    folds = torch.zeros_like(groups)
    if most_rows is not None:
        folds = folds_of(points, FOLDS, groups=groups, strata=2 * classes + (masses > 0))
    return Pool(points, masses, classes if len(parts) > 1 else None, folds, groups, means)


def _with_groups(particles: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
    """A side that is hardly more than one set of near-duplicates is a tight cluster instead."""
    if particles.groups is not None and target.groups is not None:
        return particles, target
    sides = []
    found = find_groups_of_both(particles, target, HELD_OUT)
    for cloud, groups, offset in zip(
        (particles, target), found, (0, found[0].shape[1]), strict=True
    ):
        rows = row_numbers(groups)
        count = ((groups == rows) & (cloud.masses() > 0)).sum(1, keepdim=True)
        if cloud.groups is None:
            groups = groups.where(count >= FOLDS, rows)
        sides.append(cloud._replace(groups=groups + offset))
    return sides[0], sides[1]

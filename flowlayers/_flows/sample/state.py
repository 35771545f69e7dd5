"""What the default flow to a sample remembers. Kept by row, it outlasts any grouping by class."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._flows.sample.classes import Classes

COLUMNS = 8  # of a `ClassState`, written out


class Matching(NamedTuple):
    """Where the flow stands. It checks, anneals, judges, and then rests until the next check."""

    columns: Tensor | None  # (batch, rows, COLUMNS)
    phase: str  # what comes next: "check", "anneal", "judge" or "rest"
    wait: int = 0  # steps of rest before the next check
    sparse: bool = False  # whether the annealing reaches bandwidths that copy target rows
    gap: float = 0.0  # how far the samples were apart when last judged, in standard errors
    nearness: float = 1.0  # then, to the nearest target row, over those rows' own spacing


class ClassState(NamedTuple):
    """That of a group's k rows. From `active` on, each is (entries,), one number for a class."""

    potentials: Tensor  # (entries, k, 2), of `balanced`
    factors: Tensor  # (entries, k), of `share_weights`
    active: Tensor  # whether the class anneals
    spacing: Tensor  # of its target's rows; 0 where copies are not to be avoided
    gap: Tensor  # what its last annealing left, and another would leave again
    start: Tensor  # the bandwidths between which it anneals
    end: Tensor

    @staticmethod
    def read(group: Group, columns: Tensor) -> "ClassState":
        """From the group's part of the columns, (entries, k, COLUMNS)."""
        active, *rest = group.particles.average(columns[..., 3:]).detach()[:, 0].unbind(-1)
        return ClassState(columns[..., :2], columns[..., 2].exp(), active > 0.5, *rest)

    def columns(self) -> Tensor:
        """The inverse of `read`. Zeros stand for a class of which nothing is known."""
        known = torch.stack([self.active.to(self.gap.dtype), *self[3:]], -1)
        known = known[:, None].expand(-1, self.factors.shape[1], -1)
        return torch.cat([self.potentials, self.factors.log()[..., None], known], -1)


def known_of(classes: Classes, own: Matching) -> list[ClassState]:
    """The state of each group."""
    points = classes.queries
    columns = points.new_zeros(*points.shape[:2], COLUMNS) if own.columns is None else own.columns
    parts = zip(classes.groups, classes.parts(columns.to(points)), strict=True)
    return [ClassState.read(group, part) for group, part in parts]


def written(classes: Classes, known: list[ClassState]) -> Tensor:
    """The inverse: `Matching.columns`."""
    return classes.whole([state.columns() for state in known], COLUMNS).detach()

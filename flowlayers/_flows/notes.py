"""What the default flow remembers of each row. Kept by row, it outlasts any grouping by class."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud

WIDTH = 6  # columns in all


class Notes(NamedTuple):
    """The notes of a group's k rows. The last three are the same for all rows of a class."""

    potentials: Tensor  # (entries, k, 2), of `balanced`
    factors: Tensor  # (entries, k), of `share_weights`
    active: Tensor  # (entries,), whether the class anneals
    spacing: Tensor  # (entries,), of its target's rows; 0 where copies are not to be avoided
    gap: Tensor  # (entries,), what its last annealing left, and another would leave again

    @staticmethod
    def read(group: Group, columns: Tensor) -> "Notes":
        """From the group's part of the columns, (entries, k, WIDTH)."""
        active, spacing, gap = group.particles.average(columns[..., 3:]).detach()[:, 0].unbind(-1)
        return Notes(columns[..., :2], columns[..., 2].exp(), active > 0.5, spacing, gap)

    def columns(self) -> Tensor:
        """The inverse of `read`. Zeros stand for a class of which nothing is known."""
        known = torch.stack([self.active.to(self.gap.dtype), self.spacing, self.gap], -1)
        known = known[:, None].expand(-1, self.factors.shape[1], -1)
        return torch.cat([self.potentials, self.factors.log()[..., None], known], -1)

    def weigh(self, particles: Cloud) -> Cloud:
        """The particles, with their weights times the factors."""
        return particles.reweighed(self.factors)

    @staticmethod
    def any_active(columns: Tensor) -> Tensor:
        """Whether any class anneals."""
        return columns[..., 3].any()

    @staticmethod
    def spacings(columns: Tensor) -> Tensor:
        """At each row, that of its class."""
        return columns[..., 4]

"""Source rows on their way through a map, in the target's units."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._map.coarse import Coarse
from flowlayers._map.columns import Bounds


class Carried(NamedTuple):
    """Rows after the coarse map, which the bounds have yet to stop."""

    near: Cloud
    bounds: Bounds
    freedom: Tensor  # (n, d)

    def moved(self, moves: Tensor | float = 0.0) -> Cloud:
        """Where they end after the `moves`, (n, d)."""
        points = (self.near.points + moves).to(self.near.points.dtype)
        return self.near._replace(points=self.bounds(points, self.freedom))


class Units(NamedTuple):
    """The target's centre, its columns' units and its bounds. In those units float32 is enough."""

    centre: Tensor  # (d,)
    unit: Tensor  # (d,)
    bounds: Bounds

    def of(self, cloud: Cloud) -> Cloud:
        """A sample in these units."""
        weights, labels = (
            t.float() if t is not None and t.is_floating_point() else t for t in cloud[1:3]
        )
        return Cloud(self._scaled(cloud.points), weights, labels)

    def carried(self, coarse: Coarse, source: Cloud) -> Carried:
        """Rows of the `source`, which are in their own units."""
        low, high, ramp = self.bounds
        bounds = Bounds(self._scaled(low), self._scaled(high), torch.sign(ramp).float())
        freedom = self.bounds.freedom(source.points[0]).float()
        return Carried(self.of(coarse(source)), bounds, freedom)

    def _scaled(self, values: Tensor) -> Tensor:
        return ((values - self.centre) / self.unit).float()

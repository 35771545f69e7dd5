"""A fitted map as tensors, and how they carry rows."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.affine import Affine
from flowlayers._base.devices import matmul, widened
from flowlayers._features.space import features_of
from flowlayers._map.columns import Bounds
from flowlayers._map.curves import Curves
from flowlayers._ops.neighbours import square_distances
from flowlayers._ops.radial import bumps


class Parts(NamedTuple):
    """For rows of d columns with k features. Their shapes depend on nothing else, so ranks agree.

    Format versions 1 and 2 have the first eight, in other shapes, and the rest are then empty.
    """

    knots: Tensor  # (KNOTS, d)
    values: Tensor
    start: Tensor  # (1, d)
    matrix: Tensor  # (d, d); or (1, d), its diagonal
    end: Tensor  # (1, d)
    unit: Tensor  # (1, d), of the heights
    centres: Tensor  # (CENTRES, k)
    heights: Tensor  # (CENTRES, d)
    frame: Tensor  # (2, k): the features' centre and unit
    bounds: Tensor  # (3, d)
    landmarks: Tensor  # (2 · CENTRES, k): mapped source rows and target rows
    marks: Tensor  # (2, 2 · CENTRES): whether the target has each one's kind; its kind's spacing

    def carried(self, rows: Tensor, feature_map: nn.Module | None) -> Tensor:
        """(n, d) to (n, d)."""
        affine = Affine(self.start[None], self.matrix[None], self.end[None])
        near = affine(Curves(self.knots, self.values)(rows)[None])[0]
        moves = bumps(self.features(near, feature_map), self.centres) @ widened(self.heights)
        moved = near + self.unit * moves.to(rows.dtype)
        if not len(self.bounds):
            return moved
        bounds = Bounds(*self.bounds)
        return bounds(moved, bounds.freedom(rows))

    def matched(self, rows: Tensor, feature_map: nn.Module | None) -> Tensor:
        """(n, d) to (n,): as the nearest landmarks are, and 0 far from all of them."""
        features = self.features(self.carried(rows, feature_map), feature_map)
        squares = square_distances(widened(features)[None], widened(self.landmarks)[None])[0].to(
            rows.dtype
        )
        closest, which = squares.min(1)
        spacing = self.marks[1, which].square()
        weights = (-8 * squares / spacing[:, None]).softmax(1)
        return matmul(weights, self.marks[0]).clamp(0, 1) / (1 + (closest / (9 * spacing)) ** 4)

    def features(self, rows: Tensor, feature_map: nn.Module | None) -> Tensor:
        """Where the bumps see the `rows`."""
        if feature_map is not None:
            rows = features_of(feature_map, "rows", rows).points.to(rows.dtype)
        centre, unit = self.frame if len(self.frame) else (self.end, self.unit)
        return (rows - centre) / unit


def padded(rows: Tensor, count: int, repeating: bool = True) -> Tensor:
    """So many rows: these again and again, or these and zeros."""
    places = torch.arange(count, device=rows.device)
    return rows[places % len(rows)] * (1 if repeating else (places < len(rows))[:, None])

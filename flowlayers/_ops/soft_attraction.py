"""The sums of `attraction` for rows that belong to every class in part.

The distances and kernels are found once, and the classes are columns of matrix products. No key is
one of the rows, so none is left out. Plain torch serves on every device, a few keys at a time.

The labels of every cloud here are its rows' weights within each class: (batch, n, classes), with a
sum of 1 over the rows, or of 0 for a class that it lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._base.samples import Cloud
from flowlayers._ops.attraction import LEAST_TOTAL, MOST_KEPT, RATES, UNSEEN, softened
from flowlayers._ops.neighbours import square_distances
from flowlayers._ops.tiles import LOG2E, exponentiate, row_slices

_FAINTEST_KERNEL = 2**-40  # This floor keeps products with small weights clear of denormals.


class _Tile(NamedTuple):
    """A run of one side's keys against all rows."""

    side: int
    keys: Tensor  # (batch, keys, d)
    distances: Tensor  # (batch, keys, n)
    kernels: Tensor  # (batch, rates, keys, n)
    totals: Tensor  # (batch, rates, keys, classes): the kernels' weighted sums
    strengths: Tensor  # the keys' weights over those


class SoftAttraction:
    """The two passes, for the keys of each side: the target's, and the other generated rows'."""

    def __init__(self, sides: list[Cloud], rows: Cloud) -> None:
        self._sides = sides
        self._rows = rows
        self._kept: list[_Tile] = []

    def shares(self) -> tuple[Tensor, Tensor]:
        """The first pass.

        Returns:
            The mass that a unit of each row's weight gets, (batch, rates, 2, n, classes), and the
            keys' mean Σ share², (batch, rates, classes).
        """
        weights = class_weights(self._rows)
        batch, n, classes = weights.shape
        mass = weights.new_zeros(2, batch, 3, n, classes)
        concentration = weights.new_zeros(batch, 3, classes)
        k = sum(side.points.shape[1] for side in self._sides)
        for tile in self._tiles():
            mass[tile.side] += tile.kernels.mT @ tile.strengths
            squares = _times(tile.kernels.square(), weights.square())
            concentration += (squares / tile.totals * tile.strengths).sum(2) / 2
            if batch * 4 * k * (n + 2 * classes) <= MOST_KEPT:
                self._kept.append(tile)
        return mass.movedim(0, 2), concentration

    def displacement(self, factors: Tensor) -> Tensor:
        """Σ factor · share · direction over the classes, (batch, n, d); `factors` are like mass."""
        x = self._rows.points
        field = torch.zeros_like(x)
        for tile in self._kept or self._tiles():
            pulls = softened(tile.kernels, tile.distances)
            combined = (tile.strengths @ factors[:, :, tile.side].mT).mul_(pulls).sum(1)
            field += combined.mT @ tile.keys - combined.sum(1)[..., None] * x
        return field

    def _tiles(self) -> Iterator[_Tile]:
        x = self._rows.points
        weights = class_weights(self._rows)
        steepness = constants([LOG2E * rate for rate in RATES], x).view(3, 1, 1)
        absent = (weights.sum(-1) == 0)[:, None]
        for side, keys in enumerate(self._sides):
            for span in row_slices(keys.points, x, 1 + weights.shape[-1] / x.shape[1]):
                z = keys.points[:, span]
                distances = square_distances(z, x).sqrt_().masked_fill_(absent, UNSEEN)
                nearest = distances.amin(-1, keepdim=True)
                kernels = exponentiate((nearest - distances)[:, None] * steepness)
                totals = _times(kernels.clamp_min_(_FAINTEST_KERNEL), weights)
                strengths = class_weights(keys)[:, None, span] / totals.clamp_min_(LEAST_TOTAL)
                yield _Tile(side, z, distances, kernels, totals, strengths)


def class_weights(cloud: Cloud) -> Tensor:
    """A cloud's labels, which it must have."""
    assert cloud.labels is not None
    return cloud.labels


def class_distances(points: Tensor, others: Cloud) -> Tensor:
    """From each of `points`, (batch, k, d), the mean distance to each class."""
    spans = row_slices(points, others.points)
    tiles = (square_distances(points[:, span], others.points).sqrt_() for span in spans)
    return torch.cat([tile @ class_weights(others) for tile in tiles], 1)


def _times(kernels: Tensor, weights: Tensor) -> Tensor:
    return (kernels.flatten(1, 2) @ weights).unflatten(1, kernels.shape[1:3])
